"""The derivative of Newton's result, by the implicit function theorem."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._backend.lanes import Stages, anywhere, largest, spread
from .._backend.linalg import solve_by_columns
from .._backend.settings import solver_settings
from .._model.precision import limits_of
from .equations import Equations
from .linearisation import Linearisation
from .newton_system import NewtonSystem
from .quadrature import Quadrature
from .refinement import NOISY, Linear, refine

_REFINED = 0.7
"""The share of the digits at which to stop."""
_MOST_DENSE = 1000
"""Unknowns of a step, over all its nodes, whose whole Jacobian may be inverted."""


def as_root(
    rule: Quadrature,
    system: NewtonSystem,
    equations: Equations,
    increments: Stages,
    scale: Stages,
    linearisation: Linearisation,
) -> Stages:
    """`increments`, differentiated as the solution of `equations`.

    `lax.custom_root` would give a zero tangent to each constant in f. That makes NaN
    of the exponent in `(y - 1) ** n`, and an error of a callback.
    """

    @eqx.filter_custom_jvp
    def solution(equations: Equations, increments: Stages, *_: Any) -> Stages:
        return increments

    @solution.def_jvp
    @solver_settings()
    def _(primals: tuple, tangents: tuple) -> tuple[Stages, Stages | None]:
        (equations, _, scale, linearisation), increments = primals, solution(*primals)
        if not jax.tree.leaves(tangents[0]):
            return increments, None
        _, forcing = eqx.filter_jvp(
            lambda equations: equations.defect(rule, increments),
            primals[:1],
            tangents[:1],
        )
        _, jacobian = jax.linearize(lambda x: -equations.defect(rule, x), increments)
        frozen = lax.stop_gradient(equations)
        solve, transposed = (
            functools.partial(_solve, functools.partial(method, system, frozen, scale))
            for method in (linearisation.solve, linearisation.solve_transposed)
        )
        return increments, lax.custom_linear_solve(jacobian, forcing, solve, transposed)

    return solution(equations, increments, scale, linearisation)


def _solve(approximate: Linear, operator: Linear, b: Stages) -> Stages:
    """Solve `operator(x) = b`; NaN if that cannot be done.

    Newton's own solver mostly serves. But it has one Jacobian for all the nodes, and
    where the solution stands still, Newton converges however poor that is.
    """
    eps = limits_of(b).eps
    x, solved, residual = refine(approximate, operator, b, eps**_REFINED)
    unknowns, lanes = b.size // b.shape[-1], b.shape[-1]
    if unknowns > _MOST_DENSE:
        # A component that cancels to nothing is all noise, and no failure.
        solved |= residual <= eps**NOISY * largest(largest(jnp.abs(b)))
        return jnp.where(solved, x, jnp.nan)

    def dense() -> Stages:
        units = jnp.eye(unknowns, dtype=b.dtype).reshape(unknowns, *b.shape[:-1], 1)
        columns = jax.vmap(operator)(spread(units, lanes))
        exact = solve_by_columns(
            columns.reshape(unknowns, unknowns, lanes), b.reshape(unknowns, lanes)
        )
        return jnp.where(solved, x, exact.reshape(b.shape))

    # What a failed step was given is not finite, and nothing reads its result.
    wanted = ~solved & ~largest(largest(~jnp.isfinite(b)))
    return lax.cond(anywhere(wanted), dense, lambda: x)
