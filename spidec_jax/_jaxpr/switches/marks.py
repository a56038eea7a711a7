"""What is known of each value in the program of f(t, y), as its switches are sought."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ..interpreter import MOVES, SUMS


class Marks(enum.Flag):
    """Of a value in the program."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    CURVED = enum.auto()
    """It is not linear in them."""
    MIXED = enum.auto()
    """It came through a matrix product."""
    ROUGH = enum.auto()
    """It came through a switch that is not followed."""
    OPAQUE = enum.auto()
    """It has no forward derivative."""
    UNSIGNED = enum.auto()
    """It is part of y itself, and cannot be negative."""
    ZERO = enum.auto()
    HELD = enum.auto()
    """It came through a jump that is held, so it is constant only within a step."""
    VARYING = TIME | STATE


class Line(NamedTuple):
    """Only the last depends on more than the constants of f."""

    slope: Any
    offset: Any
    chosen: Any
    """The entries that lie on this line, in the held modes."""


class Lines(NamedTuple):
    """An array whose entries are piecewise linear in one scalar, which reads only t."""

    scalar: Any
    lines: list[Line]


class Node(NamedTuple):
    value: Any
    marks: Marks = Marks.NONE
    lines: Lines | None = None


def constant_node(value: Any) -> Node:
    known = isinstance(value, int | float | np.ndarray | np.generic)
    return Node(value, Marks.ZERO if known and not np.any(value) else Marks.NONE)


def joined(nodes: Sequence[Node]) -> Marks:
    marks = functools.reduce(operator.or_, (x.marks for x in nodes), Marks.NONE)
    return marks & ~(Marks.UNSIGNED | Marks.ZERO)


def is_idle(name: str, nodes: list[Node]) -> bool:
    """As max(y, 0), which is y."""
    bounded = all(x.marks & (Marks.UNSIGNED | Marks.ZERO) for x in nodes)
    zero = any(Marks.ZERO in x.marks for x in nodes)
    return bounded and (name == "abs" or (name == "max" and zero))


def is_linear(name: str, nodes: list[Node]) -> bool:
    varying = [bool(x.marks & Marks.VARYING) for x in nodes]
    if name in ("mul", "dot_general", "div"):
        return not (varying[1] and (varying[0] or name == "div"))
    if name == "select_n":
        return not varying[0]
    return name in MOVES | SUMS or name in ("neg", "stop_gradient")


def has_tangents(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return not name.startswith("custom_vjp") and "callback" not in equation.params
