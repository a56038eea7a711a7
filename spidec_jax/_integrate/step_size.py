"""Sizing an adaptive step: what the last error proposes, and what limits that."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._step.scheme import Outcome, Scheme
from .._step.start import Start
from .._xla.exp import rough_log
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, largest
from .ivp import IVP, Position
from .state import State, resolution

FORCED_SAMPLES = 50
"""Steps at the least when f depends on t: exact decay would stride over a pulse."""

_FIRST_STEPS = 100
"""The first step is at most the span over this; the start may cut it further."""
_WARY_GROWTH, _WARY_START = 2.0, 1 / 16
"""A step in which a curved margin turns at most once can double, and still show its
swings. Of the first nothing is known, so it is this share of the usual."""
_SAFETY = 0.8
"""Aiming this far below the largest step that would pass makes rejections rare."""
_MAX_GROWTH, _MAX_STIFF_GROWTH = 4.0, 8.0
"""The predictor extrapolates over the whole new step, and fails further out. Newton
needs it less."""
_MAX_SHRINK, _MAX_COLD_SHRINK = 0.3, 0.1
"""A step that continues an accepted one is seldom far too long. A cold one can be."""
_COLD_ORDER = 2
"""A cold step that fails has met a transient or a zero, and its error falls slowly."""
_LEAST_RATIO = 0.01
"""An error ratio below this is luck or a stop, and shows no trend."""
LIMITED, _PI_GAINS = 1.7, (0.3, 0.4)
"""From so many e-folds of the fastest decay, stability shapes an explicit step's
error. Gustafsson's integral and proportional gains then set its size."""
_STRETCH = 1.05
"""A step grows by this much to reach a stop, rather than leave a sliver."""
_MAX_COLD_CUT = 1e-12
"""A decline that is all but infinite at the start must not make the step nothing."""
_MANY_ITERATIONS = 7
"""After so many of Newton's, a longer step would be likely to fail."""
_HELD = 1.5
"""A step that could grow by less than this stays as it is, to keep its factors."""


def first_size(ivp: IVP) -> Lanes:
    share = _WARY_START if ivp.model.has_nonlinear_switches else 1
    return ivp.schedule.end * (share / _FIRST_STEPS)


def first_step_e_folds(ivp: IVP) -> Lanes:
    """E-folds that a step may span with no predictor, which leaves it order four."""
    assert ivp.rtol is not None
    return 2 * jnp.sqrt(jnp.sqrt(ivp.rtol))


def limited_size(ivp: IVP, state: State, start: Start) -> Lanes:
    """The proposed size, cut where error control has nothing to go by."""
    assert ivp.max_dt is not None
    # A cold step goes by the fastest decline. Fast *rises* are no guide: they are
    # mostly inflow into a nearly empty compartment.
    decline = largest(-ivp.schedule.direction * start.growth) / first_step_e_folds(ivp)
    hasty = (state.trajectory.predictor.h == 0) & (decline * state.h > 1)
    h = jnp.where(hasty, jnp.maximum(1 / decline, _MAX_COLD_CUT * state.h), state.h)
    if ivp.model.reads_time:
        h = jnp.minimum(h, ivp.schedule.end / FORCED_SAMPLES)
    return jnp.minimum(h, ivp.max_dt)


def step_end(
    ivp: IVP, position: Position, h: Lanes, aim: Lanes | None
) -> tuple[Lanes, Lanes]:
    """The size that time can resolve, and where a step of about that size ends."""
    assert ivp.max_dt is not None
    h = h if aim is None else jnp.where(aim > 0, aim, h)
    h = materialize(jnp.maximum(h, resolution(position.t)))
    stop = ivp.schedule.next_stop(position.passed)
    reach = _STRETCH * h if aim is None else jnp.where(aim > 0, h, _STRETCH * h)
    reach = jnp.minimum(reach, ivp.max_dt + resolution(stop))
    t1 = jnp.where(position.t + reach >= stop, stop, position.t + h)
    return lax.stop_gradient(h), materialize(t1)


def next_size(
    scheme: Scheme,
    ivp: IVP,
    state: State,
    outcome: Outcome,
    h: Lanes,
    wanted: Lanes,
    ratio: Lanes,
    kept: Array,
) -> Lanes:
    """The size to try after a step of size `h` whose error ratio was `ratio`."""
    last_h = state.trajectory.predictor.h
    order, continues = scheme.error_order, kept & (last_h > 0)
    error = rough_log(ratio)
    room = math.log(_SAFETY) - error / jnp.where(
        kept | (last_h > 0), order, _COLD_ORDER
    )
    fall = (rough_log(jnp.maximum(state.last_ratio, _LEAST_RATIO)) - error) / order
    # Gustafsson's predictive rule: an error that is growing will go on growing.
    change = room + jnp.minimum(rough_log(h / last_h) + fall, 0)
    if not scheme.is_stiff:
        # At the limit of stability that rule oscillates, and his PI rule does not.
        steadier = _PI_GAINS[0] * room + _PI_GAINS[1] * fall
        change = jnp.where(outcome.stiffness > LIMITED, steadier, change)
    factor = jnp.exp(jnp.where(continues, change, room)).astype(h.dtype)
    least = jnp.where(last_h > 0, _MAX_SHRINK, jnp.full_like(h, _MAX_COLD_SHRINK))
    most = _MAX_STIFF_GROWTH if scheme.is_stiff else _MAX_GROWTH
    most = _WARY_GROWTH if ivp.model.has_nonlinear_switches else most
    factor = jnp.clip(factor, least, most)
    if outcome.iterations is not None:
        factor = jnp.where(kept, _for_newton(outcome, factor), factor)
    # A step cut short by a stop says nothing against the size that was wanted.
    return jnp.where(kept & (h < wanted / 2), wanted, h * factor)


def _for_newton(outcome: Outcome, factor: Lanes) -> Lanes:
    assert outcome.iterations is not None and outcome.history is not None
    room = jnp.maximum(_MANY_ITERATIONS / jnp.maximum(outcome.iterations, 1), 1)
    factor = jnp.minimum(factor, room.astype(factor.dtype) ** 2)
    if (matrix := outcome.history.matrix) is None:
        return factor
    return jnp.where(matrix.good & (factor > 1) & (factor < _HELD), 1, factor)
