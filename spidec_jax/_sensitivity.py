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
from jax import lax
from jaxtyping import Array, Float, PyTree

from ._kernel import equations
from ._lanes import largest
from ._schedule import Result, Task, split

Solve = Callable[[Task], Result]
Jacobian = Float[Array, "inputs saves size lanes"]

_MOST_INPUTS = 12
_AGAINST_TANGENTS = {"custom_lin", "sqrt", "cbrt", "pow", "acos", "asin", "acosh"}
"""A rule for reverse mode only; or a slope that can be infinite. That makes NaN of a
zero tangent, where reverse mode may never need it."""


def with_sensitivities(
    run: Solve, carrying: Solve, fold: Callable, adjoint: Solve | None = None
) -> Solve:
    """`run`, differentiated as `carrying`; or as `adjoint`, where that is better."""

    @eqx.filter_custom_jvp
    def solve(task: Task) -> Result:
        return run(task)

    @solve.def_jvp
    def _(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Result, PyTree]:
        (task,), (tangent,) = primals, tangents
        count = sum(_sizes(tangent))
        real = not any(map(jnp.iscomplexobj, jax.tree.leaves(tangent)))
        few = real and 0 < count <= _MOST_INPUTS
        if not few or (adjoint and not _suits_tangents(task)):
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
        inputs = split(task, wanted)[0]
        changes = jax.tree.leaves(
            jax.tree.map(lambda x, d: d / _unit(x), inputs, tangent)
        )
        change = jnp.concatenate(
            [x.reshape(-1, 1, 1, 1) for x in changes], dtype=task.y0.dtype
        )
        ys, log_ys = ((jacobian * change).sum(axis=0) for jacobian in jacobians)
        return result, Result(*[None] * len(result))._replace(ys=ys, log_ys=log_ys)  # pyright: ignore[reportArgumentType]

    return solve


def _suits_tangents(task: Task) -> bool:
    def rate(task: Task) -> Array:
        return task.model(task.schedule.origin, task.y0)

    def push(task: Task) -> Array:
        return eqx.filter_jvp(rate, (task,), (eqx.filter(task, eqx.is_inexact_array),))

    used = {x.primitive.name for x in equations(jax.make_jaxpr(push)(task).jaxpr)}
    return not used & _AGAINST_TANGENTS


def _jacobians(
    run: Solve, wanted: list[bool], task: Task
) -> tuple[Result, tuple[Jacobian, Jacobian]]:
    """The result, and how `ys` and `log_ys` change with a unit of each input."""
    inputs, fixed = split(task, wanted)
    leaves, structure = jax.tree.flatten(inputs)

    def rows(leaves: list[Array]) -> tuple[tuple[Array, Array], Result]:
        result = run(eqx.combine(structure.unflatten(leaves), fixed))
        return (result.ys, result.log_ys), result

    def along(direction: Array) -> tuple[Result, tuple[Array, Array]]:
        parts = jnp.split(direction, np.cumsum(_sizes(leaves))[:-1])
        tangents = [
            jnp.where(part.reshape(*x.shape[:-1], 1), _unit(x), 0)
            for part, x in zip(parts, leaves, strict=True)
        ]
        _, slopes, result = jax.jvp(rows, (leaves,), (tangents,), has_aux=True)
        return result, slopes

    basis = jnp.eye(sum(_sizes(leaves)), dtype=bool)
    result, jacobians = jax.vmap(along, out_axes=(None, 0))(basis)
    succeeded = largest(result.trouble) == 0
    return result, jax.tree.map(lambda x: jnp.where(succeeded, x, 0), jacobians)


def _unit(x: Array) -> Array:
    """Tangents midway between 1 and the input stay in range however it is scaled."""
    size = jnp.abs(lax.stop_gradient(x))
    return jnp.where((size > 0) & jnp.isfinite(size), jnp.sqrt(size), 1)


def _sizes(inputs: PyTree) -> list[int]:
    return [math.prod(x.shape[:-1]) for x in jax.tree.leaves(inputs)]
