"""A running error bound (Wilkinson's) on the rounding error of f.

Beside each value goes the size of the terms that were added to make it. Where terms
cancel, that size is far above the value's own, and eps times it is the rounding error.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._xla.sparse_product import sparse_product
from .finite_slopes import slope
from .interpreter import (
    CONTRACTIONS,
    MOVES,
    SUMS,
    VALUE_CALLS,
    apply,
    interpret,
)

_CANCELLING = {"cos", "log", "sin", "tan"}
"""Near a root other than 0, the argument's rounding dominates these results."""
_ELEMENTWISE = _CANCELLING | set(
    """
    abs atan cbrt div erf erfc exp exp2 expm1 integer_pow log1p logistic max min pow
    rem rsqrt sqrt square tanh
    """.split()
)


class _Node(NamedTuple):
    value: Any
    varies: bool
    """It depends on t or y. The rounding of a constant is part of the model."""
    terms: Array | None = None
    """The rounding error over eps. None stands for the absolute value."""

    @property
    def size(self) -> Array:
        return jnp.abs(self.value) if self.terms is None else self.terms


def with_term_sizes(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """The results of f(..., t, y), and then their rounding errors over eps."""
    *constants, t, y = inputs
    nodes = [*map(_constant, constants), _Node(t, True, jnp.abs(t)), _Node(y, True)]
    results = interpret(jaxpr, nodes, _rule, _constant, VALUE_CALLS)
    return [x.value for x in results] + [x.size for x in results]


def with_inherited_rounding(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """The rounding errors over eps of f(..., t, y). That of y is one more input."""
    *constants, t, y, terms = inputs
    nodes = [_Node(t, True, jnp.abs(t)), _Node(y, True, terms)]
    nodes = [*map(_constant, constants), *nodes]
    results = interpret(jaxpr, nodes, _rule, _constant, VALUE_CALLS)
    return [x.size for x in results]


def _constant(value: Any) -> _Node:
    return _Node(value, False)


def _rule(equation: JaxprEqn, nodes: list[_Node]) -> list[_Node]:
    if equation.primitive.name == "cond" and any(x.varies for x in nodes):
        return _in_branches(equation.params["branches"], nodes)
    values = apply(equation, *(x.value for x in nodes))
    varies = any(x.varies for x in nodes)
    real = not any(jnp.iscomplexobj(x.value) for x in nodes)
    bounded = varies and real and all(map(_is_float, values))
    terms = _terms(equation, nodes, values) if bounded else None
    if terms is None:
        return [_Node(x, varies) for x in values]
    return [_Node(x, True, size) for x, size in zip(values, terms, strict=True)]


def _in_branches(branches: Sequence[Any], nodes: list[_Node]) -> list[_Node]:
    def run(branch: Any) -> list[tuple[Any, Array]]:
        results = interpret(branch, nodes[1:], _rule, _constant, VALUE_CALLS)
        return [(x.value, x.size) for x in results]

    results = lax.switch(nodes[0].value, [functools.partial(run, x) for x in branches])
    return [_Node(x, True, size if _is_float(x) else None) for x, size in results]


def _terms(
    equation: JaxprEqn, nodes: list[_Node], values: list[Array]
) -> list[Array] | None:
    """The bounds on the results; None if they are just the absolute values."""
    name = equation.primitive.name
    inexact = [i for i, x in enumerate(nodes) if x.terms is not None]
    if name == "sub":
        return [nodes[0].size + nodes[1].size]
    if name == "spidec_sparse_product":
        matrix = equation.params["matrix"]
        if inexact or matrix.counts.max() > 1:
            return [sparse_product(matrix.absolute, nodes[0].size)]
    if name in SUMS | CONTRACTIONS or (inexact and name in MOVES):
        return apply(
            equation, *(x.size if _is_float(x.value) else x.value for x in nodes)
        )
    if name in _CANCELLING:
        inexact = [0]
    if not inexact:
        return None
    if name == "neg":
        return [nodes[0].size]
    operands = [x.value for x in nodes]
    if name == "mul":
        parts = [jnp.abs(operands[1 - i]) * nodes[i].size for i in inexact]
        return [sum(parts[1:], parts[0])]
    if name in _ELEMENTWISE:
        parts = [jnp.abs(slope(equation, operands, i)) * nodes[i].size for i in inexact]
        # A root at exactly zero has an infinite slope, but no rounding error.
        parts = [jnp.where(jnp.isfinite(x), x, 0) for x in parts]
        return [sum(parts, jnp.abs(values[0]))]
    return None


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)
