"""The derivative of a steady state, from the equations that hold there.

They are J dy + df = 0, and one for each neutral sum. A total's change follows from the
start. Only the place along a continuum needs the derivative of the solve.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._dispatch.jit import Compiled
from .._inputs.options import is_known
from .._model.model import PerCapita
from .._xla.settings import solver_settings
from .elimination import product
from .linear import linearise
from .plan import Plan, make_plan
from .problem import Field, Problem, State
from .ridge import search_off_ridge
from .search import Found

_LONGER = 2.0
"""The solve that is differentiated goes on for this much longer than the search."""
_E_FOLDS = 40.0
"""And for so many of the slowest mode, which the solution may never have excited."""

_search, _plan = Compiled(search_off_ridge), Compiled(make_plan)


@eqx.filter_custom_jvp
def settle(problem: Problem) -> Found:
    return _search(problem)


@settle.def_jvp
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Found, Found]:
    (problem,), (tangent,) = primals, tangents
    found = settle(problem)
    changes = jax.tree.structure(problem.field).flatten_up_to(tangent.field)
    arrays, others = eqx.partition((problem, found), eqx.is_array)
    fixed = eqx.combine(lax.stop_gradient(arrays), others)
    plan = _plan(*fixed, [x is not None for x in changes])
    # Where its value is known, a solve that is not needed is not compiled.
    may_solve = not is_known(plan.transient) or bool(plan.transient)
    change = _change(problem, found, plan, tangent, may_solve)
    return found, jax.tree.map(lambda _: None, found)._replace(y=change)


@Compiled
@solver_settings()
def _change(
    problem: Problem, found: Found, plan: Plan, tangent: Problem, may_solve: bool
) -> State:
    y, t, succeeded = found.y, found.t, found.outcome.status == 0
    # Masking the inputs too keeps a failed member's NaN out of a shared gradient.
    tangent = jax.tree.map(lambda x: jnp.where(succeeded, x, 0), tangent)
    linear = linearise(problem.field, t, y, found.peak, problem.signed, plan.held)
    # The way from the start is J times this, so the totals' weights drop out of it.
    along = linear.step(problem.y0 - y, jnp.zeros_like(y))
    along = jnp.where(plan.transient, 0, along)

    def equations(field: Field, y0: State) -> tuple[State, State]:
        value, slope = jax.jvp(functools.partial(field, t), (y,), (along,))
        return value, y0 + slope

    inputs, changes = (problem.field, problem.y0), (tangent.field, tangent.y0)
    value, origin = (
        jnp.zeros_like(y) if x is None else x
        for x in eqx.filter_jvp(equations, inputs, changes)[1]
    )
    flags, changes = list(plan.abrupt), jax.tree.leaves(tangent.field)
    if tangent.y0 is not None:
        flags, changes = [*flags, plan.held], [*changes, tangent.y0]
    if may_solve:
        times = jnp.abs(jnp.diag(linear.inverse))
        slowest = jnp.where(linear.neutral | plan.held, 0, times).sum()
        end = _LONGER * found.outcome.time + _E_FOLDS * slowest
        end = lax.stop_gradient(jnp.where(plan.transient, end, 0))
        (_, solved), (moved, _) = eqx.filter_jvp(
            functools.partial(_solved, plan, end), (problem,), (tangent,)
        )
        origin = jnp.where(plan.transient, moved, origin)
        flags = [x | ~solved for x in flags]
    change = linear.step(value, product(linear.weights, origin))
    change = jnp.where(plan.direct, origin, change)
    return jnp.where(succeeded, change + _nan_if_varied(flags, changes, y), 0)


def _solved(plan: Plan, end: Array, problem: Problem) -> tuple[State, Array]:
    """The state at `end`, with no seed in what is held, and whether it was reached."""
    layout, held = problem.layout, problem.layout.unflatten(plan.held)
    given = problem.f.g if isinstance(problem.f, PerCapita) else problem.f

    def kept(t: Array, y: PyTree, args: None) -> PyTree:
        return jax.tree.map(
            lambda x, value: jnp.where(x, 0, value), held, given(t, y, args)
        )

    f = PerCapita(kept) if isinstance(problem.f, PerCapita) else kept
    ts = jnp.stack([jnp.zeros_like(end), end])
    y0 = jnp.where(plan.held, 0, problem.y0)
    solution = problem.solve(y0, ts, problem.options.max_dt, f)
    return layout.flatten(solution.ys, "y", (2,))[1], solution.success


def _nan_if_varied(flags: list[Array], changes: list[Array], y: State) -> State:
    """Zero, but NaN in the derivatives in flagged inputs, in both modes.

    A NaN factor would reach the derivatives in all inputs, since 0 times NaN is NaN.
    """

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(x == 0, x, jnp.nan)

    def weighted(x: Array) -> Array:
        return x.ravel() * jnp.sqrt(jnp.arange(2, 2 + x.size, dtype=y.dtype))

    parts = [
        jnp.where(flag, x.real, 0).astype(y.dtype).ravel()
        for flag, x in zip(flags, changes, strict=True)
    ]
    if not parts:
        return jnp.zeros_like(y)
    total = weighted(jnp.concatenate(parts)).sum()
    total = lax.custom_linear_solve(lambda x: x, total, spoil, symmetric=True)
    return weighted(jnp.broadcast_to(total, y.shape))
