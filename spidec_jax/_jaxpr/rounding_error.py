"""A running error bound: how large the terms were that cancelled in a result."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._xla.sparse_product import sparse_product
from .finite_slopes import slope
from .interpreter import CONTRACTIONS, MOVES, SUMS, apply, interpret, interpret_inner

_CANCELLING = {"cos", "log", "sin", "tan"}
"""These have zeros away from zero, where their argument's rounding is all there is."""
_ELEMENTWISE = _CANCELLING | set(
    """
    abs atan cbrt div erf erfc exp exp2 expm1 integer_pow log1p logistic max min pow
    rem rsqrt sqrt square tanh
    """.split()
)


class _Node(NamedTuple):
    value: Any
    varies: bool
    """If not, its rounding is part of the model, and no noise."""
    terms: Array | None = None
    """Its rounding error over eps. None if that is just its own size."""

    @property
    def size(self) -> Array:
        return jnp.abs(self.value) if self.terms is None else self.terms


def with_term_sizes(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """The results of f(..., t, y), and then their rounding errors over eps."""
    *constants, t, y = inputs
    nodes = [*map(_constant, constants), _Node(t, True, jnp.abs(t)), _Node(y, True)]
    results = interpret(jaxpr, nodes, _rule, _constant, keep_derivatives=False)
    return [x.value for x in results] + [x.size for x in results]


def with_inherited_rounding(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """The rounding errors over eps of f(..., t, y). That of y is one more input."""
    *constants, t, y, terms = inputs
    nodes = [_Node(t, True, jnp.abs(t)), _Node(y, True, terms)]
    nodes = [*map(_constant, constants), *nodes]
    results = interpret(jaxpr, nodes, _rule, _constant, keep_derivatives=False)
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
        results = interpret_inner(
            branch, nodes[1:], _rule, _constant, keep_derivatives=False
        )
        return [(x.value, x.size) for x in results]

    results = lax.switch(nodes[0].value, [functools.partial(run, x) for x in branches])
    return [_Node(x, True, size if _is_float(x) else None) for x, size in results]


def _terms(
    equation: JaxprEqn, nodes: list[_Node], values: list[Array]
) -> list[Array] | None:
    name = equation.primitive.name
    noisy = [i for i, x in enumerate(nodes) if x.terms is not None]
    if name == "sub":
        return [nodes[0].size + nodes[1].size]
    if name == "spidec_sparse_product":
        matrix = equation.params["matrix"]
        if noisy or matrix.counts.max() > 1:
            return [sparse_product(matrix.absolute, nodes[0].size)]
    if name in SUMS | CONTRACTIONS or (noisy and name in MOVES):
        return apply(
            equation, *(x.size if _is_float(x.value) else x.value for x in nodes)
        )
    if name in _CANCELLING:
        noisy = [0]
    if not noisy:
        return None
    if name == "neg":
        return [nodes[0].size]
    operands = [x.value for x in nodes]
    if name == "mul":
        parts = [jnp.abs(operands[1 - i]) * nodes[i].size for i in noisy]
        return [sum(parts[1:], parts[0])]
    if name in _ELEMENTWISE:
        parts = [jnp.abs(slope(equation, operands, i)) * nodes[i].size for i in noisy]
        # A root at exactly zero has an infinite slope, but does not jitter.
        parts = [jnp.where(jnp.isfinite(x), x, 0) for x in parts]
        return [sum(parts, jnp.abs(values[0]))]
    return None


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)
