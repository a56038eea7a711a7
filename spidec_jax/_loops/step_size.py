"""Sizing an adaptive step: what the last error proposes, and what limits that."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.exp import rough_log
from .._backend.fusion import materialize
from .._backend.lanes import Lanes, anywhere, largest
from .._backend.loops import unless_idle
from .._charts.switching import FirstStage
from .._steps.plain import MODE_MISS
from .._steps.reuse import Effort
from .._steps.scheme import Scheme
from .._steps.spectrum import e_folds_within
from .ivp import IVP, Position
from .state import State, is_near_stall, resolution

FIRST_STEPS = 100
"""The first step is at most the span over this; the start may cut it further."""
_SAFETY = 0.8
"""Aiming this far below the largest step that would pass makes rejections rare."""
_MAX_GROWTH = 4.0
"""The predictor extrapolates over the whole new step, and fails further out."""
_MAX_SHRINK = 0.3
"""A step that continues an accepted one is seldom far too long."""
_MAX_COLD_SHRINK = 0.1
"""The first step after the start or a stop can be."""
_LEAST_RATIO = 0.01
"""An error ratio below this is luck or a stop, and shows no trend."""
_PI_GAINS = 0.3, 0.4
"""Gustafsson's integral and proportional gains for explicit methods."""
_STRETCH = 1.05
"""A step grows by this much to reach a stop, rather than leave a sliver."""
_EARLY = 0.9
"""The share of a step that is early. It is below 1 / `_STRETCH`."""
_MAX_COLD_CUT = 1e-12
"""A decline that is all but infinite at the start must not make the step nothing."""
_FORCED_SAMPLES = 50
"""Steps at the least when f depends on t: exact decay would stride over a pulse."""
_STIFF_GROWTH = 1.5
"""Implicit steps that grow no faster resolve every mode until it has died."""
_MOST_E_FOLDS = 3.0
"""The quadrature integrates an exponential over so many to about 1e-6."""
_COLLOCATION_GAIN, _MOST_RETRACED = 3.2, 3.0
"""Sweeps run to convergence resolve a mode over that many times Taylor's e-folds, but
take ever more of them."""
_MAX_STIFF_CUT = 1e-6
"""A mode this much faster than the step is damped out within it."""
_MANY_ROUNDS = 7
"""After so many of Newton's iterations, a longer step would be likely to fail."""
_HELD = 1.5
"""A step that could grow by less than this stays as it is, to keep its factors."""


def limited_size(ivp: IVP, state: State, stage0: FirstStage, next_save: Lanes) -> Lanes:
    """The proposed size, cut where error control has nothing to go by."""
    cold = state.trajectory.last_h == 0
    h = unless_idle(
        anywhere(cold & state.running),
        lambda: jnp.where(cold, _cold_size(ivp, state, stage0, next_save), state.h),
        state.h,
        len(stage0.y),
    )
    if ivp.model.reads_time:
        h = jnp.minimum(h, ivp.schedule.end / _FORCED_SAMPLES)
    return h if ivp.max_dt is None else jnp.minimum(h, ivp.max_dt)


def _cold_size(ivp: IVP, state: State, stage0: FirstStage, next_save: Lanes) -> Lanes:
    # With no history, go by the fastest decline. Fast *rises* are no guide: they
    # are mostly inflow into a nearly empty compartment.
    growth = ivp.schedule.direction * stage0.per_capita_rate
    decline, reach = largest(-growth), _cold_reach(ivp)
    # A plain step makes up for a missing predictor with more sweeps.
    reach = jnp.where(state.plain, jnp.sqrt(reach), reach)
    cautious = jnp.where(decline > 0, reach / decline, jnp.inf)
    # A step is accurate relative to its end. Early in it, what has just begun to
    # fill is smaller by any factor, so no saved point may lie there.
    filling = largest((stage0.y == 0) | (growth * state.h > 1))
    due = next_save - state.t
    early = filling & (due > resolution(state.t))
    cautious = jnp.where(early, jnp.minimum(cautious, due), cautious)
    least = _MAX_COLD_CUT * state.h
    return jnp.where(cautious < state.h, jnp.maximum(cautious, least), state.h)


def hides_save(t: Lanes, h: Lanes, next_save: Lanes) -> Array:
    """Is a save time early in the step?

    What begins to fill in it is smaller there by any factor than at the end, to which
    its error is relative.
    """
    due = next_save - t
    return ~is_near_stall(t, due) & (due < _EARLY * h)


def mode_reach(scheme: Scheme, ivp: IVP, state: State, retraced: bool) -> Lanes:
    """The e-folds of a mode that a step resolves."""
    assert ivp.rtol is not None
    if retraced and not scheme.is_stiff:
        reach = _COLLOCATION_GAIN * e_folds_within(ivp.rtol, scheme.rule.num_nodes)
        return jnp.minimum(reach, _MOST_RETRACED)
    cold = (state.trajectory.last_h == 0) & ~state.plain
    allowed = jnp.where(state.plain, ivp.rtol / MODE_MISS, ivp.rtol)
    reach = e_folds_within(allowed, scheme.order)
    return jnp.minimum(jnp.where(cold, _cold_reach(ivp), reach), 1)


def size_for_derivatives(
    scheme: Scheme,
    ivp: IVP,
    state: State,
    stage0: FirstStage,
    h: Lanes,
    rate: Lanes,
    reach: Lanes,
) -> Lanes:
    """`h`, cut to resolve a mode of this `rate` that only the derivatives excite."""
    assert state.zero_constant is not None
    last_h, limit = state.trajectory.last_h, reach / rate
    if scheme.is_stiff:
        stride = jnp.minimum(_STIFF_GROWTH * last_h, ivp.schedule.end / _FORCED_SAMPLES)
        limit = jnp.maximum(limit, jnp.maximum(stride, _MAX_STIFF_CUT * h))
    # An inflow that is zero has a derivative all the same, which grows in log y as
    # fast as y declines.
    exact = ~stage0.chart.linear & (stage0.chart.point.exponent == 0)
    decline = -ivp.schedule.direction * stage0.per_capita_rate
    decline = largest(jnp.where(exact & state.zero_constant, decline, 0))
    h = jnp.where(h * decline > _MOST_E_FOLDS, _MOST_E_FOLDS / decline, h)
    return jnp.minimum(h, limit)


def step_end(
    ivp: IVP, position: Position, h: Lanes, aim: Lanes | None = None
) -> tuple[Lanes, Lanes]:
    """The size that time can resolve, and where a step of about that size ends."""
    h = materialize(jnp.maximum(h, resolution(position.t)))
    stop = ivp.schedule.next_stop(position.passed)
    reach = _STRETCH * h if aim is None else jnp.where(aim > 0, h, _STRETCH * h)
    if ivp.max_dt is not None:
        reach = jnp.minimum(reach, ivp.max_dt + resolution(stop))
    t1 = jnp.where(position.t + reach >= stop, stop, position.t + h)
    return h, materialize(t1)


def next_size(
    scheme: Scheme,
    state: State,
    h: Lanes,
    wanted: Lanes,
    ratio: Lanes,
    kept: Array,
    stability_limited: Array,
) -> Lanes:
    """The size to try after a step of size `h` whose error ratio was `ratio`."""
    last_h = lax.stop_gradient(state.trajectory.last_h)
    order, continues = scheme.error_order, kept & (last_h > 0)
    room = math.log(_SAFETY) - rough_log(ratio) / order
    fall = rough_log(jnp.maximum(state.last_ratio, _LEAST_RATIO) / ratio) / order
    # Gustafsson's predictive rule: an error that is growing will go on growing.
    change = room + jnp.minimum(rough_log(h / last_h) + fall, 0)
    if not scheme.is_stiff:
        # At the limit of stability that rule oscillates, and his PI rule does not.
        integral, proportional = _PI_GAINS
        change = jnp.where(
            stability_limited, integral * room + proportional * fall, change
        )
    factor = jnp.exp(jnp.where(continues, change, room)).astype(h.dtype)
    least = jnp.where(last_h > 0, _MAX_SHRINK, jnp.full_like(h, _MAX_COLD_SHRINK))
    proposal = h * jnp.clip(factor, least, _MAX_GROWTH)
    # A step cut short by a stop says nothing against the size that was wanted.
    return jnp.where(kept & (h < wanted / 2), wanted, proposal)


def size_for_newton(effort: Effort, h: Lanes, proposed: Lanes) -> Lanes:
    """`proposed`, after a step of size `h` that was accepted and not cut short."""
    room = jnp.maximum(_MANY_ROUNDS / jnp.maximum(effort.rounds, 1), 1).astype(h.dtype)
    proposed = jnp.minimum(proposed, h * room**2)
    if effort.kept is None:
        return proposed
    near = (proposed > h) & (proposed < _HELD * h)
    return jnp.where(effort.kept.good & near, h, proposed)


def _cold_reach(ivp: IVP) -> Lanes:
    """E-folds that a step may span with no predictor, which leaves it order four."""
    assert ivp.rtol is not None
    return jnp.sqrt(jnp.sqrt(ivp.rtol))
