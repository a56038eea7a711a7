"""Division and the logarithm, with derivatives that stay finite however small y is.

The usual rules square y, which halves the range for each order of derivative.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._xla.settings import solver_settings


@jax.custom_jvp
def ratio(x: Array, y: Array) -> Array:
    return x * (1 / y)


@ratio.defjvp
@solver_settings()
def _(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    value = ratio(*primals)
    return value, (tangents[0] - value * tangents[1]) * inverse(primals[1])


def quotient(x: Array, y: Array) -> Array:
    """`ratio`, rounded as one division is: exactly 1 where x equals y."""
    unit = lax.stop_gradient(y)
    return ratio(x / unit, y / unit)


def inverse(y: Array) -> Array:
    return ratio(jnp.ones_like(y), y)


@jax.custom_jvp
def log(y: Array) -> Array:
    return jnp.log(y)


@log.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(*primals), tangents[0] * inverse(*primals)
