"""Per-capita rates of components that are too small to hand to f.

At such depths f is linear in them, so f / y depends only on their ratios. They are
lifted into range with those ratios intact: only gaps so wide that the lower side
has no effect on the upper one are narrowed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._chart import Chart, Point, in_range
from ._lanes import Lanes, Mask, Vector, anywhere, largest
from ._precision import limits_of


class _Descent(NamedTuple):
    """A walk down from `negligible`, with depths in e-folds below it."""

    reached: Lanes
    level: Lanes
    """Where `reached` lies once the gaps above it are narrowed."""
    placed: Vector
    more: Array


def chart_around(point: Point, signed: Mask | None) -> Chart:
    limits = limits_of(point.scale)
    deep = largest(~point.linear & (point.shallow < limits.deep))

    def lifted() -> tuple[Vector, Vector]:
        top, log_y = (
            math.log(limits.negligible),
            jnp.where(point.linear, 0, point.log_y),
        )
        depth = top - lax.stop_gradient(log_y)
        placed = _narrow_gaps(depth, deep)
        moves = deep & ((placed < depth * (1 - 8 * limits.eps)) | (point.exponent != 0))
        # Not log_y + lift: at great depths that sum is all rounding.
        y = jnp.exp(top - placed + (log_y - lax.stop_gradient(log_y)))
        y = jnp.where(moves, y, point.scale)
        lift = jnp.where(moves, jnp.maximum(depth - placed, 0), 0)
        return jnp.where(point.linear, point.scale, in_range(y)), lift

    y, lift = lax.cond(
        anywhere(deep), lifted, lambda: (point.scale, jnp.zeros_like(point.scale))
    )
    return Chart(point, y, lift, signed)


def visible_from_afar(chart: Chart, increment: Array) -> Array:
    """As `Chart.visible`, for steps that may span any number of e-folds.

    Groups that decay at different rates would meet, or leave the range in which f
    sees them. So they are lifted afresh, from where `increment` takes them.
    """
    start, move = lax.stop_gradient((chart, increment))
    lifted = start.lifted & ~start.linear

    def relift() -> Array:
        top = math.log(limits_of(move).negligible)
        depth = top - jnp.log(start.y) + start.lift - move
        depth = jnp.moveaxis(jnp.where(start.linear, 0, depth), -2, 0)
        deep = jnp.broadcast_to(largest(lifted), depth.shape[1:])
        lift = jnp.moveaxis(depth - _narrow_gaps(depth, deep), 0, -2)
        return jnp.where(largest(lifted), lift - start.lift, 0)

    shift = lax.cond(anywhere(lifted), relift, lambda: jnp.zeros_like(move))
    return chart._replace(lift=jnp.zeros_like(chart.lift)).visible(increment + shift)


def _narrow_gaps(depth: Vector, deep: Array) -> Vector:
    limits = limits_of(depth)
    bottom = math.log(limits.negligible / limits.floor)

    def descend(old: _Descent) -> _Descent:
        below = old.more & (depth > old.reached)
        nearest = -largest(jnp.where(below, -depth, -jnp.inf))
        level = old.level + jnp.minimum(nearest - old.reached, limits.gap)
        placed = jnp.where(below, level + (depth - nearest), old.placed)
        passed = below & (depth <= jnp.maximum(nearest, old.reached + limits.gap))
        level = largest(jnp.where(passed, placed, old.level))
        reached = largest(jnp.where(passed, depth, old.reached))
        return _Descent(reached, level, placed, largest(below) & (level < bottom))

    zero = jnp.zeros_like(depth[0])
    start = _Descent(zero, zero, depth, deep)
    end = lax.while_loop(lambda walk: walk.more.any(), descend, start)
    # Lift no further than it takes to bring the deepest component into range.
    spare = jnp.maximum(math.log(limits.negligible / limits.deep) - end.level, 0)
    return jnp.minimum(jnp.minimum(end.placed + spare, depth), bottom)
