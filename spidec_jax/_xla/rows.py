"""Replacing one row of an array in place, as a JAX primitive.

Under `vmap`, JAX's own update becomes a scatter, which runs several times slower.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array

from .primitive import define


def with_row(rows: Array, index: Array, row: Array) -> Array:
    """`rows`, with `row` at `index`. `index` must not be batched by `vmap`."""
    return _with_row_p.bind(rows, jnp.broadcast_to(row, rows.shape[1:]), index, axis=0)


def _update(rows: Array, row: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, axis)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], axis: int) -> tuple:
    changes = *map(ad.instantiate_zeros, tangents[:2]), operands[2]
    return tuple(_with_row_p.bind(*x, axis=axis) for x in (operands, changes))


def _transpose(cotangent: Any, rows: Any, row: Any, index: Array, axis: int) -> list:
    cotangent = ad.instantiate_zeros(cotangent)
    to_row = lax.dynamic_index_in_dim(cotangent, index, axis, keepdims=False)
    to_rows = _with_row_p.bind(cotangent, jnp.zeros_like(to_row), index, axis=axis)
    pairs = (rows, to_rows), (row, to_row)
    return [*(to if ad.is_undefined_primal(x) else None for x, to in pairs), None]


def _batch(
    batch: Any, operands: Sequence[Array], axes: Sequence[int | None], axis: int
) -> tuple[Array, int | None]:
    assert axes[2] is None
    if axes[0] is None and axes[1] is None:
        return _with_row_p.bind(*operands, axis=axis), None
    rows, row = (
        lax.broadcast(x, (batch.size,))
        if mapped is None
        else jnp.moveaxis(x, mapped, 0)
        for x, mapped in zip(operands[:2], axes, strict=False)
    )
    return _with_row_p.bind(rows, row, operands[2], axis=axis + 1), 0


_with_row_p = define("spidec_with_row", _update, lambda rows, *_, axis: rows)
ad.primitive_jvps[_with_row_p] = _jvp
ad.primitive_transposes[_with_row_p] = _transpose
batching.fancy_primitive_batchers[_with_row_p] = _batch
