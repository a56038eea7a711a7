"""Per-capita rates of components that are too small to hand to f.

At such depths f is linear in them, so f / y depends only on their ratios. They are
lifted into range with those ratios intact: only gaps so wide that the lower side
has no effect on the upper one are narrowed.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.lanes import Lanes, Mask, Vector, anywhere, largest, smallest
from .._model.precision import limits_of
from .point import Point, clip, in_range
from .quotients import log


class _Descent(NamedTuple):
    """A walk down from `negligible`, with depths in e-folds below it."""

    reached: Lanes
    level: Lanes
    """Where `reached` lies once the gaps above it are narrowed."""
    placed: Vector
    group: Mask
    """The components passed since the last gap that was narrowed."""
    anchor: Array
    """For each component, the index of the deepest in its group."""
    more: Array
    narrowed: Lanes
    """How many gaps were narrowed."""


def lift_into_range(point: Point) -> tuple[Vector, Vector]:
    """The state that f is to see at `point`, and the e-folds by which it is lifted."""
    deep = largest(~point.linear & (point.shallow < limits_of(point.scale).deep))

    def into_range() -> tuple[Vector, Vector]:
        log_y = jnp.where(point.linear, 0, point.log_y)
        placed, lift, _ = _place(lax.stop_gradient(point), jnp.zeros_like(log_y), deep)
        y = jnp.exp(placed + (log_y - lax.stop_gradient(log_y)))
        y = jnp.where((lift > 0) | (point.exponent != 0), y, point.scale)
        return jnp.where(point.linear, point.scale, in_range(y)), lift

    return lax.cond(
        anywhere(deep), into_range, lambda: (point.scale, jnp.zeros_like(point.scale))
    )


def lift_afresh(point: Point, y: Vector, deep: Mask, increment: Array) -> Array:
    """The increment that takes `y`, the lifted `point`, to what f is to see next.

    Groups that decay at different rates would meet, or leave the range in which f
    sees them. So they are lifted afresh, from where `increment` takes them.
    """
    point, y, move = lax.stop_gradient((point, y, increment))

    def seen() -> Array:
        placed, lift, anchor = _place(point, move, largest(deep))
        held, change = lift > 0, increment - move
        # Newton must know that a group which moves as one is seen in the same place.
        shared = jnp.take_along_axis(change, anchor, -2, mode="promise_in_bounds")
        there = placed - jnp.log(y) + (change - jnp.where(held, shared, 0))
        return jnp.where(deep | held, there, increment)

    return lax.cond(anywhere(deep), seen, lambda: increment)


def with_exact_ratios(start: Point, increment: Vector, end: Point) -> Point:
    """`end`, with the digits that a large exponent has no room for in its scale."""
    deep = end.exponent != 0

    def split() -> tuple[Vector, Vector]:
        log_scale = log(jnp.where(deep, start.scale, 1))
        exponent, rest = _sum_and_rest(start.exponent, increment, log_scale)
        scale = jnp.where(deep, jnp.exp(lax.stop_gradient(rest)), end.scale)
        return scale, jnp.where(deep, exponent, 0)

    scale, exponent = lax.cond(anywhere(deep), split, lambda: end[:2])
    return end._replace(scale=scale, exponent=exponent)


def _sum_and_rest(large: Array, middle: Array, small: Array) -> tuple[Array, Array]:
    """The rounded sum, and what rounding took from it."""
    total, most = large + middle + small, limits_of(large).gap / 2
    return total, clip(large - total + middle + small, -most, most)


def _place(point: Point, increment: Array, deep: Array) -> tuple[Array, Array, Array]:
    """The log y that f is to see after `increment`, its lift, and its anchor."""
    limits = limits_of(increment)
    top, bottom = math.log(limits.negligible), math.log(limits.floor)
    log_scale = jnp.log(jnp.where(point.linear, 1, point.scale))
    exponent = jnp.where(point.linear, 0, point.exponent)
    increment = jnp.where(point.linear, 0, increment)
    height, rest = _sum_and_rest(exponent, increment, log_scale - top)
    depth = -height
    walked = _narrow_gaps(jnp.moveaxis(depth, -2, 0), deep)
    narrowed, anchor = (jnp.moveaxis(x, 0, -2) for x in walked)
    lift = depth - jnp.minimum(narrowed, top - bottom)
    lift = jnp.where(deep & (lift > limits.rounding * depth), lift, 0)
    # Not log y + lift: at great depths that sum is all rounding.
    return jnp.maximum(top - narrowed + rest, bottom), lift, anchor


def _narrow_gaps(depth: Array, deep: Array) -> tuple[Array, Array]:
    limits, index = limits_of(depth), lax.broadcasted_iota("int32", depth.shape, 0)
    bottom = math.log(limits.negligible / limits.floor)
    room = math.log(limits.negligible / limits.deep)

    def descend(kept: Lanes, gap: Lanes, old: _Descent) -> _Descent:
        below = old.more & (depth > old.reached)
        nearest = smallest(jnp.where(below, depth, jnp.inf))
        wide = (nearest > old.reached + gap) & (nearest > kept)
        level = old.level + jnp.where(wide, gap, nearest - old.reached)
        placed = jnp.where(below, level + (depth - nearest), old.placed)
        passed = below & (depth <= jnp.maximum(nearest, old.reached + gap))
        level = largest(jnp.where(passed, placed, old.level))
        reached = largest(jnp.where(passed, depth, old.reached))
        group = passed | (old.group & ~wide)
        deepest = largest(jnp.where(passed & (depth == reached), index, 0))
        anchor = jnp.where(group, deepest, old.anchor)
        more = largest(below) & (level < bottom)
        narrowed = old.narrowed + (wide & largest(below))
        return _Descent(reached, level, placed, group, anchor, more, narrowed)

    zero = jnp.zeros_like(depth[0])
    more = jnp.broadcast_to(deep, zero.shape)
    start = _Descent(zero, zero, depth, index < 0, index, more, zero)

    def walk(_: Array, last: _Descent) -> _Descent:
        # A source feeds what lies far below it only if it is seen that far above. So
        # the second walk shares out the room that the first has left: first to keep
        # what a float can hold in its place, if that fits.
        left = jnp.maximum(room - last.level, 0)
        claim = largest(jnp.where(depth < room, depth - last.placed, 0))
        fits = claim < left
        share = jnp.where(fits, left - claim, left) / jnp.maximum(last.narrowed, 1)
        step = functools.partial(
            descend, jnp.where(fits, zero + room, 0), limits.gap + share
        )
        return lax.while_loop(lambda now: now.more.any(), step, start)

    end = lax.fori_loop(0, 2, walk, start._replace(level=zero + room))
    # Lift no further than it takes to bring the deepest component into range.
    spare = jnp.maximum(room - end.level, 0)
    return jnp.minimum(end.placed + spare, depth), end.anchor
