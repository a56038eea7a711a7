"""The default solver's step from an ordinary state, at a fraction of the full cost.

It knows both charts, but nothing of troughs, floods, noise or failures. It only tells
when it meets one of those, and `take_step` then makes that attempt instead.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, Times, Vector, total
from .._backend.matmul import matmul
from .._backend.traced import Use
from .._charts.chart import chart_rate, plain_reach, plain_values
from .._charts.point import Point
from .._charts.quotients import inverse, ratio
from .._charts.switching import FirstStage, settled_chart
from .._model.model import Model
from .explicit import quadrature_error
from .in_turn import Swept, sweep_in_turn
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .step import Step

STIFF = 2.5
"""Past this many e-folds of the fastest decay, a step is only stable with no
prediction, and with the sweeps' stiff weights. Its limit is then 9.3."""
MODE_MISS = 4.0
"""A plain step errs in a mode by up to this many times `mode_error`."""
_DEGREE, _CALM = 4, 1.5
"""The predictor's degree, and the e-folds past which its top term is mostly error."""
_LEAST_SHARE = 0.2
"""Of y, below which its polynomial says nothing of log y."""
_TOP_WEIGHT = 10.0
"""With so little error from the sweeps, the top Legendre term carries the estimate."""
_ASTRAY = 1.0
"""An error in log y this large may be a flood's."""


def take_plain_step(
    rule: Quadrature,
    model: Model,
    stage0: FirstStage,
    times: Times,
    h: Lanes,
    predictor: Predictor,
    decay: Lanes | None = None,
    cold: Array | None = None,
) -> tuple[Step, Swept]:
    """`decay` is in e-folds of the fastest mode over the step, unless those are few.

    Only without `cold` lanes, which have nothing to predict from, has it a transpose.
    """
    decay = jnp.zeros(1, h.dtype) if decay is None else decay
    linear = materialize(settled_chart(model, stage0, h, tuned=True).linear)
    chart, stiff = stage0.chart.with_linear(linear), materialize(decay > STIFF)
    predictor = predictor._replace(step_ratio=jnp.where(stiff, 0, predictor.step_ratio))
    guess = _guess(
        rule, model, stage0, linear, h, predictor, materialize(decay > _CALM)
    )

    def rate_at(m: Array, increment: Vector) -> Vector:
        y = plain_values(chart.point, increment, model.signed)
        return h * chart_rate(
            model(times[m], y, Use.EACH_NODE), y, linear, model.per_capita
        )

    swept = sweep_in_turn(rule, rate_at, guess, stiff, cold)
    rates = swept.rates
    increment = materialize(rates.through(rule.matrix[-1]))
    error = jnp.maximum(
        jnp.abs(increment - swept.seen),
        quadrature_error(rule, model, rates, _TOP_WEIGHT),
    )
    start = chart.point._replace(absolute=chart.point.absolute & linear)
    end = start._replace(scale=start.moved(increment, model.signed).scale)
    none = jnp.zeros(linear.shape, jnp.int32)
    return Step(start, end, rates, increment, error, none, stage0.history), swept


def _guess(
    rule: Quadrature,
    model: Model,
    stage0: FirstStage,
    linear: Mask,
    h: Lanes,
    predictor: Predictor,
    lower: Array,
) -> Rates:
    """The last step's rates, continued; and taken to log y where filling has ended."""
    first, was_linear = stage0.change(model, linear, h), stage0.chart.linear
    trend, rise = predictor.smoothed(rule, _DEGREE, lower)
    left, tau = was_linear & ~linear, rule.grid[1:, None].astype(h.dtype)
    per_y = materialize(inverse(jnp.where(left, stage0.y, 1)))
    share = jnp.where(left, 1 + matmul(tau, first[None]) + rise * per_y, 1)
    usable = (was_linear | ~linear) & (share > _LEAST_SHARE)
    rest = ratio(first + trend * per_y, jnp.where(usable, share, 1))
    return Rates(first, jnp.where(usable, rest, first))


def is_in_plain_range(point: Point) -> Mask:
    y, most = point.shallow, math.exp(plain_reach(point.scale))
    return (jnp.abs(y) < most) & (point.linear | (y > 1 / most))


def is_sound(step: Step, signed: Mask | None) -> Mask:
    """The components for which a plain step was enough."""
    plain = stays_plain(step.start, step.rates, step.increment, step.end.scale, signed)
    return plain & (step.start.linear | (step.error < _ASTRAY))


def stays_plain(
    start: Point, rates: Rates, increment: Vector, end: Vector, signed: Mask | None
) -> Mask:
    """The components that a step takes neither below zero nor out of range."""
    y, (first, rest) = start.scale, rates
    covered = (y + increment >= 0) & ((y > 0) | (first >= 0))
    covered = covered if signed is None else covered | signed
    # Then the nodes and the start are in range if the end is.
    near = jnp.abs(first) + total(jnp.abs(rest)) < 2 * plain_reach(y)
    in_range = is_in_plain_range(start._replace(scale=end))
    return jnp.where(start.linear, covered, near) & in_range
