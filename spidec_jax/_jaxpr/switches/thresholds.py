"""Treating an array of switches on one scalar as a sorted table of thresholds.

In `t >= starts`, or in `abs(t - centres) < width`, each entry is linear in t, or
piecewise linear with a few lines. The lines' roots are sorted once, before the solve.
The mode of a single switch then counts the roots that have been passed, and each
entry's branch follows from the rank of its root.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..interpreter import apply, result_type
from .branches import COMPARISONS, KINKS
from .marks import Line, Lines, Marks, Node

_MAX_ENTRIES_WITHOUT_TABLE = 32
"""Up to this many entries, a switch for each is cheaper than a search."""
_MAX_LINES = 8
"""The most linear pieces of one entry. Each kink may double their number."""
_RESHAPES = frozenset({"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"})
_SCALINGS = frozenset({"convert_element_type", "div", "mul", "neg"})


class Table(NamedTuple):
    """The sorted roots of an array of lines."""

    roots: Array
    """Ascending. A root is passed once the scalar is at least as large."""
    rank: Array
    """For each line, the index of its root in `roots`."""
    before: Array
    """For each line, whether it is above zero before its root is passed."""


CountPassed = Callable[[Any, Callable[[], Table]], tuple[Table, Array]]
"""Given a scalar and a function that builds its table, returns the table and the number
of roots passed in the held mode."""


def lines_after(equation: JaxprEqn, nodes: list[Node]) -> Lines | None:
    """The result of a smooth operation as `Lines`; None if not piecewise linear."""
    name = equation.primitive.name
    if name not in _RESHAPES | _SCALINGS | {"add", "sub"}:
        return None
    like = result_type(equation)
    if like.dtype.kind != "f" or (given := _operands(equation, nodes)) is None:
        return None
    scalar, operands = given
    varying = [bool(x.marks & Marks.VARYING) for x in nodes]
    if name in _SCALINGS and any(varying[1:]) and (varying[0] or name == "div"):
        return None

    def line(parts: Sequence[Line]) -> Line:
        slopes, offsets, masks = zip(*parts, strict=True)
        if name in _SCALINGS:
            pairs = zip(parts, varying, strict=True)
            slopes = [x.slope if varies else x.offset for x, varies in pairs]
        (slope,), (offset,) = apply(equation, *slopes), apply(equation, *offsets)
        chosen = apply(equation, *masks)[0] if name in _RESHAPES else _all(masks)
        return Line(slope, offset, chosen)

    return Lines(scalar, list(map(line, itertools.product(*operands))))


def hold_by_table(
    equation: JaxprEqn, nodes: list[Node], count: CountPassed
) -> tuple[Array, Lines | None] | None:
    """The held result of a switching operation, and its lines, by a threshold table.

    Returns None if the operation cannot have a table.
    """
    name = equation.primitive.name
    if name not in COMPARISONS | KINKS | {"sign"}:
        return None
    if (given := _operands(equation, nodes)) is None:
        return None
    scalar, operands = given
    values = [x.value for x in nodes]
    if name in ("abs", "sign"):
        pairs = [(x, Line(-x.slope, -x.offset, x.chosen)) for x in operands[0]]
        values.append(-values[0])
    else:
        pairs = list(itertools.product(*operands))
    masks = [a.chosen & b.chosen for a, b in pairs]

    def above(sign: int, strictly: bool) -> list[Array]:
        """For each pair of lines (a, b), whether sign * (a - b) is above zero."""

        def make() -> Table:
            slopes = jnp.stack([sign * (a.slope - b.slope) for a, b in pairs])
            offsets = jnp.stack([sign * (a.offset - b.offset) for a, b in pairs])
            return _table(slopes, offsets, strictly)

        table, passed = count(scalar, make)
        return list((table.rank < passed) != table.before)

    def held(sides: list[Array]) -> Array:
        each = (mask & side for mask, side in zip(masks, sides, strict=True))
        return functools.reduce(jnp.logical_or, each)

    if name == "sign":
        sign = held(above(1, True)).astype(values[0].dtype) - held(above(-1, True))
        return jnp.where(jnp.isnan(values[0]), jnp.nan, sign), None
    sides = above(-1 if name in ("le", "lt", "min") else 1, name in ("gt", "lt"))
    if name in COMPARISONS:
        return held(sides), None
    lines = [
        line._replace(chosen=mask & chosen)
        for pair, mask, side in zip(pairs, masks, sides, strict=True)
        for line, chosen in zip(pair, (side, ~side), strict=True)
    ]
    # Propagate a NaN in either operand.
    value = jnp.where(held(sides) | jnp.isnan(values[0]), *values)
    return value, Lines(scalar, lines)


def _operands(
    equation: JaxprEqn, nodes: list[Node]
) -> tuple[Any, list[list[Line]]] | None:
    """The one scalar that a long array varies with, and the lines of each operand."""
    if (like := result_type(equation)).size <= _MAX_ENTRIES_WITHOUT_TABLE:
        return None
    each = list(map(_lines_of, nodes))
    known = [x for x in each if x is not None]
    scalars = {id(x.scalar): x.scalar for x in known if x.scalar is not None}
    if len(known) < len(each) or len(scalars) != 1:
        return None
    if functools.reduce(lambda n, x: n * len(x.lines), known, 1) > _MAX_LINES:
        return None

    def spread(lines: Lines, node: Node) -> list[Line]:
        own = equation.primitive.name in _RESHAPES
        shape = jnp.shape(node.value) if own else like.shape
        return [Line(*(jnp.broadcast_to(x, shape) for x in y)) for y in lines.lines]

    return *scalars.values(), list(map(spread, known, nodes))


def _lines_of(node: Node) -> Lines | None:
    value, marks, lines = node
    dtype = jnp.result_type(value)
    if lines is not None or Marks.STATE in marks or dtype.kind != "f":
        return lines
    zero, one, always = dtype.type(0), dtype.type(1), jnp.bool_(True)
    if Marks.TIME in marks:
        return Lines(value, [Line(one, zero, always)]) if jnp.size(value) == 1 else None
    if Marks.HELD in marks:
        return None
    return Lines(None, [Line(zero, jnp.asarray(value, dtype), always)])


def _all(masks: Sequence[Array]) -> Array:
    return functools.reduce(jnp.logical_and, masks)


def _table(slope: Array, offset: Array, strictly: bool) -> Table:
    """Sort the roots of the lines. `strictly` tests them by > 0, rather than >= 0."""
    flips = (slope != 0) & jnp.isfinite(slope) & jnp.isfinite(offset)
    roots = -jnp.where(flips, offset, 0) / jnp.where(flips, slope, 1)
    # If the comparison flips only after equality, move the root up to the next float.
    frozen = lax.stop_gradient(roots)
    gap = jnp.maximum(jnp.nextafter(frozen, jnp.inf) - frozen, jnp.finfo(frozen).tiny)
    roots += jnp.where((slope > 0) == strictly, gap, 0)
    roots = jnp.where(flips, roots, jnp.inf).ravel()
    # XLA would sort constants as it compiles, which is far slower.
    order = jnp.argsort(lax.optimization_barrier(lax.stop_gradient(roots)))
    places = lax.iota(jnp.int32, len(roots))
    rank = jnp.zeros_like(places).at[order].set(places).reshape(slope.shape)
    always = offset > 0 if strictly else offset >= 0
    return Table(roots[order], rank, jnp.where(flips, slope < 0, always))
