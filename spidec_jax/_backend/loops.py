"""Loops and branches in the form that suits the device.

On a GPU each round of a loop launches its kernels anew, and the host decides each
branch. On a CPU those cost nothing, and what is written out is slow to compile.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from .primitive import compiles_for_cpu, compiles_one_kernel

T = TypeVar("T")
U = TypeVar("U")

_MOST_ROUNDS = 16


def unrolls(rounds: int) -> bool:
    return rounds <= _MOST_ROUNDS and not compiles_for_cpu()


def each_row(fn: Callable[[T], U], rows: T) -> U:
    """`lax.map`. Beside one kernel, whose states are few, all rows fit at once."""
    return jax.vmap(fn)(rows) if compiles_one_kernel() else lax.map(fn, rows)
