"""Rescaling the components that are too small to hand to f.

At such values f is linear in them, so f / y depends only on their ratios. Each group
of nearby components is multiplied by a common factor, whose log is its *rescaling*.
Gaps between groups are narrowed, but stay too wide for a lower group to affect a higher
one. `_step/linearity.py` checks that f is indeed linear.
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

    Groups are formed from the values at the start, the only place where f is checked.
    """
    limits, first = limits_of(log_y), log_y[:, :1]
    bottom, top = math.log(limits.underflow_bound), math.log(limits.negligible)
    gap = max((top - bottom) / len(log_y), limits.gap)

    def place_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Rescale the lowest remaining component, and all within `gap` of it.

        Those with log y up to `reached` are done, and f sees the highest at `level`.
        """
        each, reached, level = carry
        remaining = first > reached
        lowest = smallest(jnp.where(remaining, log_y, jnp.inf))
        # Unless a gap comes first, they join the last group. Sharing one rescaling
        # keeps a group's ratios, however small its values are.
        last = smallest(each)
        target = jnp.minimum(level + gap, top - gap)
        rescaling = jnp.where(lowest[:1] - reached > gap, target - lowest, last)
        rescaling = jnp.maximum(jnp.minimum(rescaling, last), 0)
        highest = largest(jnp.where(first <= lowest[:1] + gap, log_y, -jnp.inf))
        return jnp.where(remaining, rescaling, each), highest[:1], highest + rescaling

    def any_remain(carry: tuple[Array, Array, Array]) -> Array:
        each, reached, _ = carry
        return anywhere((first > reached) & (each > 0))

    infinite = jnp.full_like(log_y, jnp.inf)
    start = infinite, -infinite[0, :1], jnp.full_like(infinite[0], bottom - gap)
    each = lax.while_loop(any_remain, place_next, start)[0]
    return jnp.clip(top - log_y, 0, each)


def rescaled(point: Point, rescaling: Vector) -> Point:
    """The same state, with scale = y * exp(rescaling). f is called at that scale."""
    scale, limits = point.rescaled_by(rescaling), limits_of(rescaling)
    # An exponent can be so large that its rounding alone is many e-folds.
    scale = jnp.where(
        rescaling > 0, clip(scale, limits.floor, 2 * limits.negligible), scale
    )
    return point._replace(scale=scale, exponent=-rescaling)


def is_near_floor(y: Vector) -> Mask:
    """Where y is too small to step in log y without rescaling."""
    return y < math.exp(4) * limits_of(y).floor
