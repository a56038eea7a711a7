"""The derivative of a steady state, by the implicit function theorem.

The equations are J dy + df = 0, and one for each null coordinate. The change of a
conserved total follows from that of y0. Only the position along a continuum of
equilibria needs the derivative of the solve.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer, eval_context
from jaxtyping import Array, PyTree

from .._dispatch.jit import Compiled
from .._inputs.options import is_known
from .._xla.settings import solver_settings
from .differentiability import Differentiability, differentiability
from .linearisation import linearise
from .null_space import product
from .problem import Field, Problem, State
from .search import SearchResult
from .separatrix import checked_search

T = TypeVar("T")

_TIME_FACTOR = 2.0
"""The solve that is differentiated runs this many times as long as the search did."""
_E_FOLDS = 40.0
"""It adds this many e-folds of the slowest mode, which the solution itself may never
have excited, although its derivative does."""


def _compiled_once(fn: Callable[..., T]) -> Callable[..., T]:
    """`Compiled(fn)`, which runs outside all transformations if no input is a tracer.

    `vmap`, and so `jacfwd`, would compile another copy even if it maps no input.
    """
    compiled = Compiled(fn)

    def call(*arguments: PyTree) -> T:
        traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(arguments))
        with contextlib.nullcontext() if traced else eval_context():
            return compiled(*arguments)

    return call


_search = _compiled_once(checked_search)
_differentiability = _compiled_once(differentiability)


@eqx.filter_custom_jvp
def differentiable_search(problem: Problem) -> SearchResult:
    """`checked_search`, with a derivative for the field `y` of its result."""
    return _search(problem)


@differentiable_search.def_jvp
def _(
    primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[SearchResult, SearchResult]:
    (problem,), (tangent,) = primals, tangents
    found = differentiable_search(problem)
    changes = jax.tree.structure(problem.field).flatten_up_to(tangent.field)
    arrays, others = eqx.partition((problem, found), eqx.is_array)
    fixed = eqx.combine(lax.stop_gradient(arrays), others)
    case = _differentiability(*fixed, [x is not None for x in changes])
    # If `needs_solve` is concrete and False, the solve's derivative is not compiled.
    may_solve = not is_known(case.needs_solve) or bool(case.needs_solve)
    dy = _state_tangent(problem, found, case, tangent, may_solve)
    return found, jax.tree.map(lambda _: None, found)._replace(y=dy)


@Compiled
@solver_settings()
def _state_tangent(
    problem: Problem,
    found: SearchResult,
    case: Differentiability,
    tangent: Problem,
    may_solve: bool,
) -> State:
    y, t, succeeded = found.y, found.t, found.outcome.status == 0
    # Masking the inputs too keeps a failed member's NaN out of a shared gradient.
    tangent = jax.tree.map(lambda x: jnp.where(succeeded, x, 0), tangent)
    linear = linearise(problem.field, t, y, found.peak, problem.signed, case.clamped)
    # A total's weights w may depend on the constants. With y - y0 = J @ along and
    # w J = 0, the change of w @ (y - y0) = 0 gives w dy = w (dy0 + dJ @ along).
    along = linear.step(problem.y0 - y, jnp.zeros_like(y))
    along = jnp.where(case.needs_solve, 0, along)

    def equations(field: Field, y0: State) -> tuple[State, State]:
        value, slope = jax.jvp(functools.partial(field, t), (y,), (along,))
        return value, y0 + slope

    inputs, changes = (problem.field, problem.y0), (tangent.field, tangent.y0)
    df, anchor = (
        jnp.zeros_like(y) if x is None else x
        for x in eqx.filter_jvp(equations, inputs, changes)[1]
    )
    undefined, changes = list(case.discontinuous), jax.tree.leaves(tangent.field)
    if tangent.y0 is not None:
        undefined, changes = [*undefined, case.clamped], [*changes, tangent.y0]
    if may_solve:
        time_scales = jnp.abs(jnp.diag(linear.inverse))
        slowest = jnp.where(linear.dependent | case.clamped, 0, time_scales).sum()
        end = _TIME_FACTOR * found.outcome.time + _E_FOLDS * slowest
        end = lax.stop_gradient(jnp.where(case.needs_solve, end, 0))
        (_, reached), (dy_end, _) = eqx.filter_jvp(
            functools.partial(_solve_to, end, case.clamped), (problem,), (tangent,)
        )
        anchor = jnp.where(case.needs_solve, dy_end, anchor)
        undefined = [x | ~reached for x in undefined]
    # `anchor` gives the change of the null coordinates, and J dy + df = 0 the rest.
    dy = linear.step(df, product(linear.null, anchor))
    dy = jnp.where(case.solve_only, anchor, dy)
    return jnp.where(succeeded, dy + _nan_if_varied(undefined, changes, y), 0)


def _solve_to(end: Array, clamped: Array, problem: Problem) -> tuple[State, Array]:
    """y at `end`, with `clamped` components at zero; and whether it was reached."""
    problem = problem.with_rates(lambda off, rate: jnp.where(off, 0, rate), clamped)
    ts = jnp.stack([jnp.zeros_like(end), end])
    y0 = jnp.where(clamped, 0, problem.y0)
    solution = problem.solve(y0, ts, problem.options.max_dt)
    return problem.layout.flatten(solution.ys, "y", (2,))[1], solution.success


def _nan_if_varied(flags: list[Array], changes: list[Array], y: State) -> State:
    """A tangent that is NaN if a flagged entry of `changes` is not zero, or else zero.

    A NaN factor would reach the derivatives in all inputs, since 0 times NaN is NaN.
    `custom_linear_solve` passes the selection off as linear, so it can be transposed.
    """

    def nan_unless_zero(_: Any, x: Array) -> Array:
        return jnp.where(x == 0, x, jnp.nan)

    def weighted(x: Array) -> Array:
        """With unequal weights, so that simple tangents do not cancel in the sum."""
        return x.ravel() * jnp.sqrt(jnp.arange(2, 2 + x.size, dtype=y.dtype))

    parts = [
        jnp.where(flag, x.real, 0).astype(y.dtype).ravel()
        for flag, x in zip(flags, changes, strict=True)
    ]
    if not parts:
        return jnp.zeros_like(y)
    total = weighted(jnp.concatenate(parts)).sum()
    total = lax.custom_linear_solve(lambda x: x, total, nan_unless_zero, symmetric=True)
    return weighted(jnp.broadcast_to(total, y.shape))
