"""The Jacobian of the rates in the chart, from one product for each colour."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, Vector, anywhere, largest
from .._backend.sparsity import Compressed, Sparsity
from .._charts.chart import Chart, chart_rate
from .._charts.point import Point
from .._model.model import Model
from .._model.precision import finite_or_zero, limits_of

_SAME_GROUP = 1.0
"""E-folds within which two lifts are one, but for rounding."""


class Node(NamedTuple):
    t: Lanes
    increment: Vector
    y: Vector
    """What f sees there."""
    value: Vector

    @property
    def middle(self) -> "Node":
        """Of all the nodes, along a first axis."""
        return Node(*(x[len(x) // 2] for x in self))


def jacobian_in_chart(
    model: Model, chart: Chart, node: Node, steep: Mask
) -> Compressed:
    """A component in log y that is not `steep` is linearised in y, over its value."""
    (t, increment, y, value), linear = node, chart.linear
    diagonal = model.sparsity.diagonal
    # What has run out stays out: at its trace, the slope of a root is huge.
    emptied = chart.filling & (chart.y > 0) & (chart.y + increment < 0)
    unit = jnp.where(linear, ~emptied, y)
    slopes = model.slopes(t, y, materialize(jnp.where(diagonal, unit, 0)))
    if model.per_capita:
        own = jnp.where(linear, value * unit, jnp.where(steep, 0, value))
    else:
        own = jnp.where(steep & ~linear, -chart_rate(value, y, linear, False), 0)
    slopes = chart_rate(slopes, y, linear, model.per_capita)
    # An infinite slope, as of sqrt(y) at zero, would only freeze the iteration.
    jacobian = materialize(finite_or_zero(slopes + jnp.where(diagonal, own, 0)))
    deep = largest(chart.lifted & ~linear)
    return lax.cond(
        anywhere(deep),
        lambda: _in_trough(model.sparsity, jacobian, chart.point, node, deep),
        lambda: jacobian,
    )


def _in_trough(
    sparsity: Sparsity, jacobian: Compressed, start: Point, node: Node, deep: Array
) -> Compressed:
    """f sees a lifted group in the same place however it moves as a whole."""
    lift = jnp.log(node.y) - (start.log_y + node.increment)
    lift = materialize(jnp.where(deep & ~start.linear, lift, 0))
    theirs = lift.at[sparsity.columns].get(mode="promise_in_bounds")
    slack = _SAME_GROUP + limits_of(lift).rounding * lift
    held, alike = theirs > _SAME_GROUP, jnp.abs(theirs - lift) < slack
    together = materialize(jnp.where(held & alike, jacobian, 0).sum(axis=0))
    within = jnp.where(held & ~alike, 0, jacobian)
    return within - jnp.where(sparsity.diagonal, together, 0)
