"""Small dense algebra on arrays that end in a lane axis."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._xla.blocks import even_parts
from .._xla.fusion import materialize
from .._xla.loops import repeat

_BLOCK_SIZE = 32
"""Up to this size, products are unrolled. Larger matrices are inverted in blocks."""

Square = Inexact[Array, "*stack size size lanes"]


def apply(matrix: Array, vector: Array) -> Array:
    """Each lane's `matrix[..., i, j] @ vector[..., j]`."""
    size = vector.shape[-2]
    if size > _BLOCK_SIZE:
        return (matrix * vector[..., None, :, :]).sum(axis=-2)
    terms = (matrix[..., j, :] * vector[..., j : j + 1, :] for j in range(size))
    return functools.reduce(operator.add, terms)


def invert(matrix: Square, skip_zero_pivots: bool = False) -> Square:
    """The inverse, by Gauss-Jordan elimination without pivoting.

    The matrices here are shifted Jacobians of kinetics, or positive definite.
    Without row exchanges the result does not depend on the components' units, and
    its structural zeros are exact, so that an empty compartment stays empty.

    With `skip_zero_pivots`, an unknown whose pivot is zero is left out with its
    equation: its row and its column of the result are zero.
    """
    if matrix.shape[-2] > _BLOCK_SIZE and not skip_zero_pivots:
        return _invert_by_blocks(matrix)
    return _eliminate(matrix, skip_zero_pivots)


def solve_by_columns(columns: Square, b: Array) -> Array:
    """Solve A x = b with one step of iterative refinement; `columns[j]` is A[:, j].

    This is for rarely taken paths. It runs slowly, but compiles quickly, and lets the
    enclosing loop remain a single kernel.
    """

    def times(columns: Square, x: Array) -> Array:
        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return total + term[0] * term[1], None

        return lax.scan(add, jnp.zeros_like(x), (columns, x))[0]

    inverse = _eliminate(columns)  # Transposed, like its input.

    def refine(_: Array, x: Array) -> Array:
        return x + times(inverse, b - times(columns, x))

    return lax.fori_loop(0, 2, refine, jnp.zeros_like(b))


def _eliminate(matrix: Square, skip_zero_pivots: bool = False) -> Square:
    size = matrix.shape[-2]
    rows = np.arange(size)[:, None, None]
    columns = np.arange(size)[:, None]

    def eliminate(k: Array, a: Square) -> Square:
        row = lax.dynamic_slice_in_dim(a, k, 1, axis=-3)
        column = lax.dynamic_slice_in_dim(a, k, 1, axis=-2)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, axis=-2)
        if skip_zero_pivots:
            pivot = jnp.where(pivot == 0, jnp.inf, pivot)
        reciprocal = 1 / pivot
        row = jnp.where(columns == k, 1, row) * reciprocal
        others = jnp.where(columns == k, 0, a) - column * row
        return materialize(jnp.where(rows == k, row, others))

    return repeat(size, eliminate, matrix)


def _invert_by_blocks(matrix: Square) -> Square:
    """Block Gauss-Jordan, after padding with the identity to whole blocks."""
    size = matrix.shape[-2]
    count, width = even_parts(size, _BLOCK_SIZE)
    extra = count * width - size
    index = jnp.arange(size + extra)
    identity = jnp.eye(size + extra, dtype=matrix.dtype)[..., None]
    padded = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 3) + [(0, extra)] * 2 + [(0, 0)])
    padded = jnp.where(index[:, None] < size, padded, identity)
    padded = jnp.where(index[:, None, None] < size, padded, identity)
    product = functools.partial(
        jnp.einsum, "...ijl,...jkl->...ikl", precision=lax.Precision.HIGHEST
    )

    def eliminate(block: Array, a: Square) -> Square:
        start = block * width
        inside = (index // width == block)[:, None]
        row = lax.dynamic_slice_in_dim(a, start, width, axis=-3)
        column = lax.dynamic_slice_in_dim(a, start, width, axis=-2)
        pivot = invert(lax.dynamic_slice_in_dim(row, start, width, axis=-2))
        unit = lax.dynamic_slice_in_dim(identity, start, width, axis=-3)
        row = product(pivot, jnp.where(inside, unit, row))
        a = jnp.where(inside, 0, a) - product(column, row)
        return lax.dynamic_update_slice_in_dim(a, row, start, axis=-3)

    inverse = lax.fori_loop(0, count, eliminate, padded)
    return inverse[..., :size, :size, :]
