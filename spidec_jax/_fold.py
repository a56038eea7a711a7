"""Turning the axis of a `jax.vmap` into lanes; see `_lanes`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ._deferred import deferred
from ._kernel import in_one_kernel, needs_marking
from ._lanes import count_lanes, differentiated_as, spread
from ._model import Traced
from ._products import without_products

T = TypeVar("T")
U = TypeVar("U")

_FEW_LANES = 1024
"""Up to here one kernel is faster than many; beyond, the many can share out cores."""


def fold_vmap(
    fn: Callable[[T], U], like: Callable[[T], U] | None = None
) -> Callable[[T], U]:
    """Make `jax.vmap` hand `fn` more lanes. Derivatives are mapped the plain way.

    `like` cheaply gives values of the result's type, so that `fn` need be traced only
    once. Leave it out if `fn` has side effects.
    """

    def call(inputs: T) -> U:
        leaves, structure = jax.tree.flatten(inputs)

        def on_leaves(fn: Callable[[T], U]) -> Callable[[list[Array]], U]:
            return lambda x: spread(fn(structure.unflatten(x)), count_lanes(x))

        def compute(leaves: list[Array]) -> U:
            lanes = count_lanes(leaves)
            if lanes > _FEW_LANES or not needs_marking():
                return on_leaves(fn)(leaves)
            small = fn if lanes > 1 else lambda x: fn(_without_products(x))
            return in_one_kernel(on_leaves(small), leaves)

        @custom_vmap
        def run(leaves: list[Array]) -> U:
            if like is None:
                return compute(leaves)
            return deferred(compute, leaves, jax.eval_shape(on_leaves(like), leaves))

        @run.def_vmap
        def _(size: int, batched: list[Any], leaves: list[Array]) -> tuple[U, Any]:
            lanes = count_lanes(leaves)

            def fold(x: Array, mapped: bool) -> Array:
                if not mapped and x.shape[-1] == 1:
                    return x
                x = jnp.moveaxis(x, 0, -2) if mapped else x[..., None, :]
                shape = x.shape[:-2]
                x = jnp.broadcast_to(x, (*shape, size, lanes))
                return x.reshape(*shape, size * lanes)

            def unfold(x: Array) -> Array:
                return jnp.moveaxis(x.reshape(*x.shape[:-1], size, lanes), -2, 0)

            out = run(jax.tree.map(fold, leaves, batched[0]))
            return jax.tree.map(unfold, out), jax.tree.map(lambda _: True, out)

        return run(leaves)

    return differentiated_as(call, fn)


def _without_products(inputs: T) -> T:
    def is_traced(x: Any) -> bool:
        return isinstance(x, Traced)

    def rewrite(x: Any) -> Any:
        return Traced(without_products(x.jaxpr), x.constants) if is_traced(x) else x

    return jax.tree.map(rewrite, inputs, is_leaf=is_traced)
