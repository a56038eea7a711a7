"""The abstract values with which the jaxpr of f(t, y) is searched for switches."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from ..interpreter import MOVES, SUMS
from ..reverse_rules import has_reverse_rule


class Marks(enum.Flag):
    """What is known of a value in the jaxpr. `TIME` and `STATE`: it reads t, or y."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    NONLINEAR = enum.auto()
    """It is nonlinear in t and y."""
    AFTER_PRODUCT = enum.auto()
    """It came through a matrix product."""
    AFTER_UNFOLLOWED = enum.auto()
    """It came through a switch that is not followed."""
    NO_JVP = enum.auto()
    """It has no forward derivative."""
    UNSIGNED = enum.auto()
    """It is part of y itself, and cannot be negative."""
    ZERO = enum.auto()
    """It is a constant that is known to be zero."""
    HELD = enum.auto()
    """It came through a jump that is held, so it is constant only within a step."""
    VARYING = TIME | STATE


class Line(NamedTuple):
    """One linear piece of each entry. `slope` and `offset` depend only on constants."""

    slope: Any
    offset: Any
    chosen: Any
    """The entries that lie on this line, in the held modes."""


class Lines(NamedTuple):
    """An array whose entries are piecewise linear in one scalar, which reads only t."""

    scalar: Any
    lines: list[Line]


class Node(NamedTuple):
    """A value in the jaxpr, with its marks and, if known, its linear pieces."""

    value: Any
    marks: Marks = Marks.NONE
    lines: Lines | None = None


def constant_node(value: Any) -> Node:
    known = isinstance(value, int | float | np.ndarray | np.generic)
    return Node(value, Marks.ZERO if known and not np.any(value) else Marks.NONE)


def joined(nodes: Sequence[Node]) -> Marks:
    """The marks that a result inherits from the operands `nodes`."""
    marks = functools.reduce(operator.or_, (x.marks for x in nodes), Marks.NONE)
    return marks & ~(Marks.UNSIGNED | Marks.ZERO)


def is_redundant(name: str, nodes: list[Node]) -> bool:
    """Is this max(y, 0) or abs(y) of a non-negative y, which needs no switch?"""
    bounded = all(x.marks & (Marks.UNSIGNED | Marks.ZERO) for x in nodes)
    zero = any(Marks.ZERO in x.marks for x in nodes)
    return bounded and (name == "abs" or (name == "max" and zero))


def is_linear(name: str, nodes: list[Node]) -> bool:
    """Is the operation linear in those operands that vary with t or y?"""
    varying = [bool(x.marks & Marks.VARYING) for x in nodes]
    if name in ("mul", "dot_general", "div"):
        return not (varying[1] and (varying[0] or name == "div"))
    if name == "select_n":
        return not varying[0]
    return name in MOVES | SUMS or name in ("neg", "stop_gradient")


def has_tangents(equation: JaxprEqn) -> bool:
    """Can forward mode differentiate the operation?"""
    return not has_reverse_rule(equation) and "callback" not in equation.params
