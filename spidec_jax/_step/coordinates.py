"""Applying the choice between y and log y, before and after a step."""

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
from .._coordinates.underflow import has_no_digits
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

_ENDING = 0.1
"""A fall of log y by this, in a step as short as time allows, is the end of it."""
_NOISY = 30
"""Within this many times its noise, a component has no logarithm to follow."""
_NEXT_TERM = 0.1
"""The weight in roughness of the Legendre term below the top, which may vanish."""
_EXTREME, _UNCHANGED = 100.0, 1.5
"""Past the first h f / y, log y fails on any growth that is not purely self-driven.
Within the second factor, a probe has left a per-capita rate as it was."""


def _is_depleted(model: Model, start: Start, h: Lanes, control: Control) -> Mask:
    """Is it negligible, and gone sooner than time can resolve?"""
    tolerance = control.tolerance
    fall = -h * start.value * (start.y if model.per_capita else 1)
    gone = tolerance.coarse & (start.y > 0) & (fall > _ENDING * start.y)
    negligible = jnp.maximum(tolerance.atol, limits_of(h).eps * tolerance.most)
    return gone & (start.y <= negligible) & ~start.point.is_rescaled


def depleted(model: Model, start: Start, h: Lanes, control: Control) -> Start:
    """Without what runs out. One that a switch reads must be seen to pass zero."""
    gone = _is_depleted(model, start, h, control)
    if model.guarded is not None:
        gone &= ~model.guards
    scale, value = (jnp.where(gone, 0, x) for x in (start.y, start.value))
    point = start.point._replace(scale=materialize(scale))
    return start._replace(point=point, value=value)


def at_start(
    scheme: Scheme, model: Model, start: Start, h: Lanes, control: Control | None
) -> Mask:
    """The components to step in y."""
    model, start, h = lax.stop_gradient((model, start, h))
    growth, point = h * start.growth, start.point
    linear = needs_y(model, start.y, growth < 0, control and control.history.peak)
    linear |= start.underflows.dropped & has_no_digits(start.y)
    if control is not None and model.guarded is not None:
        linear |= _is_depleted(model, start, h, control)

    def without_history() -> Mask:
        # From zero it fills in y until it first declines. Sooner would cost the order.
        leaving_zero = point.linear & ~point.is_rescaled & ~(growth < 0)
        return leaving_zero | _starts_production_dominated(scheme, model, start, growth)

    if control is None or not scheme.is_tuned:
        return linear | without_history()
    # With no last step to go by, a fast rise may be inflow. A fast fall is not.
    cold = jnp.where(point.linear, growth > -1, growth > 1) & ~point.is_rescaled
    cold |= point.linear & point.is_rescaled
    chosen = jnp.where(control.predictor.h > 0, point.linear, cold)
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
    """One call tells inflow from self-driven growth, which log y takes exactly.

    Shrink the fast risers, and see whether f shrinks with them.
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
    change = jnp.abs(
        model(start.t, start.y / shrink, Use.SELDOM) * shrink / start.value
    )
    # The source may have been shrunk too; at an extreme rate, any response will do.
    extreme = (growth > _EXTREME) & ((change > _UNCHANGED) | (change < 1 / _UNCHANGED))
    fed = rising & ((change > (1 + shrink) / 2) | extreme)
    return emptying | fed | (growth > unbounded)


class Comparison(NamedTuple):
    """A step as it looks in the coordinates that it did not take."""

    rates: Rates
    smoother_in_y: Mask


def compare(rule: Quadrature, equations: Equations, outcome: Outcome) -> Comparison:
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
    exact = linear & (in_y <= limits_of(y).rounding * jnp.abs(change))
    smoother = exact | smoother_in_y(in_y, in_log, jnp.maximum(y, end))
    return Comparison(others, materialize(smoother))


def for_next(
    scheme: Scheme,
    equations: Equations,
    outcome: Outcome,
    other: Comparison,
    y: Vector,
    noise: Vector,
    allowed: Vector,
    control: Control,
) -> tuple[Mask, Mask, Predictor]:
    """`Point.linear` and `Point.leaving_zero` at the step's end `y`, and the prediction."""
    (model, start, linear, _, h), limits = equations, limits_of(y)
    before, increment = start.y, outcome.increment
    leaving_zero = (
        (start.point.leaving_zero | has_left_zero(before, y))
        & linear
        & (increment >= 0)
    )
    always = (y == 0) | (model.signed is not None and model.signed)
    if not scheme.is_tuned:
        return linear, leaving_zero | always, control.predictor._replace(h=jnp.abs(h))

    def predictor(rates: Rates) -> Predictor:
        return Predictor.of(scheme.rule, rates, equations.drift, jnp.abs(h))

    if model.is_proportional and model.guarded is None:
        return linear, always, predictor(outcome.rates)

    # Only in log y can what falls out of range be lifted with its neighbours.
    chosen = other.smoother_in_y & ((increment >= 0) | (y > limits.negligible))
    chosen |= jnp.where(linear, y, jnp.maximum(before, y)) < _NOISY * noise
    # On its way up from zero, it is only in y that its error is diluted.
    rtol, atol, *_ = control.tolerance
    diluted = allowed > 2 * (rtol * y + atol + noise)
    # A rise through the bottom of the range takes some e-folds to show what it is.
    unknown = y < limits.underflow_bound * math.exp(limits.gap)
    chosen |= leaving_zero & (diluted | unknown | (y < atol))
    chosen &= linear | ~(start.point.is_rescaled | (increment < -limits.gap))
    chosen |= needs_y(model, y, increment < 0, control.history.peak)
    if control.as_fixed is not None:
        chosen = jnp.where(control.as_fixed, linear, chosen)
    chosen = materialize(chosen)
    rates = choose(chosen == linear, outcome.rates, other.rates)
    rates = rates._replace(rest=materialize(rates.rest))
    return chosen, (leaving_zero & chosen) | always, predictor(rates)


def for_retry(
    point: Point, start: Point, outcome: Outcome, most: Lanes, stuck: Mask
) -> Mask:
    """After a rejected step from `point`, in which inflow may have begun.

    What is `stuck` has failed in the shortest step there is.
    """
    first, rest = outcome.rates
    tiny = start.scale < limits_of(most).eps ** 0.5 * most
    fed = tiny & ~start.linear & (is_production_dominated(start, first, rest) | stuck)
    # A lifted component is tried in y only once.
    return jnp.where(start.is_rescaled, fed, point.linear | fed)


def _roughness(rule: Quadrature, rates: Rates) -> Vector:
    top, below = (jnp.abs(rates.through(row)) for row in rule.top_terms)
    return top + _NEXT_TERM * below
