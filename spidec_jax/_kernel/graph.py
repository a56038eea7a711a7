"""The statements of a kernel: scalar operations, loads, stores, loops and branches.

`Graph` folds constants and repeated operations as it collects them.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from .._jaxpr.scalars import Scalar, Scalars, constant
from .limits import MOST_OPERATIONS, CannotFuse

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)


def _shift_right(x: Any, bits: Any) -> Any:
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    return (x.view(unsigned) >> bits.astype(unsigned)).view(x.dtype)


_COMPARISONS = {
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "ne": np.not_equal,
}
OPERATIONS: dict[str, Callable[..., Any]] = _COMPARISONS | {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "atan2": np.arctan2,
    "cos": np.cos,
    "div": lambda x, y: x / y if x.dtype.kind == "f" else x // y,
    "erf": scipy.special.erf,
    "exp": np.exp,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": np.negative,
    "or": np.bitwise_or,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": _shift_right,
    "sin": np.sin,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}
"""The operations that Mosaic has on both GPU and TPU, by their names in `jax.lax`.

Each has its NumPy equivalent, for folding constants. `div` takes only positive
integers. Any other operation is built from these in `functions`.
"""
_COMMUTING = {"add", "and", "mul", "or", "xor"}
_NEUTRAL = {"add": 0, "div": 1, "mul": 1, "or": 0, "sub": 0, "xor": 0}


@dataclass(eq=False)
class Buffer:
    """Rows in memory, each with one number for every member."""

    dtype: np.dtype
    rows: int
    written: bool = False
    contents: np.ndarray | None = None
    """Its values, if it is a table of constants."""


@dataclass(eq=False)
class Store:
    buffer: Buffer
    row: Scalar
    value: Scalar


@dataclass(eq=False)
class Region:
    """The body of a loop or of a branch."""

    statements: list["Statement"]
    results: list[Scalar]


@dataclass(eq=False)
class Loop:
    """A while loop. The first of its `variables` is the condition."""

    variables: list[Scalar]
    starts: list[Scalar]
    body: Region


@dataclass(eq=False)
class Branch:
    variables: list[Scalar]
    condition: Scalar
    if_not: Region
    if_so: Region


Statement = Scalar | Store | Loop | Branch


class Graph:
    """Collects the statements, in the order in which they are to run."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._seen: collections.ChainMap = collections.ChainMap()
        self._count = 0

    def _new(
        self, op: str, dtype: np.dtype, *args: Scalar, value: Any = None
    ) -> Scalar:
        key = op, dtype, args, value
        if (old := self._seen.get(key)) is not None:
            return old
        self._count += 1
        if self._count > MOST_OPERATIONS:
            raise CannotFuse(
                f"would need over {MOST_OPERATIONS:,} operations: f is too long, or it "
                "computes with all of a large array"
            )
        new = Scalar(op, dtype, args, value)
        self.statements.append(new)
        if value is None or not value.written:
            self._seen[key] = new
        return new

    def apply(self, op: str, *args: Scalar) -> Scalar:
        """The node of one of `OPERATIONS`, simplified where an operand is known."""
        a, b = args[0], args[-1]
        dtype = BOOL if op in _COMPARISONS else a.dtype
        if a.known and b.known:
            with np.errstate(all="ignore"):
                return constant(OPERATIONS[op](*(x.value for x in args)), dtype)
        if a.dtype == BOOL:  # A TPU has only logic on masks.
            if op in _COMPARISONS:
                return self.apply(op, *(self.convert(x, INDEX) for x in args))
            op = {"add": "or", "max": "or", "min": "and", "mul": "and"}.get(op, op)
        if a.known and op in _COMMUTING:
            args = a, b = b, a
        if a is b and op in ("and", "max", "min", "or"):
            return a
        if b.known:
            if b.value == _NEUTRAL.get(op):
                return a
            # Zero times NaN has to stay NaN, or a member that should fail would not.
            if op in ("and", "mul") and b.value == 0 and dtype.kind != "f":
                return b
            if dtype == BOOL and op in ("and", "or"):
                return a if op == "and" else b
        return self._new(op, dtype, *args)

    def invert(self, a: Scalar) -> Scalar:
        return self.apply("xor", a, constant(-1, a.dtype))

    def select(self, mask: Scalar, a: Scalar, b: Scalar) -> Scalar:
        if mask.known or a is b:
            return b if mask.known and not mask.value else a
        if a.dtype != BOOL:
            return self._new("select", a.dtype, mask, a, b)
        otherwise = self.apply("and", self.invert(mask), b)
        return self.apply("or", self.apply("and", mask, a), otherwise)

    def convert(self, a: Scalar, dtype: np.dtype) -> Scalar:
        if a.known or a.dtype == dtype:
            return constant(a.value, dtype) if a.known else a
        if a.dtype == BOOL:
            return self.select(a, constant(1, dtype), constant(0, dtype))
        if dtype != BOOL:
            return self._new("convert", dtype, a)
        if a.op == "select" and a.args[1:] == tuple(
            constant(x, a.dtype) for x in (1, 0)
        ):
            return a.args[0]
        return self.apply("ne", a, constant(0, a.dtype))

    def bitcast(self, a: Scalar, dtype: np.dtype) -> Scalar:
        if a.known:
            return constant(a.value.view(dtype), dtype)
        return self._new("bitcast", dtype, a)

    def hidden(self, a: Scalar) -> Scalar:
        """`a`, behind a barrier that keeps the compiler from folding it."""
        return self._new("hidden", a.dtype, a) if a.known and a.dtype != BOOL else a

    def highest(self, a: Scalar) -> Scalar:
        """The maximum of a mask or an index over a block of members."""
        if a.known:
            return a
        return self.convert(
            self._new("highest", INDEX, self.convert(a, INDEX)), a.dtype
        )

    def load(self, buffer: Buffer, row: Scalar) -> Scalar:
        """One number from `buffer`. The whole block must ask for the same `row`."""
        value = self._new("load", in_memory(buffer.dtype), row, value=buffer)
        return self.convert(value, buffer.dtype)

    def store(self, buffer: Buffer, row: Scalar, value: Scalar) -> None:
        value = self.convert(value, in_memory(buffer.dtype))
        self.statements.append(Store(buffer, row, value))

    @contextlib.contextmanager
    def _region(self) -> Iterator[Region]:
        outer, region = (self.statements, self._seen), Region([], [])
        self.statements, self._seen = region.statements, self._seen.new_child()
        yield region
        self.statements, self._seen = outer

    def _packed(self, values: Sequence[Scalar]) -> Scalars:
        return [self.convert(x, in_memory(x.dtype)) for x in values]

    def _unpacked(self, values: Sequence[Scalar], like: Sequence[Scalar]) -> Scalars:
        return [self.convert(x, y.dtype) for x, y in zip(values, like, strict=True)]

    def loop(
        self,
        test: Callable[[Scalars], Scalar],
        body: Callable[[Scalars], Scalars],
        starts: Scalars,
    ) -> Scalars:
        """`lax.while_loop`. A variable that the body leaves alone is not carried."""
        first = test(starts)
        if first.known and not first.value:
            return starts
        packed = self._packed([first, *starts])
        variables = [Scalar("variable", x.dtype) for x in packed]
        with self._region() as region:
            old = self._unpacked(variables[1:], starts)
            new = body(old)
            region.results = self._packed([test(new), *new])
        changing = [a is not b for a, b in zip(old, new, strict=True)]
        for k in np.flatnonzero(np.logical_not(changing)) + 1:
            variables[k].op, variables[k].args = "same", (packed[k],)
        self.statements.append(Loop(variables, packed, region))
        last = self._unpacked(variables[1:], starts)
        return [x if c else y for c, x, y in zip(changing, last, starts, strict=True)]

    def count(
        self,
        low: Scalar,
        end: Scalar,
        body: Callable[[Scalar, Scalars], Scalars],
        starts: Scalars,
    ) -> Scalars:
        """`lax.fori_loop`: `body(k, values)` for `low <= k < end`."""
        one = constant(1, INDEX)
        return self.loop(
            lambda x: self.apply("lt", x[0], end),
            lambda x: [self.apply("add", x[0], one), *body(x[0], x[1:])],
            [low, *starts],
        )[1:]

    def branch(
        self,
        condition: Scalar,
        if_so: Callable[[], Scalars],
        if_not: Callable[[], Scalars],
    ) -> Scalars:
        """`lax.cond`."""
        if condition.known:
            return if_so() if condition.value else if_not()
        with self._region() as no:
            a = if_not()
            no.results = self._packed(a)
        with self._region() as yes:
            b = if_so()
            yes.results = self._packed(b)
        variables = [Scalar("variable", x.dtype) for x in no.results]
        self.statements.append(Branch(variables, condition, no, yes))
        results = self._unpacked(variables, a)
        return [x if x is y else z for x, y, z in zip(a, b, results, strict=True)]


def in_memory(dtype: np.dtype) -> np.dtype:
    """The type in memory, and across a loop or a branch. Masks are integers there."""
    return INDEX if dtype == BOOL else dtype
