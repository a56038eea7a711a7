"""A small constant matrix times the rows of an array, as a JAX primitive.

Written as multiply-adds, the product fuses with what reads it; a small `dot` does
not. Left to autodiff, though, its transpose is a sum of paddings that runs twenty
times slower. As a primitive, its transpose is the same product again.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array

from .fusion import materialize
from .primitive import define

_MAX_UNROLLED_SIZE = 16
"""A matrix with more rows or columns is faster as a `dot`."""

Entries = tuple[tuple[complex, ...], ...]


def matmul(matrix: np.ndarray, rows: Array) -> Array:
    """`matrix @ rows` along the first axis of `rows`; `matrix` may be a vector."""
    if matrix.ndim == 1:
        return matmul(matrix[None], rows)[0]
    if max(matrix.shape) > _MAX_UNROLLED_SIZE:
        matrix = matrix.astype(rows.dtype)
        return jnp.tensordot(matrix, rows, 1, precision=lax.Precision.HIGHEST)
    return _matmul_p.bind(rows, entries=tuple(map(tuple, matrix.tolist())), axis=0)


def _multiply_add(rows: Array, *, entries: Entries, axis: int) -> Array:
    shape = [-1 if k == axis else 1 for k in range(rows.ndim)]
    terms = (
        column.reshape(shape) * lax.slice_in_dim(rows, j, j + 1, axis=axis)
        for j, column in enumerate(np.array(entries, rows.dtype).T)
    )
    return functools.reduce(operator.add, terms)


def _result_type(rows: Any, *, entries: Entries, axis: int) -> Any:
    shape = *rows.shape[:axis], len(entries), *rows.shape[axis + 1 :]
    return rows.update(shape=shape, weak_type=False)


def _transpose(cotangent: Array, _: Any, *, entries: Entries, axis: int) -> list[Array]:
    transposed = tuple(zip(*entries, strict=True))
    return [_matmul_p.bind(materialize(cotangent), entries=transposed, axis=axis)]


def _batch(
    _: Any,
    operands: list[Array],
    axes: list[int | None],
    *,
    entries: Entries,
    axis: int,
) -> tuple[Array, int | None]:
    """Put the batch axis first, as usual, since mixed layouts do not vectorise."""
    (rows,), (mapped,) = operands, axes
    if mapped is None:
        return _matmul_p.bind(rows, entries=entries, axis=axis), None
    rows = jnp.moveaxis(rows, mapped, 0)
    return _matmul_p.bind(rows, entries=entries, axis=axis + 1), 0


_matmul_p = define("spidec_matmul", _multiply_add, _result_type)
ad.deflinear2(_matmul_p, _transpose)
batching.fancy_primitive_batchers[_matmul_p] = _batch
