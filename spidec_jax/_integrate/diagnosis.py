"""Naming the cause when an adaptive solve could not go on."""

import jax.numpy as jnp

from .._model.status import Status, Statuses, flag
from .._step.scheme import Scheme
from .._xla.lanes import largest
from .ivp import IVP
from .state import State
from .stiffness import looks_stiff

_SINGULAR_E_FOLDS = 1e-3
"""A change of log y this large, in the shortest possible step, marks a singularity."""
_NEGLIGIBLE_FRACTION = 1e-6
"""Below this fraction of its peak, a component is being depleted. Below this fraction
of the largest component, it is not the one that blows up."""
_CHATTER_ATTEMPTS_PER_FLIP = 12
"""With more than one flip in this many attempts, the flips are blamed for exhausting
`max_steps`."""


def final_statuses(scheme: Scheme, ivp: IVP, state: State) -> Statuses:
    """How the solve ended, given its last state."""
    position, predictor, event_log = state.trajectory
    point = position.point
    unfinished = state.trajectory.is_unfinished(ivp.schedule.end)
    status = largest(state.statuses)
    stalled = (status == Status.STALLED) | (status == Status.NEWTON_FAILED)
    stalled |= status == Status.NOT_FINITE
    size = jnp.abs(point.scale)
    growth = predictor.taylor[0] / jnp.where(point.linear, point.scale, 1)
    blows_up = (
        stalled
        & (growth > _SINGULAR_E_FOLDS)
        & (size >= _NEGLIGIBLE_FRACTION * largest(size))
    )
    blows_up &= size >= state.history.peak
    vanishing = (
        stalled
        & (growth < -_SINGULAR_E_FOLDS)
        & (size < _NEGLIGIBLE_FRACTION * state.history.peak)
    )
    cases = [
        (unfinished, Status.TOO_MANY_STEPS),
        (unfinished & looks_stiff(state) & (not scheme.is_implicit), Status.TOO_STIFF),
        (blows_up, Status.BLOW_UP),
        # A component that blows up drives others to zero, so it is the cause.
        (vanishing & ~point.is_rescaled & ~largest(blows_up), Status.CROSSES_ZERO),
    ]
    if event_log is not None:
        out_of_steps, many = (
            unfinished & (status == 0),
            state.attempts // _CHATTER_ATTEMPTS_PER_FLIP,
        )
        cases.append((out_of_steps & (event_log.flips > many), Status.CHATTERS))
        cases.append((out_of_steps & (event_log.firings > many), Status.ENDLESS_EVENTS))
    # With adaptive steps, Newton's failure is only one way to stall.
    failed = state.statuses == Status.NEWTON_FAILED
    statuses = jnp.where(failed, jnp.int32(Status.STALLED), state.statuses)
    return jnp.maximum(statuses, flag(*cases))
