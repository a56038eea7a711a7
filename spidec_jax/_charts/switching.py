"""When a component changes its chart.

log y is singular where y leaves zero, so a component is *filling*, and stepped in y,
from when it is empty or flooded by inflow until it first declines.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Mask, Stages, Vector, anywhere, largest
from .._backend.loops import unless_idle
from .._backend.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .chart import Chart, chart_rate
from .history import History
from .point import Point

_EXTREME = 100.0
"""Past this h f / y, log y fails on any growth that is not purely self-driven."""
_UNCHANGED = 1.5
"""Within this factor, the probe has left a per-capita rate as it was."""


class Flooding(NamedTuple):
    """Values of h f / y at which inflow takes a component out of the log chart."""

    at_start: float
    within_step: float


class FirstStage(NamedTuple):
    """f at the start of a step, before its size is known."""

    t: Lanes
    chart: Chart
    value: Vector
    per_capita_rate: Vector
    """f / y, or zero where y is not positive. Not differentiable."""
    size: Lanes
    """The largest component. Not differentiable."""
    history: History | None
    """None with fixed steps."""

    @property
    def y(self) -> Vector:
        return self.chart.y

    @property
    def slack(self) -> Vector:
        """An amount that rounding in f could have moved."""
        size = self.size[None]
        if self.history is not None:
            size = jnp.maximum(size, self.history.peak)
        return 2 * limits_of(size).rounding * size

    def rate(self, model: Model, linear: Mask) -> Vector:
        return chart_rate(self.value, self.y, linear, model.per_capita)

    @materialized
    def change(self, model: Model, linear: Mask, h: Lanes) -> Vector:
        """Euler's increment."""
        return h * self.rate(model, linear)


def first_stage(
    model: Model, t: Lanes, point: Point, history: History | None, plain: bool = False
) -> FirstStage:
    """For a `plain` step, no component may be deep or dropped."""
    if plain:
        point = point._replace(exponent=jnp.zeros_like(point.exponent))
    elif history is not None:
        dropped = (history.dropped > 0) & ~point.linear
        scale, exponent = (jnp.where(dropped, 0, x) for x in point[:2])
        point = point._replace(scale=scale, exponent=exponent)
    emptied = point.scale == 0  # As by a dose that withdraws everything.
    point = point._replace(
        linear=point.linear | emptied, absolute=point.absolute | emptied
    )
    if plain:
        chart = Chart(point, point.scale, jnp.zeros_like(point.scale), model.signed)
    else:
        chart = Chart.around(point, model.signed)
    y = chart.y
    value = materialize(model(t, y))
    small = y < limits_of(y).floor
    rate = jnp.where(small, 0, chart_rate(value, y, small, model.per_capita))
    rate, size = lax.stop_gradient((materialize(rate), largest(jnp.abs(y))))
    return FirstStage(t, chart, value, rate, size, history)


def settled_chart(model: Model, stage0: FirstStage, h: Lanes, tuned: bool) -> Chart:
    """The chart for a step of size `h`, if nothing floods.

    Only a `tuned` scheme may take a positive component out of log y.
    """
    chart = stage0.chart
    linear = chart.linear & ~(chart.filling & (h * stage0.per_capita_rate < 0))
    if stage0.history is not None and tuned and not model.per_capita:
        linear |= stage0.history.needs_linear(chart.point.shallow)
    if stage0.history is not None and model.guarded is not None:
        # It may run out, and log y would never get there.
        growth = h * stage0.per_capita_rate
        falling = (growth < 0) & stage0.history.counts(chart.point.shallow)
        linear |= model.guards & (falling | (chart.linear & (growth < -_EXTREME)))
    return chart.with_linear(linear)


def choose_chart(
    model: Model,
    stage0: FirstStage,
    h: Lanes,
    flooding: Flooding | None,
    cold: Array | None,
) -> Chart:
    """The chart for a step of size `h`.

    Only a `cold` step, which does not continue an accurate one, can begin flooded.
    None stands for all lanes.
    """
    chart, limits = stage0.chart, limits_of(h)
    model, stage0, h = lax.stop_gradient((model, stage0, h))
    growth = h * stage0.per_capita_rate
    linear = settled_chart(model, stage0, h, flooding is not None).linear
    if model.per_capita:
        return chart.with_linear(linear)

    # An outflow that does not shrink with y empties it in finite time.
    linear |= chart.lifted & (growth < -limits.unbounded)
    if flooding is None:
        return chart.with_linear(linear)
    linear |= growth > limits.unbounded

    @materialized
    def probed() -> Mask:
        fed = _is_fed(model, stage0, growth, flooding)
        return linear | (fed if cold is None else fed & cold)

    if cold is None:
        return chart.with_linear(probed())
    return chart.with_linear(unless_idle(anywhere(cold), probed, linear, len(linear)))


def _is_fed(
    model: Model, stage0: FirstStage, growth: Vector, flooding: Flooding
) -> Mask:
    """One call tells inflow from self-driven growth, which log y takes exactly.

    Shrink the fast risers, and see whether f shrinks with them.
    """
    rising = ~stage0.chart.linear & ~stage0.chart.lifted & (growth > flooding.at_start)
    shrink = jnp.where(rising, 2 + growth, 1)
    change = jnp.abs(
        model(stage0.t, stage0.y / shrink, Use.SELDOM) * shrink / stage0.value
    )
    # The source may have been shrunk too; at an extreme rate, any response will do.
    extreme = (growth > _EXTREME) & ((change > _UNCHANGED) | (change < 1 / _UNCHANGED))
    return rising & ((change > (1 + shrink) / 2) | extreme)


@materialized
def with_flooded(
    linear: Mask,
    stage0: FirstStage,
    h: Lanes,
    values: Stages,
    ys: Stages,
    flooding: Flooding,
) -> Mask:
    """`linear`, and the components whose h f / y at a node is far above its start."""
    bound = jnp.where(
        stage0.chart.lifted,
        limits_of(h).unbounded,
        flooding.within_step + jnp.abs(h * stage0.per_capita_rate),
    )
    return linear | largest(h * values > bound * ys)
