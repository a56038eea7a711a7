"""Forward sensitivities: one solve that carries a tangent for each of a few inputs.

That is quicker to compile and to run than the adjoint. The Jacobian it gives serves
forward and reverse mode alike.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._integrate.ivp import IVP, Result, split
from .._jaxpr.linearise import forward_primitives
from .._model.switches import UNLOCATED_JUMPS

_MAX_INPUTS = 12
"""Past about this many tangents, the adjoint is quicker."""
_MAX_COSTLY_INPUTS = 4
"""The limit where each tangent needs its own linear solves, as in implicit steps."""
_INFINITE_SLOPES = {"sqrt", "cbrt", "pow", "acos", "asin", "acosh"}
"""Primitives with an infinite slope somewhere. That turns a zero tangent into NaN, even
where reverse mode would never need the slope."""


class Jacobian(NamedTuple):
    """How the outputs change with a `_unit` of each input; zero if the solve failed."""

    slopes: list[Float[Array, "inputs ... lanes"]]

    @staticmethod
    def zeros(wanted: list[bool], ivp: IVP) -> tuple[Result, "Jacobian"]:
        result, count = Result.zeros(ivp), count_inputs(split(ivp, wanted)[0])
        slopes = [jnp.broadcast_to(x, (count, *x.shape)) for x in result.outputs]
        return result, Jacobian(slopes)

    @staticmethod
    def of(
        run: Callable[[IVP], Result], wanted: list[bool], ivp: IVP
    ) -> tuple[Result, "Jacobian"]:
        along = functools.partial(with_slopes, run, wanted, ivp)
        directions = basis(split(ivp, wanted)[0])
        result, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
        return result, Jacobian(slopes)

    def push(self, inputs: IVP, tangent: IVP) -> tuple[Array, ...]:
        """The tangents of the outputs, for one lane."""
        parts = jax.tree.map(lambda x, dx: (dx / _unit(x)).ravel(), inputs, tangent)
        change = jnp.concatenate(jax.tree.leaves(parts), dtype=self.slopes[0].dtype)
        return tuple(
            (x * change.reshape(-1, *[1] * (x.ndim - 1))).sum(0) for x in self.slopes
        )


def with_slopes(
    run: Callable[[IVP], Result], wanted: list[bool], ivp: IVP, direction: IVP
) -> tuple[Result, list[Array]]:
    """The result of `run`, and its outputs' tangents along `direction`."""
    inputs, fixed = split(ivp, wanted)

    def rows(inputs: IVP) -> tuple[list[Array], Result]:
        result = run(eqx.combine(inputs, fixed))
        return result.outputs, result

    _, slopes, result = jax.jvp(rows, (inputs,), (direction,), has_aux=True)
    return result, [jnp.where(result.succeeded, x, 0) for x in slopes]


def basis(inputs: IVP) -> IVP:
    """One direction for each input, of length `_unit`, along a new first axis."""

    def scaled(direction: Array) -> IVP:
        units = jax.tree.map(_unit, inputs)
        return jax.tree.map(jnp.multiply, _unflatten(direction, inputs), units)

    return jax.vmap(scaled)(jnp.eye(count_inputs(inputs)))


def count_inputs(inputs: IVP) -> int:
    return sum(_sizes(inputs))


def are_few(inputs: IVP, costly: bool) -> bool:
    """Whether the inputs are real, and few enough to carry a tangent for each."""
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(inputs)))
    return real and 0 < count_inputs(inputs) <= (
        _MAX_COSTLY_INPUTS if costly else _MAX_INPUTS
    )


def suits_tangents(wanted: list[bool], ivp: IVP) -> bool:
    """Whether f has a forward derivative, free of `_INFINITE_SLOPES`."""
    inputs, fixed = split(ivp, wanted)

    def rate(inputs: IVP, y: Array) -> Array:
        ivp = eqx.combine(inputs, fixed)
        return ivp.model(ivp.schedule.origin, y)

    used = forward_primitives(rate, inputs, ivp.y0)
    return used is not None and not used & _INFINITE_SLOPES


def warn_of_unlocated_jumps(ivp: IVP) -> None:
    if ivp.model.has_unlocated_jumps:
        warnings.warn(UNLOCATED_JUMPS, RuntimeWarning, stacklevel=1)


def _unit(x: Array) -> Array:
    """√|x|, or 1: a tangent of this size stays in range however `x` is scaled."""
    size = jnp.abs(lax.stop_gradient(x))
    return jnp.where((size > 0) & jnp.isfinite(size), jnp.sqrt(size), 1)


def _sizes(inputs: PyTree) -> list[int]:
    return [math.prod(x.shape[:-1]) for x in jax.tree.leaves(inputs)]


def _unflatten(flat: Array, like: IVP) -> IVP:
    """One number for each input, as a tree with one lane."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(flat, np.cumsum(_sizes(like))[:-1])
    return structure.unflatten(
        part.reshape(*x.shape[:-1], 1).astype(x.dtype)
        for part, x in zip(parts, leaves, strict=True)
    )
