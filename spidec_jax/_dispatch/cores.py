"""Spreading a batch over a CPU's cores, with one thread for each."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .._xla.blocks import even_parts
from .._xla.settings import is_debugging

T = TypeVar("T")

_CHUNKS_IN_A_PIECE = 4
"""A thread solves a *piece* of this many chunks in one call.

That hides the cost of the call, but leaves no core with much to do at the end, and lets
Ctrl-C act soon.
"""
_LEAST_COMPONENTS = 64
"""The least members times components in a piece that is worth waking a thread for."""
_SLIGHT = 1024
"""Below this many members times components, threads gain less than their set-up costs.
"""
_ALIGNMENT = 64
"""In bytes. JAX takes over an array with this alignment without copying it."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def piece_size(members: int, size: int, chunk: int) -> int:
    """The members in a piece, for a state of `size` and chunks of `chunk` members."""
    share = max(
        math.ceil(members / usable_cores()), math.ceil(_LEAST_COMPONENTS / size)
    )
    if share >= members:
        return members
    rounds = even_parts(share, _CHUNKS_IN_A_PIECE * chunk)[0]
    chunks, width = even_parts(math.ceil(share / rounds), chunk)
    return min(chunks * width, members)


def is_slight(members: int, size: int) -> bool:
    """Is the batch too small to gain from threads?"""
    return members * size < _SLIGHT


def may_use_threads(inputs: PyTree) -> bool:
    """Would the call run at once, on one CPU device, with no debugging aid on?"""
    places = {
        device
        for x in [jax.device_put(False), *jax.tree.leaves(inputs)]
        if isinstance(x, jax.Array)
        for device in ([None] if isinstance(x, Tracer) else x.devices())
    }
    on_cpu = len(places) == 1 and getattr(places.pop(), "platform", None) == "cpu"
    return on_cpu and jax.sharding.get_abstract_mesh().empty and not is_debugging()


def in_pieces(
    solve_from: Callable[[np.int32], T],
    members: int,
    piece: int,
    threads: int,
    done: Callable[[int], None],
) -> T:
    """Call `solve_from(first)` for each piece from a pool of threads, and join the
    results.

    `done(count)` reports each piece that ends.
    """
    if piece == members:
        result = jax.block_until_ready(solve_from(np.int32(0)))
        done(members)
        return result
    whole, lock = [], Lock()

    def solve(first: int) -> PyTree:
        leaves, structure = jax.tree.flatten(solve_from(np.int32(first)))
        leaves, count = list(map(np.asarray, leaves)), min(piece, members - first)
        with lock:
            if not whole:
                whole.extend(_empty((members, *x.shape[1:]), x.dtype) for x in leaves)
        for into, x in zip(whole, leaves, strict=True):
            into[first : first + count] = x[:count]
        done(count)
        return structure

    pool = ThreadPoolExecutor(threads)
    try:
        structure, *_ = pool.map(solve, range(0, members, piece))
    finally:  # After Ctrl-C or an error, no more pieces begin.
        pool.shutdown(wait=False, cancel_futures=True)
    return structure.unflatten(jax.device_put(whole, may_alias=True))


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)
