"""Approximate solvers for Newton's linear system, (A⁻¹ ⊗ I - I ⊗ J) x = d.

A is the quadrature matrix, J is h times a Jacobian at one node, and d is a defect
in the rates at all the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from ..._linalg.factors import Factors, factorised
from ..._linalg.sparsity import Compressed, Sparsity
from ..._xla.lanes import Lanes, Stages, Vector
from ..._xla.matmul import matmul
from ..quadrature import Quadrature


class Local(NamedTuple):
    """The model linearised at one node, as a matrix-free solver needs it."""

    rate: Callable[[Vector], Vector]
    """A function of the increment, whose Jacobian at `at` is J."""
    at: Vector
    unit: Vector
    """An increment that changes each component by about its own size."""
    precondition: Callable[[float, Vector], Vector] | None
    """Maps (shift, v) to an approximation of (I - shift J)⁻¹ v."""


class NewtonSystem(Protocol):
    """A way to solve Newton's linear system and its transpose."""

    has_matrix: ClassVar[bool]

    def factorise(
        self, sparsity: Sparsity, jacobian: Compressed | None, h: Lanes, unit: Vector
    ) -> Factors | None: ...
    def solve(self, local: Local, factors: Factors | None, d: Stages) -> Stages: ...
    def solve_transposed(
        self, local: Local, factors: Factors | None, x: Stages
    ) -> Stages: ...


def _transpose(linear: Callable[[Stages], Stages]) -> Callable[[Stages], Stages]:
    return lambda x: jax.linear_transpose(linear, x)(x)[0]


@dataclass(frozen=True)
class Direct:
    """A direct solve: diagonalising A leaves one N × N matrix per conjugate pair."""

    rule: Quadrature
    has_matrix: ClassVar[bool] = True

    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A's eigenvalues, one per conjugate pair, and the maps to and from them."""
        values, vectors = np.linalg.eig(self.rule.matrix[:, 1:])
        keep = np.imag(values) >= 0
        multiplicity = np.where(np.imag(values) > 0, 2, 1)
        return (
            values[keep],
            np.linalg.inv(vectors)[keep],
            (vectors * multiplicity)[:, keep],
        )

    @property
    def shifts(self) -> np.ndarray:
        return 1 / self._modes()[0]

    def factorise(
        self, sparsity: Sparsity, jacobian: Compressed | None, h: Lanes, unit: Vector
    ) -> Factors:
        assert jacobian is not None
        return factorised(sparsity, h * jacobian, self.shifts, unit)

    def solve(self, local: Local | None, factors: Factors | None, d: Stages) -> Stages:
        _, to_modes, to_nodes = self._modes()
        return _solve_in_eigenbasis(to_nodes, factors, to_modes, d, False)

    def solve_transposed(
        self, local: Local | None, factors: Factors | None, x: Stages
    ) -> Stages:
        _, to_modes, to_nodes = self._modes()
        return _solve_in_eigenbasis(to_modes.T, factors, to_nodes.T, x, True)


def _solve_in_eigenbasis(
    from_eigenbasis: np.ndarray,
    factors: Factors | None,
    to_eigenbasis: np.ndarray,
    x: Stages,
    transposed: bool,
) -> Stages:
    """Transform `x` to A's eigenbasis, solve with `factors`, and transform back."""
    assert factors is not None
    b = matmul(np.real(to_eigenbasis), x), matmul(np.imag(to_eigenbasis), x)
    real, imag = factors.solve(b, transposed)
    solution = matmul(np.real(from_eigenbasis), real) - matmul(
        np.imag(from_eigenbasis), imag
    )
    # A pivot lost to rounding loses the slow modes, and Newton would seem to converge
    # without moving them. Returning NaN shrinks the step instead.
    return jnp.where(factors.pivots_valid, solution, jnp.nan)


@dataclass(frozen=True)
class MatrixFree:
    """A Krylov solve over all nodes at once, from Jacobian-vector products."""

    rule: Quadrature
    solver: lx.AbstractLinearSolver
    has_matrix: ClassVar[bool] = False

    def factorise(
        self, sparsity: Sparsity, jacobian: Compressed | None, h: Lanes, unit: Vector
    ) -> None:
        return None

    def solve(self, local: Local, factors: Factors | None, d: Stages) -> Stages:
        r = matmul(self.rule.matrix[:, 1:], d) / local.unit
        operator, precondition = self._scaled(local)
        return local.unit * self._krylov(operator, precondition, r)

    def solve_transposed(
        self, local: Local, factors: Factors | None, x: Stages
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
