"""Whether each f_i(t, y) has y_i as a factor, read from the jaxpr.

Each entry of each array gets the set of components that are its factors, as the bits of
an integer. An operation with no rule here has none, so the answer errs towards no.
"""

import functools
import operator
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .interpreter import VALUE_CALLS, interpret
from .rearranging import REARRANGING, rearranged

_LARGEST = 1024
"""A larger state is not analysed: the sets take memory as the square of its size."""
_NONE = np.zeros((), object)


def is_proportional(jaxpr: Jaxpr) -> bool:
    """For a program whose last input is y, and whose first results are f."""
    (size,) = jaxpr.invars[-1].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    if size > _LARGEST:
        return False
    own = np.array([1 << k for k in range(size)], object)
    inputs = [*[_NONE] * (len(jaxpr.invars) - 1), own]
    results = interpret(jaxpr, inputs, _rule, lambda _: _NONE, VALUE_CALLS)
    factors = np.concatenate([x.ravel() for x in map(_whole, results, jaxpr.outvars)])
    return bool((factors[:size] & own).all())


def _whole(factors: Any, var: Any) -> np.ndarray:
    return np.broadcast_to(np.asarray(factors, object), var.aval.shape)


def _rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in REARRANGING:
        return rearranged(equation, list(map(_whole, operands, equation.invars)))
    if name == "mul":
        return [operands[0] | operands[1]]
    if name in ("add", "sub", "select_n"):
        return [functools.reduce(operator.and_, operands[name == "select_n" :])]
    if name in ("div", "neg", "square") or (name == "integer_pow" and params["y"] > 0):
        return operands[:1]
    return [_NONE] * len(equation.outvars)
