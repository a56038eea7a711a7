"""Rewriting f so that its own reverse rules multiply matrices at full precision.

JAX traces the rule of a `custom_vjp` only when it transposes. With fixed steps that is
after `solve` has returned, and so outside `full_precision`.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._xla.settings import full_precision
from .interpreter import apply, interpret


def has_reverse_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("custom_vjp")


def with_precise_reverse_rules(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """Evaluate `jaxpr`, with each reverse rule inside one that sets the precision."""
    return interpret(jaxpr, inputs, _rule, lambda x: x)


def _rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    if not has_reverse_rule(equation):
        return apply(equation, *operands)

    def forward(*primals: Any) -> tuple[list[Array], Any]:
        values = [x.value for x in primals]
        moving, fixed = eqx.partition(values, [x.perturbed for x in primals])
        return jax.vjp(lambda x: apply(equation, *eqx.combine(x, fixed)), moving)

    @full_precision()
    def backward(pull_back: Any, cotangents: list) -> tuple:
        return tuple(*pull_back(list(map(_as_array, cotangents))))

    precise = jax.custom_vjp(lambda *x: apply(equation, *x))
    precise.defvjp(forward, backward, symbolic_zeros=True)
    return precise(*operands)


def _as_array(cotangent: Any) -> Any:
    zero = bool(type(cotangent) is SymbolicZero)
    return np.zeros(cotangent.shape, cotangent.dtype) if zero else cotangent
