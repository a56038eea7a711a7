"""What a substep adds to the gradient in the constants of f, and the error of that.

A term of f that is zero or tiny shows in neither y nor the adjoint, however rough it
is. So each constant's integral has its own error estimate.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Stages, Times, Vector, largest
from .._model.precision import finite_or_zero, limits_of
from .._steps.quadrature import Quadrature
from .._steps.tolerance import SIGNED_FLOOR
from .._steps.variation import shake

RULE = Quadrature("radau", 5)
_ERROR_WEIGHT = 0.02
"""The error of an exponential over 2 e-folds, over its top Legendre term squared."""


def relative_error(
    top: Array, size: Array, floor: Array, jump: Array | int = 0
) -> Array:
    """Of what has this `top` Legendre term, and this `jump` at the substep's end."""
    size += limits_of(size).tiny / limits_of(size).eps
    error = (top / size) * (jnp.maximum(top, jump) / (size + floor))
    return _ERROR_WEIGHT * finite_or_zero(error)


class Integrals(NamedTuple):
    """Each is a tree like the constants."""

    value: PyTree
    top: PyTree
    """The top Legendre term of the integrand."""
    size: PyTree
    """The integrand a little off the solution, where it cannot cancel to noise."""

    @staticmethod
    def of(
        flows: Callable[[PyTree, Times, Stages], Stages],
        constants: PyTree,
        times: Times,
        ys: Stages,
        to_flows: Stages,
        least: Vector,
    ) -> "Integrals":
        """`least` is the size of a cotangent that is too small to matter."""
        weights, pattern = RULE.matrix[-1, 1:], shake(least)
        off = lax.stop_gradient(ys[-1:]) * (1 + SIGNED_FLOOR * pattern)
        times, ys = jnp.concatenate([times, times[-1:]]), jnp.concatenate([ys, off])
        _, pull = eqx.filter_vjp(lambda x: flows(x, times, ys), constants)
        more = to_flows[-1:] / float(weights[-1]) + least * pattern
        rows = np.zeros((3, RULE.size + 1), ys.dtype)
        rows[0, :-1], rows[1, :-1], rows[2, -1] = 1, RULE.top_terms[0, 1:] / weights, 1
        cotangents = rows[..., None, None] * jnp.concatenate([to_flows, more])
        (found,) = jax.vmap(pull)(materialize(cotangents))
        found = jax.tree.map(materialize, found)
        return Integrals(*(jax.tree.map(lambda x, k=k: x[k], found) for k in range(3)))

    def error(
        self, constants: PyTree, so_far: PyTree, of_loss: Lanes, rtol: Lanes
    ) -> Lanes:
        """The largest relative one. `of_loss` is about the size of the loss."""

        def error(
            x: Array, so_far: Array, value: Array, top: Array, size: Array
        ) -> Lanes:
            so_far, value, top, size = map(jnp.abs, (so_far, value, top, size))
            # A change of x by its own size leaves the loss's rounding in the integral.
            eps = limits_of(of_loss).eps
            unit = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), eps**0.5))
            floor = SIGNED_FLOOR * so_far + eps / rtol * of_loss / unit
            size = jnp.maximum(jnp.maximum(value, top), size)
            errors = relative_error(top, size, floor)
            return (
                largest(errors.reshape(-1, errors.shape[-1])) if x.size else 0 * of_loss
            )

        errors = jax.tree.map(error, *lax.stop_gradient((constants, so_far, *self)))
        return functools.reduce(jnp.maximum, jax.tree.leaves(errors), 0 * of_loss)
