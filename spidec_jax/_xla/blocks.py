"""Splitting a batch into blocks of lanes or chunks of members, sized for the device."""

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
"""The number of lanes whose stages fit a CPU's L1 cache. With a power of two, all rows
would map to the same few cache sets."""
_MAX_SIZE_FULL_BLOCK = 16
"""A state with more components gets chunks of half a `BLOCK`."""
_SMALL_STATE = 32
"""States up to this size use lanes in any batch. A larger one fills the vector units by
itself, with the batch axis first."""
_MAX_SIZE_IN_LANES = 128
"""Up to this size, lanes are still as fast if the batch fills a vector, and much faster
for an f written as scalar formulas."""
_VECTOR_LANES = 16
"""The lanes that one iteration of a vectorised loop processes."""
_CACHE_LINE_LANES = 8
"""The lanes that fill a cache line."""
_CPU_COMPONENTS = 2048
"""Members times components in a chunk whose stages stay in a CPU's cache."""
_ACCELERATOR_COMPONENTS = 2**19
"""Members times components that saturate a GPU, using a few hundred megabytes."""

U = TypeVar("U")


class Workload(NamedTuple):
    """The properties of one solve that decide how a batch of them is laid out."""

    size: int
    """The number of components in one member's state."""
    lanes_allowed: bool
    has_matrix: bool
    """Each member factorises a matrix, which vectorises over lanes at any size."""

    def goes_in_lanes(self, members: int, largest_input: int = 0) -> bool:
        """Whether to batch in lanes, and not by `vmap`.

        `largest_input` is the size of the largest array that differs between members.
        """
        many = not is_symbolic_dim(members) and members >= _VECTOR_LANES
        large_inputs = largest_input > _SMALL_STATE**2
        max_size = _MAX_SIZE_IN_LANES if many and not large_inputs else _SMALL_STATE
        return self.lanes_allowed and (self.has_matrix or self.size <= max_size)

    @property
    def cpu_chunk(self) -> int:
        """The number of members that a CPU solves at once."""
        if self.goes_in_lanes(BLOCK) and not self._has_large_matrix:
            return BLOCK if self.size <= _MAX_SIZE_FULL_BLOCK else BLOCK // 2
        return self.chunk_within(_CPU_COMPONENTS)

    @property
    def block(self) -> int:
        """The maximum number of lanes that a CPU runs at once under `vmap`."""
        return self.cpu_chunk if self._has_large_matrix else BLOCK

    @property
    def _has_large_matrix(self) -> bool:
        return self.has_matrix and self.size > _SMALL_STATE

    def chunk_within(self, components: int) -> int:
        min_chunk = BLOCK // 2 if self.size <= _SMALL_STATE else 1
        return max(components // self.size, min_chunk)


def is_within(members: int, limit: int) -> bool:
    """`members <= limit`; False for the symbolic size of an exported batch."""
    return not is_symbolic_dim(members) and members <= limit


def even_parts(total: int, limit: int) -> tuple[int, int]:
    """The count and size of the fewest equal parts, up to `limit`, to cover `total`."""
    count = (total + limit - 1) // limit
    if is_symbolic_dim(total):
        return count, min_dim(total, limit)
    size = math.ceil(total / count)
    aligned = min(math.ceil(size / _CACHE_LINE_LANES) * _CACHE_LINE_LANES, limit)
    return count, aligned if size > 4 * _VECTOR_LANES else size


def padded(x: Array, length: int, axis: int) -> Array:
    """`x`, with its last member repeated up to `length`."""
    if is_symbolic_dim(length):
        return jnp.take(x, jnp.arange(length), axis, mode="clip")
    last = lax.slice_in_dim(x, x.shape[axis] - 1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, length - x.shape[axis], axis)], axis)


def unpadded(x: Array, length: int) -> Array:
    return x[jnp.arange(length)] if is_symbolic_dim(length) else x[:length]


def in_blocks(
    fn: Callable[..., list[Array]], num_primals: int, limit: int, *operands: Array
) -> list[Array]:
    """`fn(*operands)`, run sequentially on blocks of at most `limit` lanes.

    Padding lanes repeat the last lane of the first `num_primals` operands. `fn` is
    linear in the rest, which are padded with zeros and so add nothing to a sum over
    lanes.
    """
    lanes = count_lanes(operands)
    if lanes <= limit:
        return fn(*operands)
    blocks, width = even_parts(lanes, limit)

    def cut(index: int, x: Array) -> Array | None:
        if x.shape[-1] == 1:
            return None
        x = padded(x, blocks * width, -1)
        if index >= num_primals:
            x = jnp.where(jnp.arange(blocks * width) < lanes, x, 0)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, width), -2, 0)

    def run(parts: list[Array | None]) -> list[Array]:
        pairs = zip(operands, parts, strict=True)
        # Fused with the slicing or the transposing, `fn` would not vectorise.
        results = fn(*(x if part is None else materialize(part) for x, part in pairs))
        # `vmap` returns the batch axis first, so this is the only real transpose.
        return [jnp.moveaxis(materialize(x), -1, 0) for x in results]

    def join(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(blocks * width, *x.shape[2:])[:lanes], 0, -1)

    return list(map(join, lax.map(run, list(starmap(cut, enumerate(operands))))))


def in_chunks(fn: Callable[[PyTree], U], batch: PyTree, limit: int) -> U:
    """`fn(batch)`, on at most `limit` members at a time along the first axis."""
    members = jax.tree.leaves(batch)[0].shape[0]
    chunks, size = even_parts(members, limit)
    batch = jax.tree.map(lambda x: padded(x, chunks * size, 0), batch)
    if chunks == 1:
        return jax.tree.map(lambda x: unpadded(x, members), fn(batch))
    stacked = jax.tree.map(lambda x: x.reshape(chunks, size, *x.shape[1:]), batch)
    return jax.tree.map(
        lambda x: unpadded(x.reshape(chunks * size, *x.shape[2:]), members),
        lax.map(fn, stacked),
    )


def in_default_chunks(fn: Callable[[PyTree], U], batch: PyTree, load: Workload) -> U:
    """`in_chunks`, with the chunk size chosen for the target platform."""
    on_cpu = load.cpu_chunk
    members = jax.tree.leaves(batch)[0].shape[0]
    if is_within(members, on_cpu):
        return in_chunks(fn, batch, on_cpu)
    on_accelerator = load.chunk_within(_ACCELERATOR_COMPONENTS)
    return lax.platform_dependent(
        batch,
        cpu=lambda batch: in_chunks(fn, batch, on_cpu),
        default=lambda batch: in_chunks(fn, batch, on_accelerator),
    )
