"""Choosing between y and log y for each component, before and after a step.

`choose_at_start` settles a step's coordinates. After an adaptive step,
`choose_for_next` proposes the next step's, and `choose_for_retry` those of a second
attempt. Each gives the mask `linear` of the components to step in y.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.choice import (
    has_left_zero,
    is_production_dominated,
    needs_y,
    smoother_in_y,
)
from .._coordinates.point import Point
from .._coordinates.quotients import inverse
from .._coordinates.underflow import is_near_floor
from .._jaxpr.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, anywhere, choose
from .equations import Equations
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .scheme import Control, Outcome, Scheme
from .start import Start

_DEPLETING_FALL = 0.1
"""A fall by this share of y, in a step at the resolution of t, counts as depletion."""
_NOISE_MULTIPLE = 30
"""Within this many times its rounding error, a component has no smooth logarithm."""
_NEXT_TERM_WEIGHT = 0.1
"""Roughness includes this much of the second Legendre term, as the top may vanish."""
_EXTREME_GROWTH = 100.0
"""Past this h f / y, log y fails on any growth that is not purely self-driven."""
_UNCHANGED_FACTOR = 1.5
"""A probe that changes f / y by less than this factor counts as not changing it."""


def _is_depleted(model: Model, start: Start, h: Lanes, control: Control) -> Mask:
    """Where y is negligible, and reaches zero sooner than t can resolve."""
    tolerance = control.tolerance
    fall = -h * start.value * (start.y if model.per_capita else 1)
    depleted = (
        tolerance.at_time_resolution
        & (start.y > 0)
        & (fall > _DEPLETING_FALL * start.y)
    )
    negligible = jnp.maximum(tolerance.atol, limits_of(h).eps * tolerance.largest_peak)
    return depleted & (start.y <= negligible) & ~start.point.is_rescaled


def zero_depleted(model: Model, start: Start, h: Lanes, control: Control) -> Start:
    """`start`, with y and f set to zero in the depleted components.

    One that a jump or an event reads is left alone, so that its crossing is located.
    """
    depleted = _is_depleted(model, start, h, control)
    if model.guarded is not None:
        depleted &= ~model.guards
    scale, value = (jnp.where(depleted, 0, x) for x in (start.y, start.value))
    point = start.point._replace(scale=materialize(scale))
    return start._replace(point=point, value=value)


def choose_at_start(
    scheme: Scheme, model: Model, start: Start, h: Lanes, control: Control | None
) -> Mask:
    """The components to step in y."""
    model, start, h = lax.stop_gradient((model, start, h))
    growth, point = h * start.growth, start.point
    # Those that log y cannot represent, whatever the last step showed.
    linear = needs_y(model, start.y, growth < 0, control and control.history.peak)
    linear |= start.underflows.dropped & is_near_floor(start.y)
    if control is not None and model.guarded is not None:
        linear |= _is_depleted(model, start, h, control)

    def without_history() -> Mask:
        # The rule of a fixed step. A component that left zero stays in y until it first
        # declines: an earlier return to log y would lower the order.
        leaving_zero = point.linear & ~point.is_rescaled & ~(growth < 0)
        return leaving_zero | _starts_production_dominated(scheme, model, start, growth)

    if control is None or not scheme.is_tuned:
        return linear | without_history()
    # Follow the last step's choice. With no predictor, go by h f / y: a fast rise may
    # be inflow and takes y, and a fast fall takes log y. A rescaled component takes y
    # only if `choose_for_retry` asked for that.
    unpredicted = jnp.where(point.linear, growth > -1, growth > 1) & ~point.is_rescaled
    unpredicted |= point.linear & point.is_rescaled
    chosen = jnp.where(control.predictor.h > 0, point.linear, unpredicted)
    if model.is_proportional:
        chosen = jnp.zeros_like(linear)
    if (as_fixed := control.as_fixed) is None:
        return linear | chosen
    return linear | lax.cond(
        anywhere(as_fixed),
        lambda: jnp.where(as_fixed, without_history(), chosen),
        lambda: chosen,
    )


def _starts_production_dominated(
    scheme: Scheme, model: Model, start: Start, growth: Vector
) -> Mask:
    """The components whose inflow, or outflow, is too fast for log y at the start.

    One call of f, with the fast risers shrunk, tells inflow from self-driven growth,
    which log y takes exactly. Only under self-driven growth does f shrink with y.
    """
    unbounded, rescaled = limits_of(growth).unbounded, start.point.is_rescaled
    if model.is_proportional:
        return jnp.zeros_like(rescaled)
    # An outflow that does not shrink with y empties it in finite time.
    emptying = rescaled & (growth < -unbounded)
    if scheme.production_threshold is None:
        return emptying
    rising = ~start.point.linear & ~rescaled & (growth > scheme.production_threshold)
    shrink = jnp.where(rising, 2 + growth, 1)
    # The factor by which f / y changes: 1 if self-driven, and `shrink` for pure inflow.
    change = jnp.abs(
        model(start.t, start.y / shrink, Use.SELDOM) * shrink / start.value
    )
    # The inflow's source may be shrunk too, so at an extreme rate any change counts.
    extreme = (growth > _EXTREME_GROWTH) & (
        (change > _UNCHANGED_FACTOR) | (change < 1 / _UNCHANGED_FACTOR)
    )
    fed = rising & ((change > (1 + shrink) / 2) | extreme)
    return emptying | fed | (growth > unbounded)


class Comparison(NamedTuple):
    """A step's rates in the coordinates that it did not take, and the smoother one."""

    rates: Rates
    smoother_in_y: Mask


def compare_coordinates(
    rule: Quadrature, equations: Equations, outcome: Outcome
) -> Comparison:
    """Convert the step's rates between y and log y, and compare their roughness."""
    linear, rates = equations.linear, outcome.rates

    def in_other(rate: Array, state: Array) -> Array:
        per_y = inverse(jnp.where(linear & (state > 0), state, jnp.inf))
        return rate * jnp.where(linear, per_y, state)

    others = Rates(
        in_other(rates.first, equations.y),
        materialize(in_other(rates.rest, outcome.states)),
    )
    own, other = (_roughness(rule, x) for x in (rates, others))
    in_y, in_log = jnp.where(linear, own, other), jnp.where(linear, other, own)
    y, end, change = equations.y, outcome.states[-1], outcome.increment
    # A component stays in y while that is exact to rounding.
    exact = linear & (in_y <= limits_of(y).rounding * jnp.abs(change))
    smoother = exact | smoother_in_y(in_y, in_log, jnp.maximum(y, end))
    return Comparison(others, materialize(smoother))


def choose_for_next(
    scheme: Scheme,
    equations: Equations,
    outcome: Outcome,
    other: Comparison,
    y: Vector,
    noise: Vector,
    allowed: Vector,
    control: Control,
) -> tuple[Mask, Mask, Predictor]:
    """`Point.linear`, `Point.leaving_zero` and the predictor, at the step's end `y`."""
    model, start, h = equations.model, equations.start, equations.h
    linear, limits = equations.linear, limits_of(y)
    before, increment = start.y, outcome.increment
    leaving_zero = (
        (start.point.leaving_zero | has_left_zero(before, y))
        & linear
        & (increment >= 0)
    )
    zero_or_signed = (y == 0) | (model.signed is not None and model.signed)
    if not scheme.is_tuned:
        return (
            linear,
            leaving_zero | zero_or_signed,
            control.predictor._replace(h=jnp.abs(h)),
        )

    def predictor(rates: Rates) -> Predictor:
        return Predictor.of(scheme.rule, rates, equations.drift, jnp.abs(h))

    if model.is_proportional and model.guarded is None:
        return linear, zero_or_signed, predictor(outcome.rates)

    # Take y where it was smoother, unless the component is falling towards underflow:
    # only in log y can it be rescaled with its neighbours.
    chosen = other.smoother_in_y & ((increment >= 0) | (y > limits.negligible))
    # Take y where the value is mostly rounding error.
    chosen |= jnp.where(linear, y, jnp.maximum(before, y)) < _NOISE_MULTIPLE * noise
    # A component that is leaving zero stays in y while that gives it a wider tolerance
    # (see `Tolerance._diluted_size`), while it is below atol, or until it has risen
    # enough e-folds above the underflow range to show how it grows.
    rtol, atol = control.tolerance.rtol, control.tolerance.atol
    diluted = allowed > 2 * (rtol * y + atol + noise)
    near_underflow = y < limits.underflow_bound * math.exp(limits.gap)
    chosen |= leaving_zero & (diluted | near_underflow | (y < atol))
    # A component in log y stays there if it is rescaled, or fell by `gap` e-folds.
    chosen &= linear | ~(start.point.is_rescaled | (increment < -limits.gap))
    chosen |= needs_y(model, y, increment < 0, control.history.peak)
    if control.as_fixed is not None:
        chosen = jnp.where(control.as_fixed, linear, chosen)
    chosen = materialize(chosen)
    # The predictor extrapolates the rates in the coordinates of the next step.
    rates = choose(chosen == linear, outcome.rates, other.rates)
    rates = rates._replace(rest=materialize(rates.rest))
    return chosen, (leaving_zero & chosen) | zero_or_signed, predictor(rates)


def choose_for_retry(
    point: Point, start: Point, outcome: Outcome, largest_peak: Lanes, stuck: Mask
) -> Mask:
    """`Point.linear` for another attempt, after a rejected step from `point`.

    A tiny component is tried in y if inflow began within the step, or if it is `stuck`:
    it failed in the shortest possible step. `largest_peak` is the largest value so far.
    """
    first, rest = outcome.rates
    tiny = start.scale < limits_of(largest_peak).eps ** 0.5 * largest_peak
    fed = tiny & ~start.linear & (is_production_dominated(start, first, rest) | stuck)
    # A rescaled component that has just failed in y goes back to log y.
    return jnp.where(start.is_rescaled, fed, point.linear | fed)


def _roughness(rule: Quadrature, rates: Rates) -> Vector:
    """The size of the two highest Legendre terms of `rates`."""
    top, below = (jnp.abs(rates.through(row)) for row in rule.top_terms)
    return top + _NEXT_TERM_WEIGHT * below
