"""Approximate solvers for Newton's linear system, (A⁻¹ ⊗ I - I ⊗ J) x = d.

A is the quadrature matrix, J is h times a Jacobian at one node, and d is a defect
in the rates at all the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Stages, Vector
from .._backend.linalg import apply_in_modes, invert
from .._backend.matmul import matmul
from .._model.precision import finite_or_zero, limits_of
from .quadrature import Quadrature

_PIVOT_NOISE = 0.02
"""A pivot is lost once this share of it is the rounding of what cancelled in it."""


class Local(NamedTuple):
    """The model at one node."""

    rate: Callable[[Vector], Vector]
    """A function of the increment, whose Jacobian at `at` is J."""
    at: Vector
    unit: Vector
    """An increment that changes each component by about its own size."""
    precondition: Callable[[float, Vector], Vector] | None
    """(shift, v) to an approximation of (I - shift J)⁻¹ v."""


class NewtonSystem(Protocol):
    def prepare(self, local: Local) -> Array | None: ...
    def solve(self, local: Local, prepared: Array | None, d: Stages) -> Stages: ...
    def solve_transposed(
        self, local: Local, prepared: Array | None, x: Stages
    ) -> Stages: ...


def _transpose(linear: Callable[[Stages], Stages]) -> Callable[[Stages], Stages]:
    return lambda x: jax.linear_transpose(linear, x)(x)[0]


@dataclass(frozen=True)
class Dense:
    """Diagonalising A leaves one N × N matrix for each conjugate pair of nodes."""

    rule: Quadrature

    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(self.rule.matrix[:, 1:])
        keep = np.imag(values) >= 0
        twice = np.where(np.imag(values) > 0, 2, 1)
        return values[keep], np.linalg.inv(vectors)[keep], (vectors * twice)[:, keep]

    def prepare(self, local: Local) -> Array:
        at = local.at
        identity = jnp.eye(len(at), dtype=at.dtype)[..., None]

        def column(direction: Vector) -> Vector:
            return jax.jvp(local.rate, (at,), (jnp.broadcast_to(direction, at.shape),))[
                1
            ]

        jacobian = materialize(jax.vmap(column, out_axes=1)(identity))
        # An infinite slope, as of sqrt(y) at zero, would only freeze the iteration.
        jacobian = _complex(finite_or_zero(jacobian))
        shifts = (1 / self._modes()[0]).astype(jacobian.dtype)[:, None, None, None]
        matrix = _complex(identity) * shifts - jacobian
        inverse = invert(matrix)
        # If elimination cancelled a pivot down to rounding, the slow modes are lost,
        # and Newton would seem to converge without moving them. NaN shrinks the step.
        products = jnp.abs(jnp.diagonal(matrix * inverse, axis1=1, axis2=2))
        sound = products.max(axis=(0, 2)) < _PIVOT_NOISE / limits_of(at).eps
        return jnp.where(sound, inverse, jnp.nan)

    def solve(self, local: Local, prepared: Array | None, d: Stages) -> Stages:
        assert prepared is not None
        _, to_modes, to_nodes = self._modes()
        return apply_in_modes(to_nodes, prepared, to_modes, d)

    def solve_transposed(
        self, local: Local, prepared: Array | None, x: Stages
    ) -> Stages:
        return _transpose(lambda d: self.solve(local, prepared, d))(x)


def _complex(x: Array) -> Array:
    return x.astype(np.result_type(x.dtype, np.complex64))


@dataclass(frozen=True)
class MatrixFree:
    """A Krylov solve over all nodes at once, from Jacobian-vector products."""

    rule: Quadrature
    solver: lx.AbstractLinearSolver

    def prepare(self, local: Local) -> None:
        return None

    def solve(self, local: Local, prepared: Array | None, d: Stages) -> Stages:
        r = matmul(self.rule.matrix[:, 1:], d) / local.unit
        operator, precondition = self._scaled(local)
        return local.unit * self._krylov(operator, precondition, r)

    def solve_transposed(
        self, local: Local, prepared: Array | None, x: Stages
    ) -> Stages:
        operator, precondition = map(_transpose, self._scaled(local))
        r = self._krylov(operator, precondition, x * local.unit)
        return matmul(self.rule.matrix[:, 1:].T, r / local.unit)

    def _scaled(self, local: Local) -> tuple[Callable, Callable]:
        """I - A ⊗ J and its preconditioner, with every component of order one."""
        matrix, unit = self.rule.matrix[:, 1:], local.unit
        shift = float(np.linalg.det(matrix) ** (1 / len(matrix)))
        jacobian = jax.linearize(local.rate, local.at)[1]

        def operator(x: Stages) -> Stages:
            return x - matmul(matrix, jax.vmap(jacobian)(x * unit) / unit)

        def precondition(x: Stages) -> Stages:
            if (user := local.precondition) is None:
                return x
            smooth = jax.vmap(lambda v: user(shift, v * unit) / unit)
            # The blended iteration of Brugnano and Magherini: with one real shift it
            # is exact for both the slowest and the stiffest modes.
            stiff = matmul(shift * np.linalg.inv(matrix), x)
            return smooth(stiff + smooth(x - stiff))

        return operator, precondition

    def _krylov(self, operator: Callable, precondition: Callable, r: Stages) -> Stages:
        # At unit size, the linear solver's tolerances are relative to the residual.
        size = jnp.abs(r).max()
        usable = jnp.isfinite(size) & (size > 0)
        solution = lx.linear_solve(
            lx.FunctionLinearOperator(
                lambda x: operator(precondition(x)), jax.eval_shape(lambda: r)
            ),
            jnp.where(usable, r / size, 0),
            self.solver,
            throw=False,
        )
        solved = solution.result == lx.RESULTS.successful
        x = jnp.where(solved, size * precondition(solution.value), jnp.nan)
        return jnp.where(usable, x, r)
