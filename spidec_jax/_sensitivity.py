"""Derivatives in a few inputs, from one solve that carries a tangent for each.

That is quicker to compile and to run than going back over the steps. The Jacobian it
gives serves forward and reverse mode alike.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._kernel import equations
from ._lanes import largest
from ._schedule import Result, Task, split

Solve = Callable[[Task], Result]
Jacobian = Float[Array, "inputs saves size lanes"]

MOST_INPUTS = 8
_AGAINST_TANGENTS = {"custom_lin", "sqrt", "cbrt", "pow", "acos", "asin", "acosh"}
"""A rule for reverse mode only; or an infinite slope, which makes NaN of a zero
tangent, where reverse mode may never need it."""


def with_sensitivities(
    run: Solve, carrying: Solve, fold: Callable, adjoint: Solve | None = None
) -> Solve:
    """`run`, differentiated as `carrying`; or as `adjoint`, where that is better."""

    @eqx.filter_custom_jvp
    def solve(task: Task) -> Result:
        return run(task)

    @solve.def_jvp
    def _(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Result, Result]:
        (task,), (tangent,) = primals, tangents
        changes = [x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(tangent)]
        count = sum(map(len, changes))
        if not 0 < count <= MOST_INPUTS or (adjoint and not _suits_tangents(task)):
            return eqx.filter_jvp(adjoint or carrying, primals, tangents)

        def like(task: Task) -> tuple[Result, tuple[Jacobian, Jacobian]]:
            blank = Result.blank(task)
            jacobian = jnp.broadcast_to(blank.ys, (count, *blank.ys.shape))
            return blank, (jacobian, jacobian)

        wanted = jax.tree.leaves(
            jax.tree.map(lambda _, x: x is not None, task, tangent)
        )
        compute = fold(functools.partial(_jacobians, carrying, wanted), like)
        result, jacobians = compute(task)
        change = jnp.concatenate(changes)[:, None, None]
        ys, log_ys = ((jacobian * change).sum(axis=0) for jacobian in jacobians)
        return result, Result(ys, log_ys, *[None] * 5)  # pyright: ignore[reportArgumentType]

    return solve


def _suits_tangents(task: Task) -> bool:
    def push(task: Task) -> Array:
        tangent = eqx.filter(task, eqx.is_inexact_array)
        return eqx.filter_jvp(
            lambda x: x.model(x.schedule.origin, x.y0), (task,), (tangent,)
        )[1]

    used = {x.primitive.name for x in equations(jax.make_jaxpr(push)(task).jaxpr)}
    return not used & _AGAINST_TANGENTS


def _jacobians(
    run: Solve, wanted: list[bool], task: Task
) -> tuple[Result, tuple[Jacobian, Jacobian]]:
    """The result, and the derivatives of its `ys` and `log_ys`: zero if it failed."""
    inputs, fixed = split(task, wanted)
    leaves, structure = jax.tree.flatten(inputs)
    ends = np.cumsum([math.prod(x.shape[:-1]) for x in leaves])

    def rows(leaves: list[Array]) -> tuple[tuple[Array, Array], Result]:
        result = run(eqx.combine(structure.unflatten(leaves), fixed))
        return (result.ys, result.log_ys), result

    def along(direction: Array) -> tuple[Result, tuple[Array, Array]]:
        parts = jnp.split(direction, ends[:-1])
        tangents = [
            jnp.broadcast_to(part.reshape(*x.shape[:-1], 1), x.shape).astype(x.dtype)
            for part, x in zip(parts, leaves, strict=True)
        ]
        _, slopes, result = jax.jvp(rows, (leaves,), (tangents,), has_aux=True)
        return result, slopes

    basis = jnp.eye(ends[-1], dtype=task.y0.dtype)
    result, jacobians = jax.vmap(along, out_axes=(None, 0))(basis)
    succeeded = largest(result.trouble) == 0
    return result, jax.tree.map(lambda x: jnp.where(succeeded, x, 0), jacobians)
