"""PEtab's formulas as `Formula`. The `petab` package parses them, by its grammar."""

import math
from typing import Any

import sympy
from petab.v1.math import sympify_petab

from ..formula import (
    OPERATIONS,
    TIME,
    Formula,
    apply,
    as_number,
    fold,
    number,
    piecewise,
    symbol,
)

_FOLDED = {"Add", "Mul", "Min", "Max", "And", "Or", "Xor"}
_RENAMED = {
    "StrictLessThan": "lt",
    "LessThan": "le",
    "StrictGreaterThan": "gt",
    "GreaterThan": "ge",
    "Equality": "eq",
    "Unequality": "ne",
}


def read_formula(text: str) -> Formula:
    return as_number(_formula(sympify_petab(text)))


def _formula(x: Any) -> Formula:
    if x.is_Symbol:
        return symbol(TIME if x.name == "time" else x.name)
    if x is sympy.true or x is sympy.false:
        return number(bool(x))
    if x.is_number:
        return number(float(x) if x.is_extended_real else math.nan)
    kind = type(x).__name__
    if kind == "Piecewise":
        pieces = [(_formula(value), _formula(holds)) for value, holds in x.args]
        return piecewise(pieces, number(math.nan))
    operands = list(map(_formula, x.args))
    if kind == "ITE":
        return piecewise([(operands[1], operands[0])], operands[2])
    if kind in _FOLDED:
        return fold(kind.lower(), operands)
    if (op := _RENAMED.get(kind, kind.lower())) not in OPERATIONS:
        raise ValueError(f"The formula {x} is not supported.")
    return apply(op, *operands)
