"""The two coordinates in which a component is stepped.

A step moves a component by an *increment*. In log y it multiplies y by exp(increment),
and in y it adds the increment. The mask `linear` marks the components stepped in y.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.precision import limits_of
from .._xla.exp import SMALL_EXP_BOUND, bounded_exp, small_exp
from .._xla.fusion import materialize
from .._xla.lanes import LARGE, Mask, Vector, anywhere, largest
from .._xla.settings import solver_settings
from .point import add_linear, clip
from .quotients import inverse, ratio


@jax.custom_jvp
@solver_settings()
def apply_increment(
    y: Vector, increment: Array, linear: Mask, signed: Mask | None
) -> Array:
    """y moved by `increment`, for f to read. In log y it is clipped into range."""
    limits = limits_of(increment)

    def in_general() -> Array:
        bound = limits.max_exponent
        grown = y * bounded_exp(clip(increment, -bound, bound))
        grown = clip(grown, limits.floor, limits.ceiling)
        return jnp.where(linear, add_linear(y, increment, signed), grown)

    if y.shape[-2] <= LARGE:
        return in_general()
    # A large state mostly takes small increments, all in log y. `small_exp` then gives
    # the same result for half the work.
    far = largest(
        jnp.abs(increment).reshape(-1, *increment.shape[-2:]) > SMALL_EXP_BOUND
    )
    return lax.cond(
        anywhere(far | linear), in_general, lambda: y * small_exp(increment)
    )


@apply_increment.defjvp
@solver_settings()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The clips are safety nets, so they get no derivative of their own. That spares
    # reverse mode a mask for each of them.
    (y, increment, linear, signed), (dy, d_increment, *_) = primals, tangents
    value = materialize(apply_increment(*primals))
    change = d_increment + dy * inverse(jnp.where(linear, 1, y))
    # A depleted component does get a zero derivative: a term such as sqrt(y) has a huge
    # slope at the tiny remainder that `add_linear` leaves.
    depleted = (y > 0) & (y + increment < 0) & (signed is None or ~signed)
    return value, jnp.where(linear, ~depleted, value) * change


def rate_in_coordinates(
    value: Array, y: Array, linear: Mask, per_capita: bool
) -> Array:
    """The time derivative in y or in log y, from the model's `value` at `y`."""
    if per_capita:
        return value * jnp.where(linear, y, 1)
    return ratio(value, jnp.where(linear, 1, y))
