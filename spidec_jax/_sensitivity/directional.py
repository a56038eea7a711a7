"""Directional derivatives of the saved rows, by tangents or by the adjoint."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._dispatch.multilinear import Sparse, along
from .._integrate import adaptive
from .._integrate.controller import Controller
from .._integrate.ivp import IVP, split
from .._model.status import Status, checked_derivative
from .._xla.lanes import count_lanes, spread
from .adjoint.loop import pull_back


class Solved(NamedTuple):
    """A problem, and the lanes in which its solve succeeded."""

    ivp: IVP
    succeeded: Bool[Array, " lanes"]


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """The forward (`push`) and reverse (`pull`) rules of the derivative primitive.

    Their inputs are the leaves of a `Solved`. A failed solve has zero derivatives.
    """

    controller: Controller
    structure: Any
    throw: bool
    """Raise if the solve succeeded but its derivative fails; otherwise give NaN."""

    def push(self, x: list[Array], directions: list[Sparse]) -> list[Array]:
        controller = replace(self.controller, with_tangents=True)

        def rows(ivp: IVP) -> tuple[list[Array], Array]:
            result = adaptive.run(controller, None, ivp)
            return result.outputs, result.succeeded

        return self._along(rows, x, directions)

    def pull(
        self, x: list[Array], directions: list[Sparse], w: Sparse, wanted: list[bool]
    ) -> list[Array]:
        controller = replace(self.controller, with_tangents=bool(directions))
        lanes = count_lanes((x, directions, w))

        def gradient(ivp: IVP) -> tuple[list[Array], Array]:
            ivp = ivp._replace(input_status=spread(ivp.input_status, lanes))
            inputs, fixed = split(ivp, wanted[: len(jax.tree.leaves(ivp))])
            cotangents, ok = pull_back(controller, inputs, fixed, w)
            return jax.tree.leaves(cotangents), ok

        return self._along(gradient, x, directions)

    def _along(
        self,
        fn: Callable[[IVP], tuple[list[Array], Array]],
        x: list[Array],
        directions: list[Sparse],
    ) -> list[Array]:
        """Differentiate `fn`'s arrays along each of `directions`, masking failures."""
        ivp, succeeded = self.structure.unflatten(x)
        # Mark failed lanes as invalid input, so that they are not solved again.
        input_status = jnp.where(
            succeeded, ivp.input_status, jnp.int32(Status.UNDEFINED)
        )

        def run(x: list[Array]) -> tuple[list[Array], Array]:
            return fn(
                self.structure.unflatten(x).ivp._replace(input_status=input_status)
            )

        values, ok = along(run, x, directions)
        one = checked_derivative(succeeded & ~ok, ivp.y0.dtype, self.throw)
        return [jnp.where(succeeded, y * one.astype(y.dtype), 0) for y in values]
