"""Cutting a batch into parts that suit the platform."""

import math
from collections.abc import Callable
from itertools import starmap
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import min_dim
from jax.export import is_symbolic_dim
from jaxtyping import Array, PyTree

from .fusion import materialize
from .lanes import count_lanes

BLOCK = 112
"""Lanes whose stages stay in a CPU's nearest cache. With a power of two, their rows
would all fall into the same few sets of it."""
_MOST_IN_BLOCK = 16
"""With more components, half as many lanes do."""
_ALWAYS_IN_LANES = 32
"""A larger state fills the vector units by itself, with the batch first."""
_MOST_IN_LANES = 128
"""But lanes are as quick up to here if they fill a vector, and for an f of scalar
formulas much quicker."""
_VECTOR = 16
"""Lanes that one round of a compiled loop takes."""
_LINE = 8
"""Lanes that fill a line of the cache."""
_CPU_COMPONENTS = 2048
"""Members times components in a chunk whose stages stay in a CPU's cache."""
_ACCELERATOR_COMPONENTS = 2**19
"""Members times components that fill a GPU, in some hundred megabytes."""

U = TypeVar("U")


class Workload(NamedTuple):
    """What the layout of a batch depends on."""

    size: int
    """Of one member's state."""
    lanes_allowed: bool
    has_matrix: bool
    """Each member has its own, whose elimination runs along the lanes at any size."""

    def goes_in_lanes(self, members: int, largest_input: int = 0) -> bool:
        """`largest_input` is the size of the largest that the members do not share."""
        many = not is_symbolic_dim(members) and members >= _VECTOR
        heavy = largest_input > _ALWAYS_IN_LANES**2
        most = _MOST_IN_LANES if many and not heavy else _ALWAYS_IN_LANES
        return self.lanes_allowed and (self.has_matrix or self.size <= most)

    @property
    def cpu_chunk(self) -> int:
        """The members that a CPU solves at once."""
        if self.goes_in_lanes(BLOCK) and not self._has_large_matrix:
            return BLOCK if self.size <= _MOST_IN_BLOCK else BLOCK // 2
        return self.chunk_within(_CPU_COMPONENTS)

    @property
    def block(self) -> int:
        """The most lanes that a CPU runs at once under `vmap`."""
        return self.cpu_chunk if self._has_large_matrix else BLOCK

    @property
    def _has_large_matrix(self) -> bool:
        return self.has_matrix and self.size > _ALWAYS_IN_LANES

    def chunk_within(self, components: int) -> int:
        least = BLOCK // 2 if self.size <= _ALWAYS_IN_LANES else 1
        return max(components // self.size, least)


def is_within(members: int, most: int) -> bool:
    """Surely so: the size of an exported batch is not known yet."""
    return not is_symbolic_dim(members) and members <= most


def even_parts(total: int, most: int) -> tuple[int, int]:
    """The count and the size of the fewest equal parts that cover `total`."""
    count = (total + most - 1) // most
    if is_symbolic_dim(total):
        return count, min_dim(total, most)
    size = math.ceil(total / count)
    whole_vectors = min(math.ceil(size / _LINE) * _LINE, most)
    return count, whole_vectors if size > 4 * _VECTOR else size


def padded(x: Array, length: int, axis: int) -> Array:
    """`x`, with its last member repeated up to `length`."""
    if is_symbolic_dim(length):
        return jnp.take(x, jnp.arange(length), axis, mode="clip")
    last = lax.slice_in_dim(x, x.shape[axis] - 1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, length - x.shape[axis], axis)], axis)


def unpadded(x: Array, length: int) -> Array:
    return x[jnp.arange(length)] if is_symbolic_dim(length) else x[:length]


def in_blocks(
    fn: Callable[..., list[Array]], problem: int, most: int, *operands: Array
) -> list[Array]:
    """`fn(*operands)`, on one block of at `most` so many lanes after another.

    Spare lanes repeat the first `problem` operands. `fn` is linear in the others, which
    are zero there so that they add nothing to a sum over the lanes.
    """
    lanes = count_lanes(operands)
    if lanes <= most:
        return fn(*operands)
    blocks, width = even_parts(lanes, most)

    def cut(index: int, x: Array) -> Array | None:
        if x.shape[-1] == 1:
            return None
        x = padded(x, blocks * width, -1)
        if index >= problem:
            x = jnp.where(jnp.arange(blocks * width) < lanes, x, 0)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, width), -2, 0)

    def run(parts: list[Array | None]) -> list[Array]:
        pairs = zip(operands, parts, strict=True)
        # Fused with the slicing or the transposing, `fn` would not vectorise.
        results = fn(*(x if part is None else materialize(part) for x, part in pairs))
        # Lanes first is how `vmap` returns them, so they are moved only once.
        return [jnp.moveaxis(materialize(x), -1, 0) for x in results]

    def join(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(blocks * width, *x.shape[2:])[:lanes], 0, -1)

    return list(map(join, lax.map(run, list(starmap(cut, enumerate(operands))))))


def in_chunks(fn: Callable[[PyTree], U], batch: PyTree, most: int) -> U:
    """`fn(batch)`, on `most` members at a time. They lie along the first axis."""
    members = jax.tree.leaves(batch)[0].shape[0]
    chunks, size = even_parts(members, most)
    batch = jax.tree.map(lambda x: padded(x, chunks * size, 0), batch)
    if chunks == 1:
        return jax.tree.map(lambda x: unpadded(x, members), fn(batch))
    stacked = jax.tree.map(lambda x: x.reshape(chunks, size, *x.shape[1:]), batch)
    return jax.tree.map(
        lambda x: unpadded(x.reshape(chunks * size, *x.shape[2:]), members),
        lax.map(fn, stacked),
    )


def in_default_chunks(fn: Callable[[PyTree], U], batch: PyTree, load: Workload) -> U:
    """`in_chunks`, sized for the platform that is compiled for."""
    on_cpu = load.cpu_chunk
    members = jax.tree.leaves(batch)[0].shape[0]
    if is_within(members, on_cpu):
        return in_chunks(fn, batch, on_cpu)
    elsewhere = load.chunk_within(_ACCELERATOR_COMPONENTS)
    return lax.platform_dependent(
        batch,
        cpu=lambda batch: in_chunks(fn, batch, on_cpu),
        default=lambda batch: in_chunks(fn, batch, elsewhere),
    )
