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
from jax.interpreters import ad
from jaxtyping import Array

from .fusion import materialize
from .primitive import define, map_along

_MOST_TERMS = 16
"""A larger matrix is quicker as a `dot`."""

Entries = tuple[tuple[complex, ...], ...]


def matmul(matrix: np.ndarray, rows: Array) -> Array:
    """`matrix @ rows` along the first axis of `rows`; `matrix` may be a vector."""
    if matrix.ndim == 1:
        return matmul(matrix[None], rows)[0]
    if max(matrix.shape) > _MOST_TERMS:
        matrix = matrix.astype(rows.dtype)
        return jnp.tensordot(matrix, rows, 1, precision=lax.Precision.HIGHEST)
    return _matmul_p.bind(rows, entries=tuple(map(tuple, matrix.tolist())))


def _multiply_add(rows: Array, *, entries: Entries) -> Array:
    columns = np.array(entries, rows.dtype).T.reshape(
        len(rows), -1, *[1] * (rows.ndim - 1)
    )
    terms = (
        column * lax.slice_in_dim(rows, j, j + 1) for j, column in enumerate(columns)
    )
    return functools.reduce(operator.add, terms)


def _transpose(cotangent: Array, _: Any, *, entries: Entries) -> list[Array]:
    return [
        _matmul_p.bind(
            materialize(cotangent), entries=tuple(zip(*entries, strict=True))
        )
    ]


_matmul_p = define(
    "spidec_matmul",
    _multiply_add,
    lambda rows, entries: rows.update(
        shape=(len(entries), *rows.shape[1:]), weak_type=False
    ),
)
ad.deflinear2(_matmul_p, _transpose)
map_along(_matmul_p, 1)
