"""Whether the modes of a matrix decay, from matrix products alone.

A TPU has no eigenvalue routine, and a GPU calls the host for one. So M exp(M T), the
rate of x' = M x after a long time T, is computed by squaring. A mode λ leaves a rate of
|λ| exp(T Re λ), which is small only if it decays or is too slow to resolve. Products
keep exact zeros, and do not depend on the components' units.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.precision import limits_of
from .null_space import product

_FIRST_TIME_POWER = 0.25
"""Squaring starts at this power of eps times the fastest time scale. The error of two
Taylor terms there then takes until T to show."""
_LAST_TIME_POWER = -0.75
"""T is this power of eps times the fastest time scale. At a power of -1, the rounding
of M would have time to grow."""
_MAX_RATE_POWER = 0.4
"""A rate at T below this power of eps times the fastest one counts as none."""


def modes_decay(matrix: Float[Array, "size size"]) -> Bool[Array, ""]:
    """Does each mode decay, but for those that are far slower than the fastest?"""
    limits, fastest = limits_of(matrix), _fastest_rate(matrix)
    cap = math.sqrt(limits.ceiling / len(matrix))

    def capped(x: Array) -> Array:
        """An overflow would spread, as inf * 0, to the modes that decay."""
        return jnp.clip(x, -cap, cap)

    def doubled(_: Array, change: Array) -> Array:
        """exp(M t) - I at twice t. Without the I, a slow mode keeps its digits."""
        return capped(2 * change + product(change, change))

    matrix = capped(matrix / jnp.where(fastest > 0, fastest, 1))
    first = limits.eps**_FIRST_TIME_POWER * matrix
    change = capped(first + product(first, first) / 2)
    doublings = (_LAST_TIME_POWER - _FIRST_TIME_POWER) * math.log2(limits.eps)
    change = lax.fori_loop(0, round(doublings), doubled, change)
    return _fastest_rate(matrix + product(matrix, change)) < limits.eps**_MAX_RATE_POWER


def _fastest_rate(matrix: Array) -> Array:
    """About the largest |λ|, from the cycles of one or two entries. Those bound every
    mode of a stable matrix, by the traces of M and M²."""
    roots = jnp.sqrt(jnp.abs(matrix))
    return (roots * roots.T).max()
