"""A tree as a few arrays, for a loop that selects and stores leaf by leaf."""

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
    moving: Float[Array, "entries lanes"]
    """The leaves that have derivatives."""
    fixed: Float[Array, "entries lanes"]
    counts: Int[Array, "entries lanes"] | None
    """The 32-bit integers, which a float32 could not hold."""
    structure: Any = eqx.field(static=True)
    leaves: tuple[tuple[int, tuple[int, ...], Any], ...] = eqx.field(static=True)
    """Which of the three holds each, its shape in one lane, and its type."""

    @staticmethod
    def of(tree: T, moving: Callable[[T], Any]) -> "Packed[T]":
        """The floats are of one type. Some move, and some do not."""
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

    def opened(self) -> T:
        def parts(place: int, rows: Array | None) -> Any:
            sizes = [math.prod(shape) for at, shape, _ in self.leaves if at == place]
            return iter(() if rows is None else lax.split(rows, sizes))

        left = list(map(parts, range(3), (self.moving, self.fixed, self.counts)))
        rows = ((next(left[place]), *kind) for place, *kind in self.leaves)
        return self.structure.unflatten(
            x.reshape(*shape, x.shape[-1]).astype(dtype) for x, shape, dtype in rows
        )
