"""Rescaling the components that are too small to hand to f.

At such depths f is linear in them, so f / y depends only on their ratios. Each group
of nearby components is *lifted* by a common factor. Gaps between the groups are
narrowed, but stay so wide that the lower side has no effect on the upper one.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.precision import limits_of
from .._xla.lanes import Mask, Vector, anywhere, largest, smallest
from .point import Point, clip


def needs_rescaling(point: Point) -> Mask:
    tiny = ~point.linear & (point.scale < limits_of(point.scale).underflow_bound)
    return (tiny & (point.scale > 0)) | point.is_rescaled


def rescalings(
    log_y: Float[Array, "size ends lanes"],
) -> Float[Array, "size ends lanes"]:
    """The least e-folds that bring each `log_y` into range, at each end of a step.

    The groups are those at its start, since only there is f checked.
    """
    limits, first = limits_of(log_y), log_y[:, :1]
    bottom, top = math.log(limits.underflow_bound), math.log(limits.negligible)
    gap = max((top - bottom) / len(log_y), limits.gap)

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """All up to `reached` have their lift, and f sees the highest at `level`."""
        each, reached, level = carry
        left = first > reached
        nearest = smallest(jnp.where(left, log_y, jnp.inf))
        # One number for the whole group keeps its ratios at any depth.
        last = smallest(each)
        target = jnp.minimum(level + gap, top - gap)
        rescaling = jnp.where(nearest[:1] - reached > gap, target - nearest, last)
        rescaling = jnp.maximum(jnp.minimum(rescaling, last), 0)
        farthest = largest(jnp.where(first <= nearest[:1] + gap, log_y, -jnp.inf))
        return jnp.where(left, rescaling, each), farthest[:1], farthest + rescaling

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return anywhere((first > carry[1]) & (carry[0] > 0))

    far = jnp.full_like(log_y, jnp.inf)
    start = far, -far[0, :1], jnp.full_like(far[0], bottom - gap)
    each = lax.while_loop(goes_on, climb, start)[0]
    return jnp.clip(top - log_y, 0, each)


def rescaled(point: Point, rescaling: Vector) -> Point:
    """The same state, whose scale is what f is to see."""
    scale, limits = point.rescaled_by(rescaling), limits_of(rescaling)
    # An exponent can be so large that its rounding alone is many e-folds.
    scale = jnp.where(
        rescaling > 0, clip(scale, limits.floor, 2 * limits.negligible), scale
    )
    return point._replace(scale=scale, exponent=-rescaling)


def has_no_digits(y: Vector) -> Mask:
    """Too small to step in log y, unless it is lifted."""
    return y < math.exp(4) * limits_of(y).floor
