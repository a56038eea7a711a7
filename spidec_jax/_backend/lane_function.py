"""A function of lanes as one primitive, and so each of its derivatives.

`vmap` then gives those lanes too, which it would not if JAX went through the function.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .call import Execution, call
from .lanes import count_lanes, spread
from .multilinear import Sparse, along, derivative
from .settings import solver_settings

T = TypeVar("T", bound=tuple)
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class LaneFunction(Generic[T, U]):
    """All but the first entry of its input reach `fn` with every lane."""

    execution: Execution
    fn: Callable[[T], U]
    blank: Callable[[T], U]
    """Cheaply gives values of the result's type."""
    is_sound: Callable[[U], Array]
    """Other lanes get a zero derivative."""
    moving: Callable[[U], tuple[Array, ...]]
    """The leaves of the result that have derivatives."""
    for_reverse: Callable[..., T]
    """The input to go back through, given the `cotangents` of those."""

    def __call__(self, inputs: T) -> U:
        @eqx.filter_custom_jvp
        def run(inputs: T) -> U:
            return call(self.execution, self.in_every_lane, self.blank, inputs)

        @run.def_jvp
        @solver_settings()
        def _(primals: tuple[T], tangents: tuple[T]) -> tuple[U, U]:
            result = run(*primals)
            leaves, structure = jax.tree.flatten(*primals)
            slopes = derivative(
                self.execution,
                _Derivatives(self, structure),
                [*leaves, self.is_sound(result)],
                [[*structure.flatten_up_to(*tangents), None]],
                list(self.moving(result)),
            )
            numbered = _numbered(result)
            known = dict(zip(self.moving(numbered), slopes, strict=True))
            return result, jax.tree.map(known.get, numbered)

        return run(inputs)

    def in_every_lane(self, inputs: Any, lanes: int | None = None) -> U:
        rest = spread(inputs[1:], lanes or count_lanes(inputs))
        return self.fn(inputs._make((inputs[0], *rest)))


def _numbered(tree: U) -> U:
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(range(len(leaves)))


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """The inputs are the leaves, and then the sound lanes."""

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
            hint = functools.partial(self.function.for_reverse, cotangents=w)

            def outputs(moving: list[Array]) -> list[Array]:
                every = spread(self._moving(eqx.combine(moving, fixed), hint), lanes)
                return list(itertools.compress(every, present))

            # Each lane gets its own cotangent, so that a failed one can be left out.
            moving, fixed = eqx.partition(x, wanted)
            pull_back = jax.vjp(outputs, spread(moving, lanes))[1]
            return jax.tree.leaves(pull_back(spread(jax.tree.leaves(w), lanes)))

        return self._along(gradient, x, directions)

    def _moving(self, x: list[Array], prepare: Callable = lambda x: x) -> list[Array]:
        inputs = prepare(self.structure.unflatten(x[:-1]))
        result = self.function.in_every_lane(inputs, count_lanes(x))
        return list(self.function.moving(result))

    def _along(
        self, fn: Callable, x: list[Array], directions: list[Sparse]
    ) -> list[Array]:
        values = along(lambda x: (fn(x), None), x, directions)[0]
        return [jnp.where(x[-1], y, 0) for y in values]
