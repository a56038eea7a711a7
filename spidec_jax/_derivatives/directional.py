"""Derivatives of the saved rows along any directions, forwards and in reverse."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.lanes import count_lanes, spread
from .._backend.multilinear import Sparse
from .._loops import adaptive
from .._loops.control import Controller
from .._loops.ivp import IVP
from .adjoint import pull_back


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """The inputs are the leaves of an `IVP`, then whether each lane succeeded."""

    controller: Controller
    structure: Any

    def push(self, x: list[Array], directions: list[Sparse]) -> list[Array]:
        def rows(ivp: IVP) -> tuple[list[Array], Array]:
            result = adaptive.run(self.controller, None, ivp)
            return [result.ys, result.deep], result.succeeded

        return self._along(rows, x, directions)

    def pull(
        self, x: list[Array], directions: list[Sparse], w: Sparse, wanted: list[bool]
    ) -> list[Array]:
        def gradient(ivp: IVP) -> tuple[list[Array], Array]:
            return pull_back(self.controller, wanted[:-1], ivp, (w[0], w[1]))

        return self._along(gradient, x, directions)

    def _along(
        self,
        fn: Callable[[IVP], tuple[list[Array], Array]],
        x: list[Array],
        directions: list[Sparse],
    ) -> list[Array]:
        def run(x: list[Array]) -> tuple[list[Array], Array]:
            return fn(self.structure.unflatten(x[:-1]))

        derived = functools.reduce(_derived, directions, run)
        values, sound = derived(_matched(x, directions))
        # Rounding can make this run fail where the one that gave the values did not.
        return [jnp.where(x[-1], jnp.where(sound, y, jnp.nan), 0) for y in values]


def _matched(x: list[Array], directions: list[Sparse]) -> list[Array]:
    """`x`, with as many lanes in each array as any direction has there."""
    return [spread(y[0], count_lanes(y)) for y in zip(x, *directions, strict=True)]


def _derived(fn: Callable, direction: Sparse) -> Callable:
    """`fn`, with its first result differentiated along `direction`."""

    def along(x: list[Array]) -> tuple[list[Array], Array]:
        moving, fixed = eqx.partition(x, [dx is not None for dx in direction])
        tangent = jax.tree.map(lambda y, dy: spread(dy, y.shape[-1]), moving, direction)
        return jax.jvp(
            lambda moving: fn(eqx.combine(moving, fixed)),
            (moving,),
            (tangent,),
            has_aux=True,
        )[1:]

    return along
