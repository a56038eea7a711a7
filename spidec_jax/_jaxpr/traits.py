"""Properties of f(t, y) that its operations show, whatever its constants are.

The solver leaves out the work that a model cannot need. For example, only an f with a
threshold is sampled for narrow features.
"""

import enum
import functools
import operator

from jax.extend.core import Jaxpr, JaxprEqn

from .interpreter import CONTRACTIONS, MOVES, SUMS, interpret


class Traits(enum.Flag):
    """Flags on a value in the jaxpr. A result inherits those of its operands."""

    NONE = 0
    TIME = enum.auto()
    """It depends on t."""
    STATE = enum.auto()
    """It depends on y."""
    STEEP = enum.auto()
    """It holds a high or unknown power of y."""
    THRESHOLD = enum.auto()
    """It may change abruptly. Sums, products and ratios of low powers of y cannot."""
    JUMP = enum.auto()
    """It may be discontinuous in y."""
    SINGULAR = enum.auto()
    """An operation on the way here can have an infinite value or slope."""
    POLE = enum.auto()
    """An operation on the way here is infinite where y is zero, as K / y is."""
    SUM = enum.auto()
    """Terms were added, as in K + y, so it is unlikely to be zero."""
    VARYING = TIME | STATE


_WITHOUT_THRESHOLD = MOVES | SUMS | CONTRACTIONS
_WITHOUT_THRESHOLD |= {"mul", "neg", "square", "reduce_prod", "fft", "real", "imag"}
_WITHOUT_THRESHOLD |= {"cbrt", "sqrt"}
_CONTINUOUS = set("abs cos erf exp exp2 expm1 log log1p logistic max min".split())
_CONTINUOUS |= {"asinh", "atan", "cosh", "erfc", "sinh"}
_CONTINUOUS |= {"reduce_max", "reduce_min", "rsqrt", "sin", "tanh"}
_SINGULAR = set("acos acosh asin cbrt exp exp2 log log1p pow rsqrt sqrt".split())
_MULTIPLYING = {"div", "integer_pow", "mul", "square"}


def traits_of(jaxpr: Jaxpr) -> Traits:
    """All the flags on the results of a jaxpr whose last inputs are t and y."""
    results = interpret(
        jaxpr, input_traits(jaxpr), result_traits, lambda _: Traits.NONE
    )
    return _all(results)


def input_traits(jaxpr: Jaxpr) -> list[Traits]:
    return [Traits.NONE] * (len(jaxpr.invars) - 2) + [Traits.TIME, Traits.STATE]


def result_traits(equation: JaxprEqn, operands: list[Traits]) -> list[Traits]:
    """The rule of this pass."""
    name, traits = equation.primitive.name, _all(operands)
    if name in ("add", "reduce_sum"):
        traits |= Traits.SUM
    elif name not in MOVES:
        traits &= ~Traits.SUM
    if Traits.STATE in traits:
        traits |= _shape(equation, operands)
    if is_singular(equation, operands):
        traits |= Traits.SINGULAR
    if _has_pole(equation, operands[-1:], Traits.STATE):
        traits |= Traits.POLE
    return [traits] * len(equation.outvars)


def is_singular(equation: JaxprEqn, operands: list[Traits]) -> bool:
    """Can a slope of this operation be infinite or NaN at some t and y?"""
    name, traits = equation.primitive.name, _all(operands)
    if name in _MULTIPLYING and Traits.SINGULAR in traits:
        return True
    singular = name in _SINGULAR and bool(traits & Traits.VARYING)
    return singular or _has_pole(equation, operands[-1:], Traits.VARYING)


def _has_pole(equation: JaxprEqn, last: list[Traits], among: Traits) -> bool:
    """Does it divide by, or take the log of, a value that is no sum and has `among`?"""
    name, traits = equation.primitive.name, _all(last)
    inverts = name == "integer_pow" and equation.params["y"] < 0
    bare = bool(traits & among) and Traits.SUM not in traits
    return bare and (inverts or name in ("div", "log"))


def _shape(equation: JaxprEqn, operands: list[Traits]) -> Traits:
    """What an operation adds to the way a value depends on y."""
    name, last = equation.primitive.name, _all(operands[-1:])
    power = equation.params["y"] if name == "integer_pow" else 1
    steep = Traits.STEEP if name == "pow" or abs(power) > 2 else Traits.NONE
    if power < 0 or (name == "div" and Traits.STATE in last):
        return Traits.THRESHOLD if Traits.STEEP in last | steep else Traits.NONE
    if name in _CONTINUOUS or (name == "pow" and Traits.STATE in last):
        return Traits.THRESHOLD
    if name == "convert_element_type":
        smooth = equation.params["new_dtype"].kind in "fc"
    else:
        smooth = name in _WITHOUT_THRESHOLD or name in ("div", "integer_pow", "pow")
    return steep if smooth else Traits.THRESHOLD | Traits.JUMP


def _all(traits: list[Traits]) -> Traits:
    return functools.reduce(operator.or_, traits, Traits.NONE)
