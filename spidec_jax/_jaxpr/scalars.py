"""The scalar form of a jaxpr: NumPy arrays whose entries are nodes of a graph.

In this form a slice, a stack or a reshape only moves nodes, so it costs nothing.
`formulas` uses the form to regroup the scalar operations of a long f, and `_kernel` to
write a whole solve as one kernel.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(eq=False, repr=False, slots=True)  # A repr would repeat each shared node.
class Scalar:
    """One number: the result of `op` on `args`. Nodes compare by identity."""

    op: str
    dtype: np.dtype
    args: tuple["Scalar", ...] = ()
    value: Any = None
    """What `op` needs beside `args`: a constant's value, or the array of a load."""

    @property
    def known(self) -> bool:
        return self.op == "constant"


Scalars = list[Scalar]


def constant(value: Any, dtype: np.dtype) -> Scalar:
    """The node of a constant. Equal constants share one node."""
    with np.errstate(all="ignore"):
        return _constant(np.asarray(value).astype(dtype).tobytes(), dtype)


@functools.lru_cache(maxsize=2**16)
def _constant(bits: bytes, dtype: np.dtype) -> Scalar:
    return Scalar("constant", dtype, value=np.frombuffer(bits, dtype)[0])


def boxed(x: Any) -> np.ndarray:
    """`x` as an array. NumPy returns the bare entry for an array with no axes."""
    return x if isinstance(x, np.ndarray) else np.array(x, object)


def each(fn: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """`fn` applied entry by entry, with broadcasting."""
    with np.errstate(all="ignore"):  # Folding a constant may divide by zero.
        return boxed(np.frompyfunc(fn, len(arrays), 1)(*arrays))


def reachable(seeds: Iterable[T], neighbours: Callable[[T], Iterable[T]]) -> set[T]:
    """The `seeds`, and every node that a chain of `neighbours` leads to."""
    reached = set(seeds)
    waiting = list(reached)
    while waiting:
        new = set(neighbours(waiting.pop())) - reached
        reached |= new
        waiting += new
    return reached
