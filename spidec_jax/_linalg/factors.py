"""Factorisation of σ I - J for a few complex shifts σ, for simplified Newton.

The size, pattern and device select a sparse LU, LAPACK's LU or a dense inverse. Each
keeps the structural zeros of the solution exact, so an empty compartment stays empty.
"""

import functools
import math
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_solve
from jaxtyping import Array, Bool, Complex, Float, Int

from .._xla.fusion import materialize
from .._xla.lanes import Mask, Vector, anywhere, largest
from .._xla.primitive import compiles_for_cpu
from . import sparse_lu
from .dense import apply, invert
from .sparse_plan import Plan, plan
from .sparsity import Compressed, Sparsity

_ALWAYS_SPARSE_PRODUCTS = 50_000
"""Up to this many multiplications, the sparse LU beats LAPACK for any pattern."""
_MAX_SPARSE_PRODUCTS = 500_000
"""Above this many multiplications, LAPACK is always used."""
_LAPACK_SPEEDUP = 30
"""LAPACK's LU takes as long as N³ / `_LAPACK_SPEEDUP` products of the sparse LU."""
_MAX_PIVOT_ERROR = 0.02
"""A pivot is invalid once cancellation makes its relative rounding error this large."""
_MIN_SCALE_EXPONENT = 0.33
"""Row scales differ by at most the smallest normal float to this power."""

Parts = tuple[Float[Array, "shifts size lanes"], Float[Array, "shifts size lanes"]]
"""Real and imaginary parts, kept separate since XLA vectorises only real arithmetic."""


class Factors(Protocol):
    """A factorisation of σ I - J for each shift σ and each lane."""

    @property
    def pivots_valid(self) -> Bool[Array, " lanes"]:
        """False where elimination cancelled a pivot down to rounding error."""
        ...

    def solve(self, b: Parts, transposed: bool) -> Parts: ...


def factorised(
    sparsity: Sparsity, jacobian: Compressed, shifts: np.ndarray, unit: Vector
) -> Factors:
    """Factorise σ I - `jacobian` for each σ in `shifts`.

    `unit` is the typical size of each unknown, or zero if unknown. It scales the rows
    for LAPACK's pivoting.
    """
    shifts = shifts.astype(np.result_type(jacobian.dtype, np.complex64))
    if compiles_for_cpu() and (steps := _plan_for(sparsity)) is not None:
        return _Sparse.of(sparsity, steps, jacobian, shifts)
    dense = sparsity.expanded(jacobian)
    identity = jnp.eye(len(dense), dtype=shifts.dtype)[..., None]
    matrix = identity * shifts[:, None, None, None] - dense
    return _Pivoted.of(matrix, unit) if compiles_for_cpu() else _Inverse.of(matrix)


def cost_in_iterations(sparsity: Sparsity) -> float:
    """The cost of a Jacobian and its factorisation, in Newton iterations.

    An iteration is one linear solve and f at the nodes.
    """
    size, entries = sparsity.size, sparsity.count
    factorise, solve = size**3 / _LAPACK_SPEEDUP, size**2
    if (steps := _plan_for(sparsity)) is not None:
        factorise, solve = steps.factorise.left.size, steps.solve.left.size
    # Costs are in products of the sparse LU. f counts one per nonzero of its Jacobian.
    return (factorise + sparsity.colours * entries / 4) / (solve + entries + 10 * size)


@functools.lru_cache(maxsize=16)
def _plan_for(sparsity: Sparsity) -> Plan | None:
    """The plan of a sparse LU, or None if LAPACK would be faster."""
    max_products = min(sparsity.size**3 / _LAPACK_SPEEDUP, _MAX_SPARSE_PRODUCTS)
    return plan(sparsity, max(max_products, _ALWAYS_SPARSE_PRODUCTS))


def _abs1(z: Array) -> Array:
    return jnp.abs(z.real) + jnp.abs(z.imag)


def _pivots_are_valid(growth: Array) -> Array:
    """`growth` is |entry before elimination| / |pivot|, for each shift and pivot."""
    cancelled = ~(growth < _MAX_PIVOT_ERROR / np.finfo(growth.dtype).eps)
    return ~cancelled.any(axis=(0, 1))


class Diagonal(NamedTuple):
    """`Factors` for a diagonal J with no positive entry."""

    inverse: Parts
    pivots_valid: Array

    @staticmethod
    def of(shifts: np.ndarray, diagonal: Vector) -> "Diagonal":
        real, imag = (
            x[:, None, None].astype(diagonal.dtype)
            for x in (np.real(shifts), np.imag(shifts))
        )
        real = jnp.asarray(real) - diagonal
        imag = jnp.asarray(imag)
        size = real + imag * (imag / real)
        return Diagonal((1 / size, -(imag / real) / size), jnp.ones(1, bool))

    def solve(self, b: Parts, transposed: bool) -> Parts:
        (p, q), (real, imag) = self.inverse, b
        return p * real - q * imag, p * imag + q * real


class _Sparse(eqx.Module):
    """A sparse LU, computed entry by entry from a `Plan`. It suits only a CPU."""

    entries: sparse_lu.Entries
    pivots_valid: Array
    sparsity: Sparsity = eqx.field(static=True)

    @staticmethod
    def of(
        sparsity: Sparsity, steps: Plan, jacobian: Compressed, shifts: np.ndarray
    ) -> "_Sparse":
        if jacobian.shape[-1] == 1 and len(shifts) == 3:
            # With four shifts an entry fills whole SIMD vectors, so a load of a newly
            # stored entry does not stall.
            shifts = shifts[[0, 1, 2, 2]]
        size, colour = sparsity.size, sparsity.colour[steps.column]
        present = sparsity.columns[colour, steps.row] == steps.column
        place = np.pad(colour * size + steps.row, (2, 0)).astype(np.uint32)
        values = jacobian.reshape(-1, 1, jacobian.shape[-1])
        values = values.at[place].get(mode="promise_in_bounds")
        values = jnp.where(np.pad(present, (2, 0))[:, None, None], values, 0)
        index = lax.broadcasted_iota(jnp.int32, (len(place), 1, 1), 0)
        diagonal = jnp.where(index < 2, index, shifts[:, None] * (index < 2 + size))
        matrix = diagonal.astype(shifts.dtype) - values
        entries = sparse_lu.factorise(steps, matrix)
        growth = _abs1(matrix[2 : 2 + size]) * _abs1(entries[2 : 2 + size])
        return _Sparse(entries, _pivots_are_valid(growth), sparsity)

    def solve(self, b: Parts, transposed: bool) -> Parts:
        steps = _plan_for(self.sparsity)
        assert steps is not None
        table = steps.solve_transposed if transposed else steps.solve
        z, padding = lax.complex(*b), self.entries.shape[1] - len(b[0])
        z = jnp.pad(z.swapaxes(0, 1), ((0, 0), (0, padding), (0, 0)))
        x = sparse_lu.substitute(table, self.entries, z).swapaxes(0, 1)[: len(b[0])]
        return x.real, x.imag


class _Inverse(NamedTuple):
    """The inverse by Gauss-Jordan: a few wide kernels, all of which a TPU supports."""

    inverse: Complex[Array, "shifts size size lanes"]
    pivots_valid: Array

    @staticmethod
    def of(matrix: Array) -> "_Inverse":
        inverse = invert(matrix)
        growth = _abs1(jnp.diagonal(matrix * inverse, axis1=1, axis2=2))
        return _Inverse(inverse, _pivots_are_valid(growth.swapaxes(1, 2)))

    def solve(self, b: Parts, transposed: bool) -> Parts:
        inverse = self.inverse.swapaxes(1, 2) if transposed else self.inverse
        (real, imag), p, q = map(materialize, b), inverse.real, inverse.imag
        real, imag = apply(p, real) - apply(q, imag), apply(p, imag) + apply(q, real)
        return materialize(real), materialize(imag)


class _Pivoted(NamedTuple):
    """LAPACK's LU with partial pivoting.

    Row exchanges would spread rounding error into the small unknowns. So each row is
    scaled by its own unknown, and structural zeros of the solution are reset to zero.
    """

    lu: Complex[Array, "lanes shifts size size"]
    pivots: Int[Array, "lanes shifts size"]
    scale: Vector
    pattern: Bool[Array, "size size lanes"]
    pivots_valid: Array

    @staticmethod
    def of(matrix: Array, unit: Vector) -> "_Pivoted":
        min_share = math.pow(np.finfo(unit.dtype).tiny, _MIN_SCALE_EXPONENT)
        share = jnp.where(unit > 0, unit / largest(unit), 1)
        scale = 1 / jnp.maximum(share, min_share)
        scaled = jnp.moveaxis(matrix * scale[:, None], -1, 0)
        lu, pivots, order = lax.linalg.lu(scaled)
        before = jnp.take_along_axis(scaled, order[..., None, :], axis=-2)[..., 0, :]
        growth = _abs1(before) / _abs1(jnp.diagonal(lu, axis1=-2, axis2=-1))
        return _Pivoted(
            lu=lu,
            pivots=pivots,
            scale=scale,
            pattern=matrix[0] != 0,
            pivots_valid=_pivots_are_valid(jnp.moveaxis(growth, 0, -1)),
        )

    def solve(self, b: Parts, transposed: bool) -> Parts:
        z = lax.complex(*b)
        scaled = jnp.moveaxis(z if transposed else z * self.scale, -1, 0)
        x = lu_solve((self.lu, self.pivots), scaled[..., None], int(transposed))
        x = jnp.moveaxis(x[..., 0], 0, -1)
        pattern = self.pattern.swapaxes(0, 1) if transposed else self.pattern
        reached = _reachable(pattern, largest(z != 0))
        x = jnp.where(reached, x * self.scale if transposed else x, 0)
        return x.real, x.imag


def _reachable(pattern: Array, seeds: Mask) -> Mask:
    """The unknowns that depend on `seeds` through any path in `pattern`."""

    def spread(carry: tuple[Mask, Array]) -> tuple[Mask, Array]:
        new = (pattern & carry[0]).any(axis=1) | carry[0]
        return new, anywhere(new != carry[0])

    return lax.while_loop(lambda c: c[1], spread, (seeds, anywhere(~seeds)))[0]
