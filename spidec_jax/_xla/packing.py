"""Packing a pytree into a few arrays, for loops whose cost grows with each leaf."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .lanes import count_lanes, spread

T = TypeVar("T")


class Packed(eqx.Module, Generic[T]):
    """A pytree whose leaves are concatenated into at most three arrays."""

    moving: Float[Array, "entries lanes"]
    """The leaves that have derivatives."""
    fixed: Float[Array, "entries lanes"]
    """The leaves without derivatives, other than 32-bit integers, cast to float."""
    counts: Int[Array, "entries lanes"] | None
    """The 32-bit integers, which float32 could not represent exactly."""
    structure: Any = eqx.field(static=True)
    leaves: tuple[tuple[int, tuple[int, ...], Any], ...] = eqx.field(static=True)
    """For each leaf: the index of the array above that holds it, its shape without the
    lane axis, and its dtype."""

    @staticmethod
    def of(tree: T, moving: Callable[[T], Any]) -> "Packed[T]":
        """Pack `tree`. `moving(tree)` selects the leaves that keep their derivatives.

        All floats must have one dtype, and at least one leaf must go into each of
        `moving` and `fixed`.
        """
        leaves, structure = jax.tree.flatten(spread(tree, lanes := count_lanes(tree)))
        chosen = jax.tree.leaves(moving(structure.unflatten(range(len(leaves)))))
        kinds = [
            (0 if k in chosen else 1 + (x.dtype == jnp.int32), x.shape[:-1], x.dtype)
            for k, x in enumerate(leaves)
        ]
        rows, types = ([], [], []), [leaves[chosen[0]].dtype] * 2 + [jnp.int32]
        for x, (place, shape, _) in zip(leaves, kinds, strict=True):
            rows[place].append(x.reshape(math.prod(shape), lanes).astype(types[place]))
        return Packed(
            moving=jnp.concatenate(rows[0]),
            fixed=lax.stop_gradient(jnp.concatenate(rows[1])),
            counts=jnp.concatenate(rows[2]) if rows[2] else None,
            structure=structure,
            leaves=tuple(kinds),
        )

    def unpacked(self) -> T:
        """Unpack the original pytree."""

        def parts(place: int, rows: Array | None) -> Any:
            sizes = [math.prod(shape) for at, shape, _ in self.leaves if at == place]
            return iter(() if rows is None else lax.split(rows, sizes))

        remaining = list(map(parts, range(3), (self.moving, self.fixed, self.counts)))
        rows = ((next(remaining[place]), *kind) for place, *kind in self.leaves)
        return self.structure.unflatten(
            x.reshape(*shape, x.shape[-1]).astype(dtype) for x, shape, dtype in rows
        )
