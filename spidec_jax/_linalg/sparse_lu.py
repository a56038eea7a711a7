"""Sparse LU and its solves, as one loop over a `Table`, which compiles quickly."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from .._xla.rows import with_row
from .sparse_plan import ZERO, Plan, Table

Entries = Complex[Array, "entries stack lanes"]


def factorise(plan: Plan, entries: Entries) -> Entries:
    """Overwrite the matrix `entries` with L, U and the reciprocals of the pivots."""
    return _run(plan.factorise, None, entries)


def substitute(table: Table, factors: Entries, b: Entries) -> Entries:
    """Solve for `b` by the forward and back substitution in `table`."""
    return _run(table, factors, b)


def _run(table: Table, factors: Entries | None, x: Entries) -> Entries:
    """Apply each row of `table` to `x`. Without `factors`, factorise `x` in place."""

    def row(rows: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, k, 0, False, allow_negative_indices=False)

    def apply_row(carry: tuple[Array, Entries]) -> tuple[Array, Entries]:
        k, x = carry
        a = x if factors is None else factors
        target, factor = (row(jnp.asarray(column), k) for column in table[:2])
        value = row(x, target)
        for pair in zip(table.left, table.right, strict=True):
            left, right = (row(jnp.asarray(column), k) for column in pair)
            value -= row(a, left) * row(x, right)
        new = value * row(a, factor)
        if factors is None:
            new = lax.cond(factor == ZERO, lambda: _reciprocal(value), lambda: new)
        return k + np.uint32(1), with_row(x, target, lax.optimization_barrier(new))

    count = len(table.target)
    return lax.while_loop(lambda c: c[0] < count, apply_row, (jnp.uint32(0), x))[1]


def _reciprocal(z: Array) -> Array:
    """Complex 1 / z, without the branches of XLA's division or overflow in |z|²."""
    unit = 1 / (jnp.abs(z.real) + jnp.abs(z.imag))
    real, imag = z.real * unit, z.imag * unit
    size = unit / (real * real + imag * imag)
    return lax.complex(real * size, -imag * size)
