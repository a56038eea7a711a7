"""Factors of σ I - J for a few complex σ, in the form that suits the size and device.

Each form keeps a structural zero of the solution exact, so that an empty compartment
stays empty.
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

_FEW_PRODUCTS, _MANY_PRODUCTS, _LAPACK_LEAD = 50_000, 500_000, 30
"""A planned elimination is the quicker up to the first count, whatever the pattern. Up
to the second, it is if it spares all but one in so many of the size cubed."""
_PIVOT_NOISE = 0.02
"""A pivot is lost once this share of it is the rounding of what cancelled in it."""
_LEAST_UNIT = 0.33
"""Rows are scaled by no more than this power of the range of a float."""

Parts = tuple[Float[Array, "shifts size lanes"], Float[Array, "shifts size lanes"]]
"""Real and imaginary. XLA vectorises only real arithmetic."""


class Factors(Protocol):
    @property
    def sound(self) -> Bool[Array, " lanes"]:
        """Not if elimination cancelled a pivot down to rounding."""
        ...

    def solve(self, b: Parts, transposed: bool) -> Parts: ...


def factorised(
    sparsity: Sparsity, jacobian: Compressed, shifts: np.ndarray, unit: Vector
) -> Factors:
    """`unit` is about the size of each unknown, or zero if that is not known."""
    shifts = shifts.astype(np.result_type(jacobian.dtype, np.complex64))
    if compiles_for_cpu() and (steps := _plan_for(sparsity)) is not None:
        return _Sparse.of(sparsity, steps, jacobian, shifts)
    dense = sparsity.expanded(jacobian)
    identity = jnp.eye(len(dense), dtype=shifts.dtype)[..., None]
    matrix = identity * shifts[:, None, None, None] - dense
    return _Pivoted.of(matrix, unit) if compiles_for_cpu() else _Inverse.of(matrix)


def cost_in_iterations(sparsity: Sparsity) -> float:
    """That of a Jacobian and its factors, over that of a solve and f at the nodes."""
    size, entries = sparsity.size, sparsity.count
    factorise, solve = size**3 / _LAPACK_LEAD, size**2
    if (steps := _plan_for(sparsity)) is not None:
        factorise, solve = steps.factorise.left.size, steps.solve.left.size
    # The unit is a product in a plan. f counts as one for each entry of its Jacobian.
    return (factorise + sparsity.colours * entries / 4) / (solve + entries + 10 * size)


@functools.lru_cache(maxsize=16)
def _plan_for(sparsity: Sparsity) -> Plan | None:
    most = min(sparsity.size**3 / _LAPACK_LEAD, _MANY_PRODUCTS)
    return plan(sparsity, max(most, _FEW_PRODUCTS))


def _size(z: Array) -> Array:
    return jnp.abs(z.real) + jnp.abs(z.imag)


def _is_sound(growth: Array) -> Array:
    """From how much larger than each pivot the entry was that it came from."""
    lost = ~(growth < _PIVOT_NOISE / np.finfo(growth.dtype).eps)
    return ~lost.any(axis=(0, 1))


class Diagonal(NamedTuple):
    """Where J is diagonal and not positive."""

    inverse: Parts
    sound: Array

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
    """By a plan, one entry after another. That suits only a CPU."""

    entries: sparse_lu.Entries
    sound: Array
    sparsity: Sparsity = eqx.field(static=True)

    @staticmethod
    def of(
        sparsity: Sparsity, steps: Plan, jacobian: Compressed, shifts: np.ndarray
    ) -> "_Sparse":
        if jacobian.shape[-1] == 1 and len(shifts) == 3:
            # An entry is then copied in whole vectors, and read back without a stall.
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
        growth = _size(matrix[2 : 2 + size]) * _size(entries[2 : 2 + size])
        return _Sparse(entries, _is_sound(growth), sparsity)

    def solve(self, b: Parts, transposed: bool) -> Parts:
        steps = _plan_for(self.sparsity)
        assert steps is not None
        table = steps.solve_transposed if transposed else steps.solve
        z, spare = lax.complex(*b), self.entries.shape[1] - len(b[0])
        z = jnp.pad(z.swapaxes(0, 1), ((0, 0), (0, spare), (0, 0)))
        x = sparse_lu.substitute(table, self.entries, z).swapaxes(0, 1)[: len(b[0])]
        return x.real, x.imag


class _Inverse(NamedTuple):
    """By Gauss-Jordan: few kernels, each of them wide, and nothing that a TPU lacks."""

    inverse: Complex[Array, "shifts size size lanes"]
    sound: Array

    @staticmethod
    def of(matrix: Array) -> "_Inverse":
        inverse = invert(matrix)
        growth = _size(jnp.diagonal(matrix * inverse, axis1=1, axis2=2))
        return _Inverse(inverse, _is_sound(growth.swapaxes(1, 2)))

    def solve(self, b: Parts, transposed: bool) -> Parts:
        inverse = self.inverse.swapaxes(1, 2) if transposed else self.inverse
        (real, imag), p, q = map(materialize, b), inverse.real, inverse.imag
        real, imag = apply(p, real) - apply(q, imag), apply(p, imag) + apply(q, real)
        return materialize(real), materialize(imag)


class _Pivoted(NamedTuple):
    """By LAPACK. Its row exchanges would spread rounding into the small unknowns.

    So each row is scaled to its own unknown, and what nothing reaches is set to zero.
    """

    lu: Complex[Array, "lanes shifts size size"]
    pivots: Int[Array, "lanes shifts size"]
    scale: Vector
    links: Bool[Array, "size size lanes"]
    sound: Array

    @staticmethod
    def of(matrix: Array, unit: Vector) -> "_Pivoted":
        least = math.pow(np.finfo(unit.dtype).tiny, _LEAST_UNIT)
        share = jnp.where(unit > 0, unit / largest(unit), 1)
        scale = 1 / jnp.maximum(share, least)
        scaled = jnp.moveaxis(matrix * scale[:, None], -1, 0)
        lu, pivots, order = lax.linalg.lu(scaled)
        before = jnp.take_along_axis(scaled, order[..., None, :], axis=-2)[..., 0, :]
        growth = _size(before) / _size(jnp.diagonal(lu, axis1=-2, axis2=-1))
        return _Pivoted(
            lu, pivots, scale, matrix[0] != 0, _is_sound(jnp.moveaxis(growth, 0, -1))
        )

    def solve(self, b: Parts, transposed: bool) -> Parts:
        z = lax.complex(*b)
        scaled = jnp.moveaxis(z if transposed else z * self.scale, -1, 0)
        x = lu_solve((self.lu, self.pivots), scaled[..., None], int(transposed))
        x = jnp.moveaxis(x[..., 0], 0, -1)
        links = self.links.swapaxes(0, 1) if transposed else self.links
        reached = _reached(links, largest(z != 0))
        x = jnp.where(reached, x * self.scale if transposed else x, 0)
        return x.real, x.imag


def _reached(links: Array, seeds: Mask) -> Mask:
    def spread(carry: tuple[Mask, Array]) -> tuple[Mask, Array]:
        new = (links & carry[0]).any(axis=1) | carry[0]
        return new, anywhere(new != carry[0])

    return lax.while_loop(lambda c: c[1], spread, (seeds, anywhere(~seeds)))[0]
