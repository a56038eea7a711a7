"""Judging an adaptive step: its tolerance, and its error over that."""

import jax.numpy as jnp
from jax import lax

from .._backend.fusion import materialized
from .._backend.lanes import Lanes, Vector, largest
from .._charts.switching import FirstStage
from .._model.precision import limits_of
from .._steps.outlook import Outlook
from .._steps.step import Step
from .._steps.tolerance import MAX_LOG_ERROR, Tolerance
from .ivp import IVP
from .state import State, resolution

_COARSE = 2
"""Within this many times the shortest step, time cannot follow a component."""
SIGNED_FLOOR = 1e-3
"""A signed component passes through zero, so it counts as this share of its peak."""
_PASSABLE = 0.5
"""An error ratio that accepts a step, and keeps the next about as long."""


def tolerance_for(
    ivp: IVP,
    state: State,
    stage0: FirstStage,
    h: Lanes,
    next_save: Lanes,
) -> Tolerance:
    assert ivp.rtol is not None and ivp.atol is not None
    time_dependent, peak = ivp.model.reads_time, state.history.peak
    # Where time itself is too coarse to follow a component, as when it runs out
    # in finite time, measure its error against its peak.
    clock = jnp.maximum(state.t, jnp.abs(stage0.t)) if time_dependent else state.t
    coarse = h <= _COARSE * resolution(clock)
    share = coarse.astype(h.dtype)
    if ivp.model.signed is not None:
        share = jnp.where(ivp.model.signed, jnp.maximum(share, SIGNED_FLOOR), share)
    jitter = jnp.minimum(limits_of(h).eps * clock / h, 1)
    tolerance = Tolerance(
        ivp.rtol,
        ivp.atol + ivp.rtol * share * peak,
        jnp.where(coarse, jnp.inf, jnp.full_like(h, MAX_LOG_ERROR)),
        _outlook(ivp, state, stage0, h, next_save),
        state.history,
        jitter if time_dependent else None,
    )
    return lax.stop_gradient(tolerance)


def _outlook(
    ivp: IVP, state: State, stage0: FirstStage, h: Lanes, next_save: Lanes
) -> Outlook:
    stop = ivp.schedule.next_stop(state.trajectory.position.passed)
    last_h, age = state.trajectory.last_h, state.t - state.birth
    return Outlook.of(
        h * stage0.per_capita_rate,
        jnp.where(last_h > 0, h * state.last_growth, 0),
        age / last_h,
        age / h + 1,
        state.longest / h,
        (jnp.minimum(next_save, stop) - state.t) / h,
        largest(state.history.peak),
    )


@materialized
def error_ratios(step: Step, least: Vector, tolerance: Tolerance) -> Vector:
    """Each component's error over its tolerance. The norm is the largest."""
    step = lax.stop_gradient(step)
    allowed = tolerance.allowed(
        step.start, step.increment, step.end.shallow, step.rates.rest[-1]
    )
    ratios = jnp.maximum(step.error, least) / allowed
    # A component may collapse by any factor once it is within its tolerance.
    gone = ~step.start.linear & (step.increment < 0) & tolerance.coarse
    gone &= step.start.shallow <= tolerance.atol
    # A smaller ratio stands, or the step could never grow again.
    ratios = jnp.where(gone & ~(ratios < _PASSABLE), _PASSABLE, ratios)
    return jnp.where((step.trouble > 0) | jnp.isnan(ratios), jnp.inf, ratios)
