"""One step of either scheme: choose the chart, move the state, and flag failures."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Mask, Vector, choose, largest
from .._charts.chart import Chart
from .._charts.conservation import leaks, restore_totals
from .._charts.history import History
from .._charts.point import Point
from .._charts.switching import FirstStage, choose_chart
from .._charts.troughs import with_exact_ratios
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status, Trouble, flag
from .audit import audit
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .scheme import Outcome, Scheme, Times
from .tolerance import Tolerance

ABRUPT = 1e-3
"""A change of log y this large, in a step as short as time allows, is a singularity."""
_ENDING = 0.1
"""A fall this large in such a step is that of a component that runs out."""
_REAL = 30
"""An overdraft of this many times the noise is the model's own."""


class Step(NamedTuple):
    start: Point
    end: Point
    rates: Rates
    increment: Vector
    error: Vector
    trouble: Trouble
    history: History | None

    @staticmethod
    def blank(rule: Quadrature, point: Point, history: History | None) -> "Step":
        """Values of the right shapes and types."""
        y = point.scale
        return Step(
            point, point, Rates.zero(rule, y), y, y, y.astype(jnp.int32), history
        )


def take_step(
    scheme: Scheme,
    model: Model,
    stage0: FirstStage,
    times: Times,
    h: Lanes,
    predictor: Predictor | None = None,
    tolerance: Tolerance | None = None,
    spent: Mask | None = None,
    audited: Array | None = None,
) -> Step:
    """An adaptive loop adds the last two arguments.

    Components are `spent` if they are negligible and time can resolve no shorter step.
    `audited` has the lanes in which an `audit` is due; without it the history stays.
    """
    cold = None if predictor is None else predictor.step_ratio == 0
    chart = choose_chart(model, stage0, h, scheme.flooding, cold)
    if spent is not None:  # No step is short enough for log y to follow such a rise.
        flooded = spent & (h * stage0.per_capita_rate > 1) & (not model.per_capita)
        chart = chart.with_linear(chart.linear | flooded)
    outcome, respond = scheme(model, stage0, chart, times, h, predictor, tolerance)
    if spent is not None:
        outcome = _past_singularity(outcome, model, stage0, chart, h, spent)
        outcome = _without_last_slopes(outcome, stage0, h, spent)
    sent_back = stage0.chart.linear & ~chart.linear & outcome.chart.linear
    chart, increment = outcome.chart, materialize(outcome.increment)
    start = chart.point._replace(absolute=chart.point.absolute & chart.linear)
    end = start.moved(increment, model.signed)
    if scheme.is_stiff:  # Explicit steps cannot take coupled components so deep.
        end = with_exact_ratios(start, increment, end)
    end = end._replace(scale=materialize(end.scale))

    outcome = outcome._replace(increment=increment)
    error = _error(outcome, stage0, h, end, spent)
    restored = restore_totals(end, model.conserve)
    trouble = _trouble(outcome._replace(error=error), model, stage0, h, end, restored)
    history = stage0.history
    if audited is not None:
        history, lost = audit(model, stage0, h, start, end, respond, sent_back, audited)
        lost &= largest(trouble) == 0
        trouble = jnp.maximum(trouble, flag((lost, Status.LOST_IN_TROUGH)))
    return Step(start, restored, outcome.rates, increment, error, trouble, history)


@materialized
def _error(
    outcome: Outcome, stage0: FirstStage, h: Lanes, end: Point, spent: Mask | None
) -> Vector:
    """The scheme's estimate, and what zeros and changes of chart add to it."""
    chart, error, limits = outcome.chart, outcome.error, limits_of(h)
    y, slack = chart.point.shallow, stage0.slack
    undershoot = jnp.where(chart.filling, -(y + outcome.increment), 0)
    empty = chart.filling & (y <= limits.deep)
    # Rounding can leave f a hair below zero at an empty compartment.
    error = jnp.where(empty & (undershoot >= 0) & (error <= slack), 0, error)
    # A deep component gives up its value to be flooded, so the flood must be real.
    surfaced = end.scale > stage0.y * math.exp(limits.gap)
    emptied = h * stage0.per_capita_rate < -limits.unbounded
    emptied |= spent is not None and spent
    error = jnp.where(
        chart.lifted & chart.linear & ~surfaced & ~emptied, jnp.inf, error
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
    if stage0.history is not None:
        noise = stage0.history.noise
        crossing &= (noise == 0) | (outcome.error > _REAL * noise)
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


def _without_last_slopes(
    outcome: Outcome, stage0: FirstStage, h: Lanes, spent: Mask
) -> Outcome:
    """Where a component runs out, log y has no derivative, and that of y is nothing."""
    ending = spent & (h * stage0.per_capita_rate < -_ENDING)
    point = outcome.chart.point
    moving = point.scale, point.exponent, outcome.rates, outcome.increment
    scale, exponent, rates, increment = choose(
        ending, lax.stop_gradient(moving), moving
    )
    chart = outcome.chart._replace(point=point._replace(scale=scale, exponent=exponent))
    return outcome._replace(chart=chart, rates=rates, increment=increment)


def _past_singularity(
    outcome: Outcome,
    model: Model,
    stage0: FirstStage,
    chart: Chart,
    h: Lanes,
    spent: Mask,
) -> Outcome:
    """Euler's step, where a component runs out sooner than time can resolve.

    A scheme has no fixed point to find there, nor where the rate of a lifted component
    jumps as its neighbours move. The whole change counts as the error.
    """
    fading = ((h * stage0.per_capita_rate < -ABRUPT) | chart.lifted) & spent
    astray = ~outcome.chart.linear & ~((outcome.increment < 1) & (outcome.error < 1))
    stuck = materialize(largest(fading & (astray | ~outcome.converged)))
    change = h * stage0.rate(model, chart.linear)
    rates, increment, error = choose(
        stuck, (Rates(change, change), change, jnp.abs(change)), outcome[1:4]
    )
    chart = chart.with_linear(jnp.where(stuck, chart.linear, outcome.chart.linear))
    return Outcome(chart, rates, increment, error, outcome.converged | stuck)
