"""Loops and branches in the form that suits the device.

On a GPU each round of a loop launches its kernels anew, and the host decides each
branch. On a CPU those cost nothing, and what is written out is slow to compile.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import lax
from jaxtyping import Array

from .primitive import compiles_for_cpu, compiles_one_kernel

T = TypeVar("T")
U = TypeVar("U")

_MOST_ROUNDS = 16
"""A longer loop is not written out."""


def launches_are_costly() -> bool:
    return not (compiles_for_cpu() or compiles_one_kernel())


def repeat(rounds: int, body: Callable[[Array, T], T], start: T) -> T:
    unroll = rounds <= _MOST_ROUNDS and not compiles_for_cpu()
    return lax.fori_loop(0, rounds, body, start, unroll=unroll)


def for_few(fn: Callable[[T], U], rows: T) -> U:
    """`lax.map`, over a handful of rows."""
    unroll = launches_are_costly()
    return lax.scan(lambda _, row: (None, fn(row)), None, rows, unroll=unroll)[1]
