"""Running the plan of a sparse LU factorisation: a loop that is quick to compile."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from .._xla.rows import with_row
from .sparse_plan import ZERO, Plan, Table

Entries = Complex[Array, "entries stack lanes"]


def factorise(plan: Plan, entries: Entries) -> Entries:
    """L, U and the pivots' reciprocals, in the places of the matrix's own entries."""
    return _run(plan.factorise, None, entries)


def substitute(table: Table, factors: Entries, b: Entries) -> Entries:
    return _run(table, factors, b)


def _run(table: Table, factors: Entries | None, x: Entries) -> Entries:
    def row(rows: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, k, 0, False, allow_negative_indices=False)

    def finish(carry: tuple[Array, Entries]) -> tuple[Array, Entries]:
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
    return lax.while_loop(lambda c: c[0] < count, finish, (jnp.uint32(0), x))[1]


def _reciprocal(z: Array) -> Array:
    """Without the branches of XLA's division, and without squaring a large number."""
    unit = 1 / (jnp.abs(z.real) + jnp.abs(z.imag))
    real, imag = z.real * unit, z.imag * unit
    size = unit / (real * real + imag * imag)
    return lax.complex(real * size, -imag * size)
