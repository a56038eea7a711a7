"""libSBML's tree of a formula as a `Formula`."""

import decimal
import itertools
import math
from collections.abc import Mapping
from typing import Any

import libsbml

from ..formula import TIME, Formula, apply, fold, number, piecewise, symbol
from .equations import rate_of


def _by_type(prefix: str, names: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{k.upper()}"): x for k, x in names.items()}


_TRIGONOMETRIC = [x + h for x in "sin cos tan sec csc cot".split() for h in ("", "h")]
_FUNCTIONS = _by_type(
    "FUNCTION_",
    {x: x for x in (*_TRIGONOMETRIC, "abs", "exp", "floor", "factorial")}
    | {f"arc{x}": f"a{x}" for x in _TRIGONOMETRIC}
    | {"ceiling": "ceil", "ln": "log", "power": "pow"},
) | _by_type("", {"divide": "div", "power": "pow", "logical_not": "not"})
_FOLDED = (
    _by_type("", {"plus": "add", "times": "mul"})
    | _by_type("FUNCTION_", {"min": "min", "max": "max"})
    | _by_type("LOGICAL_", {"and": "and", "or": "or", "xor": "xor"})
)
_RELATIONS = _by_type(
    "RELATIONAL_",
    {"lt": "lt", "leq": "le", "gt": "gt", "geq": "ge", "eq": "eq", "neq": "ne"},
)
_CONSTANTS = _by_type("CONSTANT_", {"e": math.e, "pi": math.pi, "true": 1, "false": 0})


def read_math(element: Any, local: Mapping[str, str] | None = None) -> Formula | None:
    """The formula of `element`, or None. `local` renames a reaction's parameters."""
    if element is None or not element.isSetMath():
        return None
    # Not by recursion, since a long sum may be nested to any depth.
    nodes = [element.getMath()]
    for node in nodes:
        nodes += map(node.getChild, range(node.getNumChildren()))
    formulas: list[Any] = [None] * len(nodes)
    end = len(nodes)
    for k, node in reversed(list(enumerate(nodes))):
        start = end - node.getNumChildren()
        formulas[k], end = _formula(node, formulas[start:end], local or {}), start
    return formulas[0]


def _formula(node: Any, operands: list[Formula], local: Mapping[str, str]) -> Formula:
    kind = node.getType()
    if kind in _CONSTANTS:
        return number(_CONSTANTS[kind])
    if kind in _FUNCTIONS:
        return apply(_FUNCTIONS[kind], *operands)
    if kind in _FOLDED:
        return fold(_FOLDED[kind], operands)
    if kind in _RELATIONS:
        pairs = itertools.pairwise(operands)
        return fold("and", (apply(_RELATIONS[kind], *pair) for pair in pairs))
    match kind, operands:
        case libsbml.AST_REAL_E, _:  # `getValue` multiplies, and so rounds twice.
            mantissa = decimal.Decimal(repr(node.getMantissa()))
            return number(float(mantissa.scaleb(node.getExponent())))
        case _ if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return number(node.getValue())
        case libsbml.AST_NAME, _:
            return symbol(local.get(node.getName(), node.getName()))
        case libsbml.AST_NAME_TIME, _:
            return symbol(TIME)
        case libsbml.AST_FUNCTION_RATE_OF, [x] if x.op == "symbol":
            return symbol(rate_of(x.value))
        case libsbml.AST_MINUS, [x]:
            return number(-x.value) if x.op == "number" else apply("neg", x)
        case libsbml.AST_MINUS, [x, y]:
            return apply("sub", x, y)
        case libsbml.AST_FUNCTION_LOG, [base, x]:
            return apply("div", apply("log", x), apply("log", base))
        case libsbml.AST_FUNCTION_ROOT, [degree, x]:
            if degree.op == "number" and degree.value == 2:
                return apply("sqrt", x)
            return apply("pow", x, apply("div", number(1), degree))
        case libsbml.AST_FUNCTION_QUOTIENT, [x, y]:
            return _quotient(x, y)
        case libsbml.AST_FUNCTION_REM, [x, y]:
            return apply("sub", x, apply("mul", y, _quotient(x, y)))
        case libsbml.AST_LOGICAL_IMPLIES, [x, y]:
            return apply("or", apply("not", x), y)
        case libsbml.AST_FUNCTION_PIECEWISE, _:
            otherwise = operands[-1] if len(operands) % 2 else number(math.nan)
            return piecewise(
                zip(operands[::2], operands[1::2], strict=False), otherwise
            )
    raise ValueError(f"The formula {libsbml.formulaToL3String(node)} is not supported.")


def _quotient(x: Formula, y: Formula) -> Formula:
    """x / y, rounded towards zero."""
    ratio = apply("div", x, y)
    is_negative = apply("lt", ratio, number(0))
    return piecewise([(apply("ceil", ratio), is_negative)], apply("floor", ratio))
