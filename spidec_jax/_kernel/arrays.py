"""One member's arrays in a kernel: NumPy arrays of `Scalar`, or views of a buffer."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._jaxpr.scalars import Scalar, Scalars, constant, each
from .graph import BOOL, INDEX, Buffer, Graph
from .limits import CannotFuse


@dataclass(frozen=True, slots=True)
class Complex:
    real: Scalar
    imag: Scalar


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in memory. It may be long, since only the entries used are loaded."""

    buffer: Buffer
    rows: np.ndarray
    """The buffer's row for each entry."""

    @staticmethod
    def new(dtype: Any, shape: tuple[int, ...], **kind: Any) -> "Stored":
        rows = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return Stored(Buffer(checked(dtype), rows.size, **kind), rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape


Value = np.ndarray | Stored


def is_narrow(dtype: Any) -> bool:
    return str(dtype) in ("int8", "int16", "uint8", "uint16")


def wrapped(graph: Graph, dtype: np.dtype, x: Scalar) -> Scalar:
    """`x` wrapped round to the range of an 8-bit or 16-bit integer type."""
    spare = index(32 - 8 * dtype.itemsize)
    back = "shift_right_arithmetic" if dtype.kind == "i" else "shift_right_logical"
    return graph.apply(back, graph.apply("shift_left", x, spare), spare)


def checked(dtype: Any) -> np.dtype:
    """The type that stands for `dtype` in a kernel."""
    if is_narrow(dtype):
        return INDEX
    if not re.fullmatch("bool|(float|u?int)(32|64)", str(dtype)):
        raise CannotFuse(f"cannot compute in {dtype}, as f does")
    return np.dtype(dtype)


def literal(x: Any, dtype: Any) -> np.ndarray:
    """The array `x` as constant nodes."""
    if str(dtype).count("float0"):  # The tangent of an integer, which nothing reads.
        x, dtype = np.zeros(np.shape(x)), BOOL
    x = np.asarray(x, dtype)
    if x.dtype.kind == "c":
        return each(Complex, *(literal(y, y.dtype) for y in (x.real, x.imag)))
    return each(functools.partial(constant, dtype=checked(dtype)), x)


def constant_array(x: Any) -> np.ndarray:
    """A literal or a constant of a jaxpr, as constant nodes."""
    return literal(x, jax.typeof(x).dtype)


def index(k: Any) -> Scalar:
    return constant(k, INDEX)


def loaded(graph: Graph, x: Value) -> np.ndarray:
    """`x` as an array of scalars."""
    if isinstance(x, Stored):
        return each(lambda row: graph.load(x.buffer, index(row)), x.rows)
    return x


def is_table(x: Value) -> bool:
    """Is `x` a buffer that the kernel writes in place?"""
    return isinstance(x, Stored) and x.buffer.written


def flatten(graph: Graph, values: Sequence[Value]) -> Scalars:
    """The scalars that carry `values` through a loop or a branch."""
    entries = (y for x in values if not is_table(x) for y in loaded(graph, x).flat)
    return [
        part
        for y in entries
        for part in ((y.real, y.imag) if isinstance(y, Complex) else (y,))
    ]


def unflatten(scalars: Scalars, like: Sequence[Value]) -> list[Value]:
    """The inverse of `flatten`."""
    rest = iter(scalars)

    def entry(old: Any) -> Any:
        return (
            Complex(next(rest), next(rest)) if isinstance(old, Complex) else next(rest)
        )

    def rebuilt(x: Value) -> np.ndarray:
        old = x.rows if isinstance(x, Stored) else x
        return np.array([*map(entry, old.flat)], object).reshape(old.shape)

    return [x if is_table(x) else rebuilt(x) for x in like]


def select(graph: Graph, mask: Scalar, a: Any, b: Any) -> Any:
    if isinstance(a, Complex):
        parts = (a.real, b.real), (a.imag, b.imag)
        return Complex(*(graph.select(mask, *x) for x in parts))
    return graph.select(mask, a, b)


def where(graph: Graph, mask: Any, a: Any, b: Any) -> np.ndarray:
    return each(functools.partial(select, graph), mask, a, b)


def convert(graph: Graph, dtype: Any, a: Any) -> Any:
    if np.dtype(dtype).kind != "c":
        return graph.convert(a.real if isinstance(a, Complex) else a, checked(dtype))
    real = np.finfo(dtype).dtype
    a = a if isinstance(a, Complex) else Complex(a, constant(0, real))
    return Complex(graph.convert(a.real, real), graph.convert(a.imag, real))


def apply(graph: Graph, op: str, *args: Any) -> Any:
    """`Graph.apply`, with the complex arithmetic that Newton's matrix needs."""
    a, b, on = args[0], args[-1], graph.apply
    if not isinstance(a, Complex):
        return on(op, *args)
    if op in ("add", "neg", "sub"):
        return Complex(on(op, *(x.real for x in args)), on(op, *(x.imag for x in args)))
    if op == "mul":
        return Complex(
            on("sub", on("mul", a.real, b.real), on("mul", a.imag, b.imag)),
            on("add", on("mul", a.real, b.imag), on("mul", a.imag, b.real)),
        )
    if op != "div":
        raise CannotFuse(f"has no {op} of complex numbers, which f uses")
    # Scaled, since the squares of a stiff model's entries overflow in float32.
    size = on("max", on("abs", b.real), on("abs", b.imag))
    p, q = on("div", b.real, size), on("div", b.imag, size)
    norm = on("add", on("mul", p, b.real), on("mul", q, b.imag))
    inverse = Complex(on("div", p, norm), on("div", on("neg", q), norm))
    return apply(graph, "mul", a, inverse)
