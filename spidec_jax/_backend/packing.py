"""A tree as two arrays, for a loop that selects, stores and transposes leaf by leaf."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .lanes import count_lanes, spread

T = TypeVar("T")


class Packed(eqx.Module, Generic[T]):
    moving: Float[Array, "entries lanes"]
    """The leaves that have derivatives."""
    fixed: Float[Array, "entries lanes"]
    structure: Any = eqx.field(static=True)
    leaves: tuple[tuple[bool, tuple[int, ...], Any], ...] = eqx.field(static=True)
    """Whether each moves, its shape in one lane, and its type."""

    @staticmethod
    def of(tree: T, moving: Callable[[T], Any]) -> "Packed[T]":
        """The leaves are masks, or floats of one type. Some move, and some do not."""
        leaves, structure = jax.tree.flatten(spread(tree, lanes := count_lanes(tree)))
        chosen = jax.tree.leaves(moving(structure.unflatten(range(len(leaves)))))
        kinds = [(k in chosen, x.shape[:-1], x.dtype) for k, x in enumerate(leaves)]
        rows: dict[bool, list[Array]] = {True: [], False: []}
        for x, (moves, shape, _) in zip(leaves, kinds, strict=True):
            x = x.reshape(math.prod(shape), lanes)
            rows[moves].append(x.astype(leaves[chosen[0]].dtype))
        both = jnp.concatenate(rows[True]), jnp.concatenate(rows[False])
        return Packed(both[0], lax.stop_gradient(both[1]), structure, tuple(kinds))

    def opened(self) -> T:
        def parts(rows: Array, moving: bool) -> Any:
            shapes = (shape for moves, shape, _ in self.leaves if moves == moving)
            return iter(lax.split(rows, list(map(math.prod, shapes))))

        left = {True: parts(self.moving, True), False: parts(self.fixed, False)}
        rows = ((next(left[moves]), *kind) for moves, *kind in self.leaves)
        return self.structure.unflatten(
            x.reshape(*shape, x.shape[-1]).astype(dtype) for x, shape, dtype in rows
        )
