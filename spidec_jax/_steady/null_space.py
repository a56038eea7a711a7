"""Rank-revealing Gauss-Jordan elimination, with an error bound for each entry.

It gives the left null space of a singular or rectangular matrix, and a generalised
inverse. `_linalg/dense.py` cannot: it neither pivots nor decides a rank. An SVD or a
pivoted QR decides the rank by a norm, which depends on the components' units, takes a
slow reaction beside a fast one for zero, and fills in exact zeros.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.precision import limits_of

_ROUNDINGS = 32
"""An entry that should be zero can collect this many roundings, times sqrt(rows). Too
many only put a very slow mode in the null space, where `has_drift` tests it."""


class Elimination(NamedTuple):
    dependent: Bool[Array, " rows"]
    """The rows that are linear combinations of the others."""
    null: Float[Array, "rows rows"]
    """In each dependent row, a left null vector that is 1 at that row and 0 at the
    other dependent ones. The remaining rows are zero."""
    inverse: Float[Array, "columns rows"]
    """A generalised inverse: it solves any system that is consistent."""


def product(a: Array, b: Array) -> Array:
    """`a @ b` in full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision="highest")


def rank_tolerance(x: Array) -> float:
    """In eliminating `x`, an entry below this fraction of its terms counts as zero."""
    return _ROUNDINGS * math.sqrt(len(x)) * limits_of(x).eps


def eliminate(matrix: Array, terms: Array, scale: Array | None = None) -> Elimination:
    """Eliminate with complete pivoting, until all that is left is rounding error.

    `terms` is each entry's rounding error over eps, and is updated as a running bound.
    Pivots are chosen by size, after the rows have been divided by `scale`.
    """
    (rows, columns), tolerance = matrix.shape, rank_tolerance(matrix)
    scale = terms.max(axis=1) if scale is None else scale
    scale = lax.stop_gradient(jnp.where(scale > 0, scale, 1))[:, None]
    row_index, column_index = jnp.arange(rows), jnp.arange(columns)

    def pivot(_: Array, carry: tuple) -> tuple:
        augmented, terms, pivot_column, used = carry
        size = jnp.abs(lax.stop_gradient(augmented[:, :columns]))
        usable = (pivot_column < 0)[:, None] & ~used & (size > tolerance * terms)
        i, j = jnp.divmod(jnp.where(usable, size, -1).argmax(), columns)
        found = usable[i, j]
        is_pivot_row = (row_index == i) & found
        divisor = jnp.where(found, augmented[i, j], 1)
        row, column = augmented[i] / divisor, jnp.where(found, augmented[:, j], 0)
        across, down = (jnp.abs(lax.stop_gradient(x)) for x in (row[:columns], column))
        row_terms = jnp.maximum(terms[i], terms[i, j] * across)
        row_terms /= jnp.where(found, size[i, j], 1)
        added = jnp.maximum(down[:, None] * row_terms, terms[:, j, None] * across)
        return (
            jnp.where(is_pivot_row[:, None], row, augmented - column[:, None] * row),
            jnp.where(found, jnp.maximum(terms, added), terms),
            jnp.where(is_pivot_row, j.astype(jnp.int32), pivot_column),
            used | ((column_index == j) & found),
        )

    start = (
        jnp.concatenate([matrix / scale, jnp.eye(rows, dtype=matrix.dtype)], axis=1),
        lax.stop_gradient(terms) / scale,
        jnp.full(rows, -1, jnp.int32),
        jnp.zeros(columns, bool),
    )
    augmented, _, pivot_column, _ = lax.fori_loop(0, min(rows, columns), pivot, start)
    dependent, weights = pivot_column < 0, augmented[:, columns:]
    permutation = (column_index[:, None] == pivot_column).astype(matrix.dtype)
    return Elimination(
        dependent,
        jnp.where(dependent[:, None], weights * scale / scale.T, 0),
        product(permutation, weights) / scale.T,
    )
