"""One step of either scheme: choose the chart, move the state, and flag failures."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Mask, Times, Vector, largest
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
from .reuse import Effort
from .scheme import Outcome, Scheme
from .spent import past_singularity, with_floods, without_last_slopes
from .tolerance import Tolerance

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
    newton: Effort | None = None

    @staticmethod
    def blank(rule: Quadrature, point: Point) -> "Step":
        """Values of the right shapes and types."""
        y = point.scale
        return Step(point, point, Rates.zero(rule, y), y, y, y.astype(jnp.int32), None)


def is_born(stage0: FirstStage, step: Step) -> Mask:
    """The components that begin to fill in `step`."""
    new = step.start.linear & (~stage0.chart.linear | (stage0.y == 0))
    return new & (step.increment > 0)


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
    if spent is not None:
        chart = with_floods(chart, model, stage0, h, spent)
    outcome, respond = scheme(model, stage0, chart, times, h, predictor, tolerance)
    if spent is not None:
        outcome = past_singularity(outcome, model, stage0, chart, h, spent)
        outcome = without_last_slopes(outcome, stage0, h, spent)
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
    rates, newton = outcome.rates, outcome.newton
    return Step(start, restored, rates, increment, error, trouble, history, newton)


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
