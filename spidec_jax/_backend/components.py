"""Splitting a small state into its components and back, in forms that XLA fuses."""

import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array

from .lanes import Lanes, Vector
from .primitive import define


def stack(rows: list[Array]) -> Array:
    """`jnp.stack` by selection, which XLA vectorises; for a few rows."""
    index = lax.broadcasted_iota(jnp.int32, (len(rows), 1), 0)
    stacked = rows[0][None]
    for position, row in enumerate(rows[1:], 1):
        stacked = jnp.where(index == position, row, stacked)
    return stacked


def unstack(x: Vector) -> list[Lanes]:
    """`list(x)`, whose transpose is a selection too, and not a padding."""
    return [_row_p.bind(x, index=index, size=len(x)) for index in range(len(x))]


def _row(x: Array, *, index: int, size: int) -> Array:
    return lax.index_in_dim(x, index, x.ndim - 2, keepdims=False)


def _place_row(row: Array, _: object, *, index: int, size: int) -> list[Array]:
    here = lax.broadcasted_iota(jnp.int32, (size, 1), 0) == index
    return [jnp.where(here, row[..., None, :], 0)]


_row_p = define(
    "spidec_row", _row, lambda x, **_: x.update(shape=(*x.shape[:-2], x.shape[-1]))
)
ad.deflinear2(_row_p, _place_row)
batching.primitive_batchers[_row_p] = lambda xs, axes, **where: (
    _row_p.bind(jnp.moveaxis(xs[0], axes[0], 0), **where),
    0,
)
