"""The Jacobian of the rates in the chart, from one product for each colour."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, Vector, anywhere, total
from .._backend.sparsity import Compressed, Sparsity
from .._charts.chart import Chart, chart_rate
from .._charts.troughs import anchors
from .._model.model import Model
from .._model.precision import finite_or_zero


def jacobian_in_chart(
    model: Model, chart: Chart, t: Lanes, increment: Vector, y: Vector, steep: Mask
) -> Compressed:
    """At `increment`, where f sees `y`.

    A component in log y that is not `steep` is linearised in y, over its value here.
    """
    sparsity, linear = model.sparsity, chart.linear
    diagonal = sparsity.diagonal
    # What has run out stays out: at its trace, the slope of a root is huge.
    emptied = chart.filling & (chart.y > 0) & (chart.y + increment < 0)
    unit = materialize(jnp.where(linear, ~emptied, y))
    value, slopes = model.with_slopes(t, y, jnp.where(diagonal, unit, 0))
    if model.per_capita:
        own = jnp.where(linear, value * unit, jnp.where(steep, 0, value))
    else:
        own = jnp.where(steep & ~linear, -chart_rate(value, y, linear, False), 0)
    slopes = chart_rate(slopes, y, linear, model.per_capita)
    # An infinite slope, as of sqrt(y) at zero, would only freeze the iteration.
    jacobian = materialize(finite_or_zero(slopes + jnp.where(diagonal, own, 0)))
    deep = chart.lifted & ~linear
    return lax.cond(
        anywhere(deep),
        lambda: _in_trough(sparsity, jacobian, anchors(chart.point, deep, increment)),
        lambda: jacobian,
    )


def _in_trough(sparsity: Sparsity, jacobian: Compressed, anchor: Array) -> Compressed:
    """f sees a lifted group in the same place however it moves as a whole."""
    theirs = anchor.at[sparsity.columns].get(mode="promise_in_bounds")
    held = theirs >= 0
    together = total(jnp.where(held & (theirs == anchor), jacobian, 0))
    within = jnp.where(held & (theirs != anchor), 0, jacobian)
    return within - jnp.where(sparsity.diagonal, together, 0)
