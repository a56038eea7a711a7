"""Naming the cause when an adaptive solve could not go on."""

import jax.numpy as jnp

from .._model.status import Status, Statuses, flag
from .._step.scheme import Scheme
from .._xla.lanes import largest
from .ivp import IVP
from .state import State
from .stiffness import looks_stiff

_ABRUPT = 1e-3
"""A change of log y this large, in a step as short as time allows, is a singularity."""
_TRACE = 1e-6
"""Below this share of its peak a component is running out; below this share of the
largest component, it is not the one that blows up."""
_BUSY = 12
"""With a flip in so many attempts, it is the flips that use up `max_steps`."""


def final_statuses(scheme: Scheme, ivp: IVP, state: State) -> Statuses:
    """How the solve ended, given its last state."""
    (_, point, *_), predictor, event_log = state.trajectory
    short, status = (
        state.trajectory.falls_short(ivp.schedule.end),
        largest(state.statuses),
    )
    stalled = (status == Status.STALLED) | (status == Status.NEWTON_FAILED)
    stalled |= status == Status.NOT_FINITE
    size = jnp.abs(point.scale)
    growth = predictor.taylor[0] / jnp.where(point.linear, point.scale, 1)
    runaway = stalled & (growth > _ABRUPT) & (size >= _TRACE * largest(size))
    runaway &= size >= state.history.peak
    vanishing = stalled & (growth < -_ABRUPT) & (size < _TRACE * state.history.peak)
    cases = [
        (short, Status.TOO_MANY_STEPS),
        (short & looks_stiff(state) & (not scheme.is_stiff), Status.TOO_STIFF),
        (runaway, Status.BLOW_UP),
        # What runs away takes others to zero with it, so it is the cause.
        (vanishing & ~point.is_rescaled & ~largest(runaway), Status.CROSSES_ZERO),
    ]
    if event_log is not None:
        spent, many = short & (status == 0), state.attempts // _BUSY
        cases.append((spent & (event_log.flips > many), Status.CHATTERS))
        cases.append((spent & (event_log.firings > many), Status.ENDLESS_EVENTS))
    # With adaptive steps, Newton's failure is only one way to stall.
    failed = state.statuses == Status.NEWTON_FAILED
    statuses = jnp.where(failed, jnp.int32(Status.STALLED), state.statuses)
    return jnp.maximum(statuses, flag(*cases))
