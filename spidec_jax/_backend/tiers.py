"""A function of lanes with a quick form for most of them, and a full one for the rest.

It is one primitive, and so is each of its derivatives. So `vmap` gives those lanes too,
and no transformation has to go through the branch between the forms.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .call import Execution, call
from .lanes import anywhere, choose, count_lanes, spread
from .multilinear import Share, Sparse, along, derivative
from .settings import solver_settings

T = TypeVar("T", bound=tuple)
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class Tiers(Generic[T, U]):
    """All but the first entry of its input reach both forms with every lane."""

    execution: Execution
    quick: Callable[[T], tuple[U, Array]] | None
    """It also gives the lanes in which its result holds."""
    full: Callable[[T], U]
    blank: Callable[[T], U]
    """Cheaply gives values of the result's type."""
    is_sound: Callable[[U], Array]
    """Other lanes get a zero derivative."""
    moving: Callable[[U], tuple[Array, ...]]
    """The leaves of the result that have derivatives."""

    def __call__(self, inputs: T) -> U:
        def blank(inputs: T) -> tuple[U, Array]:
            return self.blank(inputs), jnp.zeros(1, bool)

        @eqx.filter_custom_jvp
        def run(inputs: T) -> tuple[U, Array]:
            return call(self.execution, self._value, blank, inputs)

        @run.def_jvp
        @solver_settings()
        def _(primals: tuple[T], tangents: tuple[T]) -> tuple[tuple, tuple]:
            result, quick = run(*primals)
            leaves, structure = jax.tree.flatten(*primals)
            slopes = derivative(
                self.execution,
                _Derivatives(self, structure),
                [*leaves, quick, self.is_sound(result)],
                [[*structure.flatten_up_to(*tangents), None, None]],
                list(self.moving(result)),
            )
            numbered = _numbered(result)
            known = dict(zip(self.moving(numbered), slopes, strict=True))
            return (result, quick), (jax.tree.map(known.get, numbered), None)

        return run(inputs)[0]

    def _value(self, inputs: T) -> tuple[U, Array]:
        lanes = count_lanes(inputs)
        inputs = _in_every_lane(inputs, lanes)
        if self.quick is None:
            return self.full(inputs), jnp.zeros(lanes, bool)
        result, holds = spread(self.quick(inputs), lanes)
        return _mended(result, ~holds, lambda: self.full(inputs)), holds


def _in_every_lane(inputs: Any, lanes: int) -> Any:
    return inputs._make((inputs[0], *spread(inputs[1:], lanes)))


def _numbered(tree: U) -> U:
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(range(len(leaves)))


def _mended(value: U, lanes: Array, compute: Callable[[], U]) -> U:
    """`value`, with `compute()` in `lanes`."""
    return lax.cond(
        anywhere(lanes), lambda: choose(lanes, compute(), value), lambda: value
    )


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """The inputs are the leaves, then the quick lanes, and then the sound ones."""

    tiers: Tiers
    structure: Any

    def push(self, x: list[Array], directions: list[Sparse]) -> list[Array]:
        return self._by_tier(lambda form, x: form(x), x, directions)

    def pull(
        self,
        x: list[Array],
        directions: list[Sparse],
        w: Sparse,
        wanted: list[bool],
        share: Share,
    ) -> list[Array]:
        lanes, present = count_lanes((x, w)), [y is not None for y in w]

        def gradient(form: Callable, x: list[Array]) -> list[Array]:
            def outputs(moving: list[Array]) -> list[Array]:
                every = spread(form(eqx.combine(moving, fixed)), lanes)
                return list(itertools.compress(every, present))

            # Each lane gets its own cotangent, so that a failed one can be left out.
            moving, fixed = eqx.partition(x, wanted)
            pull_back = jax.vjp(outputs, spread(moving, lanes))[1]
            return jax.tree.leaves(pull_back(spread(jax.tree.leaves(w), lanes)))

        return self._by_tier(gradient, x, directions)

    def _by_tier(
        self, derive: Callable, x: list[Array], directions: list[Sparse]
    ) -> list[Array]:
        tiers, (quick, sound) = self.tiers, x[-2:]

        def of(fn: Callable) -> list[Array]:
            def form(x: list[Array]) -> list[Array]:
                inputs = _in_every_lane(
                    self.structure.unflatten(x[:-2]), count_lanes(x)
                )
                return list(tiers.moving(fn(inputs)))

            return along(lambda x: (derive(form, x), None), x, directions)[0]

        if (first := tiers.quick) is None:
            values = of(tiers.full)
        else:
            values = of(lambda inputs: first(inputs)[0])
            values = spread(values, count_lanes((values, x)))
            values = _mended(values, sound & ~quick, functools.partial(of, tiers.full))
        return [jnp.where(sound, y, 0) for y in values]
