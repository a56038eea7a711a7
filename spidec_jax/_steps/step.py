"""One step of either scheme: choose the chart, move the state, and flag failures."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Vector, choose, largest
from .._charts.conservation import leaks, restore_totals
from .._charts.point import Point
from .._charts.switching import FirstStage, choose_chart
from .._charts.troughs import with_exact_ratios
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status, Trouble, flag
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .scheme import Outcome, Scheme, Times
from .tolerance import Tolerance

ABRUPT = 1e-3
"""A change of log y this large, in a step as short as time allows, is a singularity."""


class Step(NamedTuple):
    start: Point
    end: Point
    rates: Rates
    increment: Vector
    error: Vector
    trouble: Trouble

    @staticmethod
    def blank(rule: Quadrature, point: Point) -> "Step":
        """Values of the right shapes and types."""
        y = point.scale
        return Step(point, point, Rates.zero(rule, y), y, y, y.astype(jnp.int32))


def take_step(
    scheme: Scheme,
    model: Model,
    stage0: FirstStage,
    times: Times,
    h: Lanes,
    predictor: Predictor | None = None,
    tolerance: Tolerance | None = None,
) -> Step:
    cold = None if predictor is None else predictor.step_ratio == 0
    chart = choose_chart(model, stage0, h, scheme.flooding, cold)
    outcome = scheme(model, stage0, chart, times, h, predictor, tolerance)
    if tolerance is not None:
        outcome = _past_extinction(outcome, model, stage0, h, tolerance)
    chart, increment = outcome.chart, materialize(outcome.increment)
    start = chart.point._replace(absolute=chart.point.absolute & chart.linear)
    end = start.moved(increment, model.signed)
    if scheme.is_stiff:  # Explicit steps cannot take coupled components so deep.
        end = with_exact_ratios(start, increment, end)
    end = end._replace(scale=materialize(end.scale))

    outcome = outcome._replace(increment=increment)
    error = _error(outcome, stage0, h, end)
    restored = restore_totals(end, model.conserve)
    trouble = _trouble(outcome._replace(error=error), model, stage0, h, end, restored)
    return Step(start, restored, outcome.rates, increment, error, trouble)


@materialized
def _error(outcome: Outcome, stage0: FirstStage, h: Lanes, end: Point) -> Vector:
    """The scheme's estimate, and what zeros and changes of chart add to it."""
    chart, error, limits = outcome.chart, outcome.error, limits_of(h)
    y, slack = chart.point.shallow, stage0.slack
    undershoot = jnp.where(chart.filling, -(y + outcome.increment), 0)
    empty = chart.filling & (y <= limits.deep)
    # Rounding can leave f a hair below zero at an empty compartment.
    error = jnp.where(empty & (undershoot >= 0) & (error <= slack), 0, error)
    # A deep component gives up its value to be flooded, so the flood must be real.
    surfaced = end.scale > stage0.y * math.exp(limits.gap)
    drained = h * stage0.per_capita_rate < -limits.unbounded
    error = jnp.where(
        chart.lifted & chart.linear & ~surfaced & ~drained, jnp.inf, error
    )
    return lax.stop_gradient(jnp.maximum(error, undershoot - slack))


@materialized
def _trouble(
    outcome: Outcome,
    model: Model,
    stage0: FirstStage,
    h: Lanes,
    end: Point,
    restored: Point,
) -> Trouble:
    """What went wrong in a step to `end`, which is `restored` to its totals."""
    linear = outcome.chart.linear
    change = h * stage0.rate(model, jnp.ones_like(linear))
    crossing = stage0.chart.filling & (stage0.y == 0) & (change < -stage0.slack)
    fatal = [
        (crossing, Status.CROSSES_ZERO),
        (jnp.isnan(stage0.value), Status.UNDEFINED),
    ]
    if model.conserve is not None:
        size = jnp.where(linear, 1, jnp.maximum(stage0.y, end.shallow))
        leaking = leaks(model.conserve, change, end, outcome.error * size)
        fatal.append((outcome.converged & leaking, Status.NOT_CONSERVED))
    return flag(
        (~outcome.converged, Status.NEWTON_FAILED),
        (
            ~jnp.isfinite(outcome.increment) | jnp.isnan(restored.scale),
            Status.NOT_FINITE,
        ),
        (jnp.abs(restored.scale) > limits_of(h).ceiling, Status.BLOW_UP),
        *fatal,
    )


def _past_extinction(
    outcome: Outcome, model: Model, stage0: FirstStage, h: Lanes, tolerance: Tolerance
) -> Outcome:
    """Euler's step, where a component runs out sooner than time can resolve.

    A scheme has no fixed point to find there. The whole change counts as the error.
    """
    fading = (h * stage0.per_capita_rate < -ABRUPT) & (stage0.y <= tolerance.atol)
    astray = ~outcome.chart.linear & ~((outcome.increment < 1) & (outcome.error < 1))
    stuck = materialize(
        tolerance.coarse & largest(fading & (astray | ~outcome.converged))
    )
    change = h * stage0.rate(model, outcome.chart.linear)
    euler = (Rates(change, change), change, jnp.abs(change))
    rates, increment, error = choose(
        stuck, euler, (outcome.rates, outcome.increment, outcome.error)
    )
    return Outcome(outcome.chart, rates, increment, error, outcome.converged | stuck)
