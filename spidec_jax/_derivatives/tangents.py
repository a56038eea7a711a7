"""Derivatives in a few inputs, from one solve that carries a tangent for each.

That is quicker to compile and to run than going back over the steps. The Jacobian it
gives serves forward and reverse mode alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._backend.kernel import equations
from .._loops.schedule import Result, Task, split

_MOST_INPUTS = 12
_AGAINST_TANGENTS = {"custom_lin", "sqrt", "cbrt", "pow", "acos", "asin", "acosh"}
"""A rule for reverse mode only; or a slope that can be infinite. That makes NaN of a
zero tangent, where reverse mode may never need it."""


class Jacobian(NamedTuple):
    """How the rows change with a `_unit` of each input; zero if the solve failed."""

    ys: Float[Array, "inputs saves size lanes"]
    log_ys: Float[Array, "inputs saves size lanes"]

    @staticmethod
    def blank(wanted: list[bool], task: Task) -> tuple[Result, "Jacobian"]:
        result, count = Result.blank(task), sum(_sizes(split(task, wanted)[0]))
        slopes = jnp.broadcast_to(result.ys, (count, *result.ys.shape))
        return result, Jacobian(slopes, slopes)

    @staticmethod
    def of(
        run: Callable[[Task], Result], wanted: list[bool], task: Task
    ) -> tuple[Result, "Jacobian"]:
        inputs, fixed = split(task, wanted)

        def rows(inputs: Task) -> tuple[Jacobian, Result]:
            result = run(eqx.combine(inputs, fixed))
            return Jacobian(result.ys, result.log_ys), result

        def along(direction: Array) -> tuple[Result, Jacobian]:
            tangent = jax.tree.map(
                jnp.multiply, _unflatten(direction, inputs), jax.tree.map(_unit, inputs)
            )
            _, slopes, result = jax.jvp(rows, (inputs,), (tangent,), has_aux=True)
            return result, slopes

        result, jacobian = jax.vmap(along, out_axes=(None, 0))(
            jnp.eye(sum(_sizes(inputs)))
        )
        sound = result.succeeded
        return result, jax.tree.map(lambda x: jnp.where(sound, x, 0), jacobian)

    def push(self, inputs: Task, tangent: Task) -> tuple[Array, ...]:
        """The tangents of `ys` and `log_ys`, for one lane."""
        parts = jax.tree.map(lambda x, dx: (dx / _unit(x)).ravel(), inputs, tangent)
        change = jnp.concatenate(jax.tree.leaves(parts), dtype=self.ys.dtype)
        return tuple((slopes * change[:, None, None, None]).sum(0) for slopes in self)

    def pull(self, inputs: Task, cotangents: tuple[Array | None, ...]) -> Task:
        """The cotangent of `inputs`, for one lane. None stands for zero."""
        total = jnp.zeros(len(self.ys), self.ys.dtype)
        for slopes, cotangent in zip(self, cotangents, strict=True):
            if cotangent is not None:
                total += (slopes * cotangent).sum((1, 2, 3))
        return jax.tree.map(
            lambda x, dx: dx / _unit(x), inputs, _unflatten(total, inputs)
        )


def are_few(inputs: Task) -> bool:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(inputs)))
    return real and 0 < sum(_sizes(inputs)) <= _MOST_INPUTS


def suits_tangents(wanted: list[bool], task: Task) -> bool:
    inputs, fixed = split(task, wanted)

    def rate(inputs: Task, y: Array) -> Array:
        task = eqx.combine(inputs, fixed)
        return task.model(task.schedule.origin, y)

    push = jax.make_jaxpr(lambda *primals: jax.jvp(rate, primals, primals))
    used = {x.primitive.name for x in equations(push(inputs, task.y0).jaxpr)}
    return not used & _AGAINST_TANGENTS


def _unit(x: Array) -> Array:
    """Tangents midway between 1 and the input stay in range however it is scaled."""
    size = jnp.abs(lax.stop_gradient(x))
    return jnp.where((size > 0) & jnp.isfinite(size), jnp.sqrt(size), 1)


def _sizes(inputs: PyTree) -> list[int]:
    return [math.prod(x.shape[:-1]) for x in jax.tree.leaves(inputs)]


def _unflatten(flat: Array, like: Task) -> Task:
    """One number for each input, as a tree with one lane."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(flat, np.cumsum(_sizes(like))[:-1])
    return structure.unflatten(
        part.reshape(*x.shape[:-1], 1).astype(x.dtype)
        for part, x in zip(parts, leaves, strict=True)
    )
