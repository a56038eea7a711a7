"""Turning the axis of a `jax.vmap` into lanes; see `_lanes`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .autodiff import differentiated_as
from .deferred import deferred
from .kernel import Merge, needs_marking, on_one_cpu
from .lanes import count_lanes, spread

T = TypeVar("T")
U = TypeVar("U")

BLOCK = 128
"""Lanes whose stages stay in a CPU's nearest cache."""
_VECTOR = 16
"""Lanes that one round of a compiled loop takes."""


def fold_vmap(
    fn: Callable[[T], U], merge: Merge | None, like: Callable[[T], U] | None = None
) -> Callable[[T], U]:
    """Make `jax.vmap` hand `fn` more lanes. Derivatives are mapped the plain way.

    Given `merge`, a CPU runs the lanes in blocks, and merges kernels if it needs to.
    `like` cheaply gives values of the result's type, so that `fn` need be traced only
    once. Leave it out if `fn` has side effects.
    """

    def call(inputs: T) -> U:
        leaves, structure = jax.tree.flatten(inputs)

        def on_leaves(fn: Callable[[T], U]) -> Callable[[list[Array]], U]:
            return lambda x: spread(fn(structure.unflatten(x)), count_lanes(x))

        def compute(leaves: list[Array]) -> U:
            whole = on_leaves(fn)
            if merge is None or not on_one_cpu():
                return whole(leaves)
            return _in_blocks(
                functools.partial(merge, whole) if needs_marking() else whole, leaves
            )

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


def even_parts(total: int, most: int) -> tuple[int, int]:
    """The count and the size of the fewest equal parts that cover `total`."""
    count = math.ceil(total / most)
    size = math.ceil(total / count)
    whole_vectors = min(math.ceil(size / _VECTOR) * _VECTOR, most)
    return count, whole_vectors if size > 4 * _VECTOR else size


def _in_blocks(fn: Callable[[list[Array]], U], leaves: list[Array]) -> U:
    lanes = count_lanes(leaves)
    if lanes <= BLOCK:
        return fn(leaves)
    blocks, width = even_parts(lanes, BLOCK)

    def cut(x: Array) -> Array | None:
        if x.shape[-1] == 1:
            return None
        spare = jnp.repeat(x[..., -1:], blocks * width - lanes, axis=-1)
        x = jnp.concatenate([x, spare], axis=-1).reshape(*x.shape[:-1], blocks, width)
        return jnp.moveaxis(x, -2, 0)

    def run(parts: list[Array | None]) -> U:
        out = fn(
            [x if part is None else part for x, part in zip(leaves, parts, strict=True)]
        )
        # Lanes first is how `vmap` returns them, so they are moved only once.
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), out)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(blocks * width, *x.shape[2:])[:lanes], 0, -1)

    return jax.tree.map(join, lax.map(run, list(map(cut, leaves))))
