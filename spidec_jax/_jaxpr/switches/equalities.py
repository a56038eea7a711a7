"""Telling a condition that holds only at an instant, which no step would land on."""

import enum
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from ..._xla.versions import without_constants
from ..interpreter import interpret
from .branches import name_of

_STAIRS = frozenset({"ceil", "floor", "floor_divide", "isclose", "round", "sign"})


class _Reads(enum.Flag):
    """How a value in the program changes."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    STEP = enum.auto()
    """By jumps, with an inequality or a rounding."""
    EQUAL_TIME = enum.auto()
    EQUAL_STATE = enum.auto()
    SMOOTHLY = TIME | STATE


def is_equality(condition: Callable[..., Any], t: Any, y: Any) -> bool:
    """Of a function of t and y, given their types.

    Beside an inequality, one in y is taken to test a mode that is kept in the state.
    """
    jaxpr = without_constants(jax.make_jaxpr(condition)(t, y))
    inputs = [_Reads.NONE] * (len(jaxpr.invars) - 2) + [_Reads.TIME, _Reads.STATE]
    (reads,) = interpret(jaxpr, inputs, _rule, lambda _: _Reads.NONE, whole=_STAIRS)
    if reads & _Reads.SMOOTHLY:
        return False
    return _Reads.EQUAL_TIME in reads or reads == _Reads.EQUAL_STATE


def _rule(equation: JaxprEqn, operands: list[_Reads]) -> list[_Reads]:
    name, reads = (
        name_of(equation),
        functools.reduce(operator.or_, operands, _Reads.NONE),
    )
    if not reads & _Reads.SMOOTHLY:
        return [reads] * len(equation.outvars)
    if name == "eq":
        return [_Reads.EQUAL_TIME if _Reads.TIME in reads else _Reads.EQUAL_STATE]
    real = (jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)  # pyright: ignore[reportAttributeAccessIssue]
    return [reads if x and name not in _STAIRS else _Reads.STEP for x in real]
