"""Detecting an event condition that is an equality, which no step would land on."""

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

_STEP_FUNCTIONS = frozenset(
    {"ceil", "floor", "floor_divide", "isclose", "round", "sign"}
)
"""Piecewise constant functions."""


class _Reads(enum.Flag):
    """How a value in the jaxpr depends on t and y."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    STEP = enum.auto()
    """It is piecewise constant, through an inequality or a rounding."""
    EQUAL_TIME = enum.auto()
    EQUAL_STATE = enum.auto()
    SMOOTHLY = TIME | STATE


def is_equality(condition: Callable[..., Any], t: Any, y: Any) -> bool:
    """Does `condition(t, y)` hold only at an instant? `t` and `y` give only types.

    An equality in y that is combined with an inequality does not count: it is taken to
    test a mode that is stored in the state.
    """
    jaxpr = without_constants(jax.make_jaxpr(condition)(t, y))
    inputs = [_Reads.NONE] * (len(jaxpr.invars) - 2) + [_Reads.TIME, _Reads.STATE]
    (reads,) = interpret(
        jaxpr, inputs, _rule, lambda _: _Reads.NONE, whole=_STEP_FUNCTIONS
    )
    if reads & _Reads.SMOOTHLY:
        return False
    return _Reads.EQUAL_TIME in reads or reads == _Reads.EQUAL_STATE


def _rule(equation: JaxprEqn, operands: list[_Reads]) -> list[_Reads]:
    name = name_of(equation)
    reads = functools.reduce(operator.or_, operands, _Reads.NONE)
    if not reads & _Reads.SMOOTHLY:
        return [reads] * len(equation.outvars)
    if name == "eq":
        return [_Reads.EQUAL_TIME if _Reads.TIME in reads else _Reads.EQUAL_STATE]
    real = (jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)  # pyright: ignore[reportAttributeAccessIssue]
    return [reads if x and name not in _STEP_FUNCTIONS else _Reads.STEP for x in real]
