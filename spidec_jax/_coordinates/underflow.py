"""Rescaling the components that are too small to hand to f.

At such values f is linear in them, so f / y depends only on their ratios. Each group
of nearby components is multiplied by a common factor, whose log is its *rescaling*.
Gaps between groups are narrowed, but stay too wide for a lower group to affect a higher
one. `_step/linearity.py` checks that f is indeed linear.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.precision import limits_of
from .._xla.lanes import Mask, Vector, anywhere, largest, smallest
from .point import Point, clip

Ends = Float[Array, "size ends lanes"]
"""A value for each component at the start of a step, and perhaps at its end."""


def needs_rescaling(point: Point) -> Mask:
    tiny = ~point.linear & (point.scale < limits_of(point.scale).underflow_bound)
    return (tiny & (point.scale > 0)) | point.is_rescaled


class Placement(NamedTuple):
    """The search for the least e-folds that bring each log y into range.

    It goes a group at a time, from the lowest. Groups are formed from the values at the
    start of a step, the only place where f is checked.
    """

    each: Ends
    """The rescalings so far. What is not yet placed has that of the last group."""
    reached: Float[Array, "1 lanes"]
    """The components with log y up to this are placed."""
    level: Float[Array, "ends lanes"]
    """The log y at which f sees the highest of them."""

    @staticmethod
    def at_start(like: Ends) -> "Placement":
        infinite = jnp.full_like(like, jnp.inf)
        bottom = math.log(limits_of(like).underflow_bound) - _gap(like)
        return Placement(infinite, -infinite[0, :1], jnp.full_like(like[0], bottom))

    def extended(self, log_y: Ends) -> "Placement":
        """Place the lowest remaining component, and all within a gap of it."""
        first, gap, top = log_y[:, :1], _gap(log_y), _top(log_y)
        remaining = first > self.reached
        lowest = smallest(jnp.where(remaining, log_y, jnp.inf))
        # Unless a gap comes first, they join the last group. Sharing one rescaling
        # keeps a group's ratios, however small its values are.
        last = smallest(self.each)
        target = jnp.minimum(self.level + gap, top - gap)
        rescaling = jnp.where(lowest[:1] - self.reached > gap, target - lowest, last)
        rescaling = jnp.maximum(jnp.minimum(rescaling, last), 0)
        highest = largest(jnp.where(first <= lowest[:1] + gap, log_y, -jnp.inf))
        return Placement(
            each=jnp.where(remaining, rescaling, self.each),
            reached=highest[:1],
            level=highest + rescaling,
        )

    def is_complete(self, log_y: Ends) -> Bool[Array, " lanes"]:
        return ~largest(largest((log_y[:, :1] > self.reached) & (self.each > 0)))

    def rescalings(self, log_y: Ends) -> Ends:
        return jnp.clip(_top(log_y) - log_y, 0, self.each)


def _top(log_y: Ends) -> float:
    return math.log(limits_of(log_y).negligible)


def _gap(log_y: Ends) -> float:
    limits = limits_of(log_y)
    room = math.log(limits.negligible / limits.underflow_bound)
    return max(room / len(log_y), limits.gap)


def rescalings(log_y: Ends) -> Ends:
    """The rescalings of the complete `Placement`."""
    return lax.while_loop(
        lambda placement: anywhere(~placement.is_complete(log_y)),
        lambda placement: placement.extended(log_y),
        Placement.at_start(log_y),
    ).rescalings(log_y)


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
