"""When a component changes its chart.

log y is singular where y leaves zero, so a component is *filling*, and stepped in y,
from when it is empty or flooded by inflow until it first declines.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import once
from .._backend.lanes import Lanes, Mask, Stages, Vector, anywhere, largest
from .._model.model import Model
from .._model.precision import limits_of
from .chart import Chart, Point, chart_rate
from .troughs import chart_around

_EXTREME = 100.0


class Flooding(NamedTuple):
    """Values of h f / y at which inflow takes a component out of the log chart."""

    at_start: float
    within_step: float


class Opening(NamedTuple):
    """The start of a step, before its size is known."""

    t: Lanes
    chart: Chart
    value: Vector
    per_capita_rate: Vector
    """f / y, or zero where y is not positive. Not differentiable."""
    size: Lanes
    """The largest component. Not differentiable."""

    @property
    def y(self) -> Vector:
        return self.chart.y

    @property
    def slack(self) -> Lanes:
        """An amount that rounding in f could have moved."""
        return 16 * limits_of(self.size).eps * self.size

    def rate(self, model: Model, linear: Mask) -> Vector:
        return chart_rate(self.value, self.y, linear, model.per_capita)


def open_step(model: Model, t: Lanes, point: Point) -> Opening:
    emptied = point.scale == 0  # As by a dose that withdraws everything.
    point = point._replace(
        linear=point.linear | emptied, absolute=point.absolute | emptied
    )
    chart = chart_around(point, model.signed)
    y = chart.y
    value = once(model(t, y))
    small = y < limits_of(y).floor
    rate = jnp.where(small, 0, chart_rate(value, y, small, model.per_capita))
    rate, size = lax.stop_gradient((once(rate), largest(jnp.abs(y))))
    return Opening(t, chart, value, rate, size)


def choose_chart(
    model: Model,
    opening: Opening,
    h: Lanes,
    flooding: Flooding | None,
    cold: Array | None,
) -> tuple[Chart, Vector]:
    """The chart for a step of size `h`, and h df/dy of the dormant components.

    Only a `cold` step, which does not continue an accurate one, can begin flooded.
    None stands for all lanes.
    """
    chart, limits = opening.chart, limits_of(h)
    model, opening, h = lax.stop_gradient((model, opening, h))
    growth = h * opening.per_capita_rate
    linear = chart.linear & ~(chart.filling & (growth < 0))
    if model.per_capita:
        return chart.with_linear(linear), jnp.where(
            opening.y == 0, h * opening.value, 0
        )

    # An outflow that does not shrink with y empties it in finite time.
    linear |= chart.lifted & (growth < -limits.unbounded)
    if flooding is None:
        return chart.with_linear(linear), jnp.zeros_like(growth)
    linear |= growth > limits.unbounded

    def probe() -> tuple[Mask, Vector]:
        fed, dormant_rate = _probe(model, opening, growth, flooding)
        return linear | (fed if cold is None else fed & cold), h * dormant_rate

    if cold is None:
        linear, dormant_rate = probe()
        return chart.with_linear(once(linear)), dormant_rate
    linear = lax.cond(anywhere(cold), lambda: probe()[0], lambda: linear)
    return chart.with_linear(linear), jnp.zeros_like(growth)


def _probe(
    model: Model, opening: Opening, growth: Vector, flooding: Flooding
) -> tuple[Mask, Vector]:
    """One call tells inflow from self-driven growth, which log y takes exactly.

    Shrink the fast risers, and see whether f shrinks with them. The same call puts
    a trace into the empty, unfed components, to find their rates.
    """
    chart, trace = opening.chart, limits_of(growth).deep
    rising = ~chart.linear & ~chart.lifted & (growth > flooding.at_start)
    dormant = chart.filling & (opening.y == 0) & (opening.value == 0)
    shrink = jnp.where(rising, 2 + growth, 1)
    response = model(opening.t, once(jnp.where(dormant, trace, opening.y / shrink)))
    change = jnp.abs(response * shrink / opening.value)
    # The source may have been shrunk too; at an extreme rate, any response will do.
    extreme = (growth > _EXTREME) & ((change > 1.5) | (change < 1 / 1.5))
    fed = (change > (1 + shrink) / 2) | extreme
    return rising & fed, jnp.where(dormant, response / trace, 0)


def flooded(
    chart: Chart, first: Vector, change: Stages, ys: Stages, flooding: Flooding
) -> Mask:
    """Components whose h f / y at a node is far above `first`, its starting value."""
    bound = jnp.where(
        chart.lifted,
        limits_of(first).unbounded,
        flooding.within_step + jnp.abs(first),
    )
    return largest(change > bound * ys)
