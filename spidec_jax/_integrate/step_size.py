"""Step size control: Gustafsson's predictive and PI rules, and limits on the size."""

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
"""The fewest steps if f depends on t. Decay is exact in log y, so error control alone
could step over a pulse."""

_FIRST_STEP_DIVISOR = 100
"""The first step is at most the span divided by this; `limited_size` may cut it."""
_MAX_GROWTH_NONLINEAR_SWITCHES = 2.0
"""If a nonlinear switching function turns at most once in a step, the samples of a step
twice as long still show its oscillations."""
_FIRST_STEP_NONLINEAR_SWITCHES = 1 / 16
"""Shortens the first step, as nothing is yet known of how fast a nonlinear switching
function turns."""
_SAFETY = 0.8
"""Aiming this far below the largest step that would pass makes rejections rare."""
_MAX_GROWTH = 4.0
"""The predictor extrapolates over the whole new step, and fails further out."""
_MAX_STIFF_GROWTH = 8.0
"""Newton's method depends less on the predictor than the explicit sweeps do."""
_MIN_FACTOR = 0.3
"""A step that continues an accepted one is seldom far too long."""
_MIN_COLD_FACTOR = 0.1
"""A cold step, which is one with no predictor, can be far too long."""
_COLD_ORDER = 2
"""The error order assumed after a rejected cold step. Such a step has met a transient
or a zero, where the error falls slowly with h."""
_MIN_ERROR_RATIO = 0.01
"""A smaller error ratio comes from chance or a step cut by a stop, and is no trend."""
STABILITY_LIMITED = 1.7
"""Above this -hλ of the fastest mode, stability governs an explicit step's error."""
_INTEGRAL_GAIN = 0.3
"""The integral gain of Gustafsson's PI rule, for stability-limited steps."""
_PROPORTIONAL_GAIN = 0.4
"""The proportional gain of Gustafsson's PI rule."""
_MAX_STRETCH = 1.05
"""A step may grow by this factor to reach a stop, rather than leave a tiny step."""
_MIN_COLD_CUT = 1e-12
"""The smallest factor in `limited_size`, for a nearly infinite initial decay rate."""
_MANY_ITERATIONS = 7
"""After this many Newton iterations, a longer step would be likely to fail."""
_MIN_GROWTH_TO_REFACTOR = 1.5
"""A step that could grow by less than this keeps its size, to reuse its LU factors."""


def first_size(ivp: IVP) -> Lanes:
    fraction = _FIRST_STEP_NONLINEAR_SWITCHES if ivp.model.has_nonlinear_switches else 1
    return ivp.schedule.end * (fraction / _FIRST_STEP_DIVISOR)


def first_step_e_folds(ivp: IVP) -> Lanes:
    """The e-folds that a step may span with no predictor, when its order is four."""
    assert ivp.rtol is not None
    return 2 * jnp.sqrt(jnp.sqrt(ivp.rtol))


def limited_size(ivp: IVP, state: State, start: Start) -> Lanes:
    """`state.h`, limited by `max_dt` and where error control has no information."""
    assert ivp.max_dt is not None
    # A cold step is limited by the fastest decay. Fast growth is no guide: it is mostly
    # inflow into a nearly empty compartment.
    decline = largest(-ivp.schedule.direction * start.growth) / first_step_e_folds(ivp)
    too_long = (state.trajectory.predictor.h == 0) & (decline * state.h > 1)
    h = jnp.where(too_long, jnp.maximum(1 / decline, _MIN_COLD_CUT * state.h), state.h)
    if ivp.model.reads_time:
        h = jnp.minimum(h, ivp.schedule.end / FORCED_SAMPLES)
    return jnp.minimum(h, ivp.max_dt)


def step_end(
    ivp: IVP, position: Position, h: Lanes, target_h: Lanes | None
) -> tuple[Lanes, Lanes]:
    """The requested size, at least `resolution(t)`, and the end time of the step.

    The step is cut or stretched to end at the next stop. A positive `target_h` from
    event location replaces `h`, and is not stretched.
    """
    assert ivp.max_dt is not None
    h = h if target_h is None else jnp.where(target_h > 0, target_h, h)
    h = materialize(jnp.maximum(h, resolution(position.t)))
    stop = ivp.schedule.next_stop(position.passed)
    if target_h is None:
        reach = _MAX_STRETCH * h
    else:
        reach = jnp.where(target_h > 0, h, _MAX_STRETCH * h)
    reach = jnp.minimum(reach, ivp.max_dt + resolution(stop))
    t1 = jnp.where(position.t + reach >= stop, stop, position.t + h)
    return lax.stop_gradient(h), materialize(t1)


def next_size(
    scheme: Scheme,
    ivp: IVP,
    state: State,
    outcome: Outcome,
    h: Lanes,
    requested: Lanes,
    ratio: Lanes,
    accepted: Array,
) -> Lanes:
    """The size to try after a step of size `h` whose error ratio was `ratio`."""
    last_h = state.trajectory.predictor.h
    order, continues = scheme.error_order, accepted & (last_h > 0)
    log_ratio = rough_log(ratio)
    assumed_order = jnp.where(accepted | (last_h > 0), order, _COLD_ORDER)
    log_factor = math.log(_SAFETY) - log_ratio / assumed_order
    last_log_ratio = rough_log(jnp.maximum(state.last_ratio, _MIN_ERROR_RATIO))
    trend = (last_log_ratio - log_ratio) / order
    # Gustafsson's predictive rule: an error that is growing will go on growing.
    change = log_factor + jnp.minimum(rough_log(h / last_h) + trend, 0)
    if not scheme.is_implicit:
        # At the stability limit the predictive rule oscillates; the PI rule does not.
        pi_change = _INTEGRAL_GAIN * log_factor + _PROPORTIONAL_GAIN * trend
        change = jnp.where(outcome.stiffness > STABILITY_LIMITED, pi_change, change)
    factor = jnp.exp(jnp.where(continues, change, log_factor)).astype(h.dtype)
    min_factor = jnp.where(last_h > 0, _MIN_FACTOR, jnp.full_like(h, _MIN_COLD_FACTOR))
    max_factor = _MAX_STIFF_GROWTH if scheme.is_implicit else _MAX_GROWTH
    if ivp.model.has_nonlinear_switches:
        max_factor = _MAX_GROWTH_NONLINEAR_SWITCHES
    factor = jnp.clip(factor, min_factor, max_factor)
    if outcome.iterations is not None:
        factor = jnp.where(accepted, _limit_for_newton(outcome, factor), factor)
    # After a step that a stop cut short, return to the size that was requested.
    return jnp.where(accepted & (h < requested / 2), requested, h * factor)


def _limit_for_newton(outcome: Outcome, factor: Lanes) -> Lanes:
    """Limit the growth `factor` after slow convergence, or to reuse the LU factors."""
    assert outcome.iterations is not None and outcome.history is not None
    headroom = jnp.maximum(_MANY_ITERATIONS / jnp.maximum(outcome.iterations, 1), 1)
    factor = jnp.minimum(factor, headroom.astype(factor.dtype) ** 2)
    if (matrix := outcome.history.matrix) is None:
        return factor
    reuse = matrix.reusable & (factor > 1) & (factor < _MIN_GROWTH_TO_REFACTOR)
    return jnp.where(reuse, 1, factor)
