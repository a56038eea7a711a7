"""A constant sparse matrix times the rows of an array, as a JAX primitive.

It runs as gathers. Left to autodiff, its transpose would be a scatter, which is several
times slower. As a primitive, its transpose is the same product again.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .fusion import materialize
from .primitive import define, map_along

_WIDTHS = 1, 2, 3, 4, 6, 8
"""The candidates for the number of terms that one pass adds up per piece of a row."""
_PASS_COST = 200
"""The cost of an extra pass in units of one term, since it must be compiled too."""


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A matrix in coordinate form, sorted by row. A row's terms are added in order."""

    shape: tuple[int, int]
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @staticmethod
    def selecting(columns: np.ndarray, size: int) -> "SparseMatrix":
        """The matrix that picks these `columns` from a vector of length `size`."""
        rows = np.arange(len(columns))
        return SparseMatrix((len(rows), size), rows, columns, np.ones(len(rows)))

    @functools.cached_property
    def transposed(self) -> "SparseMatrix":
        order = np.argsort(self.column, kind="stable")
        entries = (x[order] for x in (self.column, self.row, self.value))
        return SparseMatrix((self.shape[1], self.shape[0]), *entries)

    @property
    def absolute(self) -> "SparseMatrix":
        return SparseMatrix(self.shape, self.row, self.column, np.abs(self.value))

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.row, minlength=self.shape[0])

    def __repr__(self) -> str:
        return f"SparseMatrix{self.shape}"


def sparse_product(matrix: SparseMatrix, rows: Array) -> Array:
    """`matrix @ rows`, along the first axis of `rows`."""
    return _sparse_product_p.bind(rows, matrix=matrix)


def _pieces(counts: np.ndarray, width: int) -> np.ndarray:
    return np.maximum(-(-counts // width), 1)


def _cheapest(counts: np.ndarray) -> tuple[int, int]:
    """The least cost of summing rows of `counts` terms, and the first pass's width."""

    def cost(width: int) -> int:
        pieces = _pieces(counts, width)
        rest = _PASS_COST + _cheapest(pieces)[0] if pieces.max() > 1 else 0
        return int(pieces.sum()) * (width + 1) + rest

    min_width = min(counts.max(), 3)
    return min((cost(width), width) for width in _WIDTHS if width >= min_width)


def _gathered(rows: Array, *, matrix: SparseMatrix) -> Array:
    """The product by gathers. A later pass sums the pieces of each long row."""
    counts = matrix.counts
    width = _cheapest(counts)[1]
    pieces = _pieces(counts, width)
    place = np.arange(len(matrix.row)) - (counts.cumsum() - counts)[matrix.row]
    at = place % width, (pieces.cumsum() - pieces)[matrix.row] + place // width
    columns, values = (np.zeros((width, pieces.sum()), x) for x in ("u4", rows.dtype))
    columns[at], values[at] = matrix.column, matrix.value

    def term(column: np.ndarray, value: np.ndarray) -> Array:
        x = jnp.asarray(rows).at[column].get(mode="promise_in_bounds")
        value = value.reshape(-1, *[1] * (rows.ndim - 1))
        if not value.all():  # Mask, since 0 * x is NaN if x is infinite.
            x = jnp.where(value != 0, x, 0)
        return x if np.isin(value, (0, 1)).all() else x * value

    sums = functools.reduce(operator.add, map(term, columns, values))
    if pieces.max() == 1:
        return sums
    row = np.repeat(np.arange(len(pieces)), pieces)
    rest = (len(pieces), len(row)), row, np.arange(len(row)), np.ones(len(row))
    return _gathered(materialize(sums), matrix=SparseMatrix(*rest))


def _result_type(rows: ShapedArray, *, matrix: SparseMatrix) -> ShapedArray:
    spec = PartitionSpec(None, *rows.sharding.spec[1:])
    shape, sharding = (
        (matrix.shape[0], *rows.shape[1:]),
        rows.sharding.update(spec=spec),
    )
    return rows.update(shape=shape, sharding=sharding, weak_type=False)


def _transpose(cotangent: Array, _: Any, *, matrix: SparseMatrix) -> list[Array]:
    return [sparse_product(matrix.transposed, materialize(cotangent))]


_sparse_product_p = define("spidec_sparse_product", _gathered, _result_type)
ad.deflinear2(_sparse_product_p, _transpose)
map_along(_sparse_product_p, 1)
