"""Short loops, unrolled or not to suit the device.

On a GPU each iteration launches its kernels again, and the host decides each branch. On
a CPU loops and branches are cheap, and unrolled code is slow to compile.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import lax
from jaxtyping import Array

from .primitive import compiles_for_cpu, compiles_one_kernel

T = TypeVar("T")
U = TypeVar("U")

_MAX_UNROLLED_ROUNDS = 16
"""A longer loop is never unrolled."""


def launches_are_costly() -> bool:
    return not (compiles_for_cpu() or compiles_one_kernel())


def repeat(rounds: int, body: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0 to `rounds`, unrolled if short and not on a CPU."""
    unroll = rounds <= _MAX_UNROLLED_ROUNDS and not compiles_for_cpu()
    return lax.fori_loop(0, rounds, body, start, unroll=unroll)


def map_few(fn: Callable[[T], U], rows: T) -> U:
    """`lax.map` over a few rows, unrolled where kernel launches are costly."""
    unroll = launches_are_costly()
    return lax.scan(lambda _, row: (None, fn(row)), None, rows, unroll=unroll)[1]
