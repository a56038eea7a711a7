"""A function of lanes as one primitive, with a derivative rule of its own.

The derivatives are primitives too, so `vmap` of them also runs in lanes. If JAX
differentiated through the function, it would put the batch axis first.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._xla.lanes import count_lanes, spread
from .._xla.settings import solver_settings
from .call import Execution, call
from .multilinear import Sparse, along, derivative

T = TypeVar("T", bound=tuple)
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class LaneFunction(Generic[T, U]):
    """`fn` of a named tuple. All fields but the first are broadcast to every lane."""

    execution: Execution
    fn: Callable[[T], U]
    """Computes the values. It is never differentiated."""
    placeholder: Callable[[T], U]
    """Cheaply gives values of the result's type."""
    with_derivatives: Callable[[T, U, Sparse | None], U]
    """From the input and the result, the same result as a differentiable function of
    the input. In reverse mode it also gets the cotangents of the `differentiable`
    leaves."""
    succeeded: Callable[[U], Array]
    """From the result, the lanes that succeeded. The others get a zero derivative."""
    differentiable: Callable[[U], tuple[Array, ...]]
    """Selects the leaves of the result that have derivatives."""

    def __call__(self, inputs: T) -> U:
        def in_every_lane(inputs: T) -> U:
            return self.fn(_spread(inputs, count_lanes(inputs)))

        @eqx.filter_custom_jvp
        def run(inputs: T) -> U:
            return call(self.execution, in_every_lane, self.placeholder, inputs)

        @run.def_jvp
        @solver_settings()
        def _(primals: tuple[T], tangents: tuple[T]) -> tuple[U, U]:
            result = run(*primals)
            leaves, structure = jax.tree.flatten((*primals, lax.stop_gradient(result)))
            changes = jax.tree.structure(*primals).flatten_up_to(*tangents)
            slopes = derivative(
                self.execution,
                _Derivatives(self, structure),
                leaves,
                [changes + [None] * (len(leaves) - len(changes))],
                list(self.differentiable(result)),
            )
            numbered = _numbered(result)
            known = dict(zip(self.differentiable(numbered), slopes, strict=True))
            return result, jax.tree.map(known.get, numbered)

        return run(inputs)


def _spread(inputs: Any, lanes: int) -> Any:
    return inputs._make((inputs[0], *spread(inputs[1:], lanes)))


def _numbered(tree: U) -> U:
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(range(len(leaves)))


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """`Derivatives` of a `LaneFunction`. Here x is the leaves of its input and its
    result."""

    function: LaneFunction
    structure: Any

    def push(self, x: list[Array], directions: list[Sparse]) -> list[Array]:
        return self._along(self._moving, x, directions)

    def pull(
        self,
        x: list[Array],
        directions: list[Sparse],
        w: Sparse,
        wanted: list[bool],
    ) -> list[Array]:
        lanes, present = count_lanes((x, w)), [y is not None for y in w]

        def gradient(x: list[Array]) -> list[Array]:
            def outputs(moving: list[Array]) -> list[Array]:
                every = spread(self._moving(eqx.combine(moving, fixed), w), lanes)
                return list(itertools.compress(every, present))

            # Each lane gets its own cotangent, so that a failed one can be left out.
            moving, fixed = eqx.partition(x, wanted)
            pull_back = jax.vjp(outputs, spread(moving, lanes))[1]
            return jax.tree.leaves(pull_back(spread(jax.tree.leaves(w), lanes)))

        return self._along(gradient, x, directions)

    def _moving(self, x: list[Array], w: Sparse | None = None) -> list[Array]:
        (inputs, result), lanes = self.structure.unflatten(x), count_lanes(x)
        result = self.function.with_derivatives(
            _spread(inputs, lanes), spread(result, lanes), w
        )
        return list(self.function.differentiable(result))

    def _along(
        self, fn: Callable, x: list[Array], directions: list[Sparse]
    ) -> list[Array]:
        values = along(lambda x: (fn(x), None), x, directions)[0]
        succeeded = self.function.succeeded(self.structure.unflatten(x)[1])
        return [jnp.where(succeeded, y, 0) for y in values]
