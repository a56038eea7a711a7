"""Compensated evaluation of f: the rounding error of each addition, by Fast2Sum.

This recovers a slow flow that is added to a far faster one. `_jaxpr/rounding_error.py`
runs on the same interpreter, but gives an unsigned bound, which cannot correct f.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jaxpr.interpreter import ELEMENTWISE, MOVES, VALUE_CALLS, apply, interpret
from .._jaxpr.programs import equations

_SUPPORTED = (ELEMENTWISE | MOVES | {"jit", "custom_jvp_call", "iota"}) | set(
    "and eq ge gt is_finite le lt ne not or".split()
)


class _Node(NamedTuple):
    value: Any
    correction: Array | None = None
    """What exact additions would add to `value`, to first order. None is zero."""


def can_compensate(jaxpr: Any) -> bool:
    """Are all additions binary? Reductions, matrix products and loops hide theirs."""
    return all(x.primitive.name in _SUPPORTED for x in equations(jaxpr))


def with_corrections(jaxpr: Any, *inputs: Array) -> list[Array]:
    """The results of `jaxpr`, and then what exact additions would add to each."""
    nodes = interpret(jaxpr, list(map(_Node, inputs)), _rule, _Node, calls=VALUE_CALLS)
    return [x.value for x in nodes] + [
        jnp.zeros_like(x.value) if x.correction is None else x.correction for x in nodes
    ]


def _rule(equation: Any, nodes: list[_Node]) -> list[_Node]:
    name, operands = equation.primitive.name, [x.value for x in nodes]
    incoming = {
        i: x.correction for i, x in enumerate(nodes) if x.correction is not None
    }

    def apply_with(chosen: dict[int, Array]) -> list[Array]:
        return apply(equation, *(chosen.get(i, x) for i, x in enumerate(operands)))

    values = apply_with({})
    if not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in values):
        return list(map(_Node, values))
    corrections: list = [None] * len(values)
    if incoming:
        chosen = {i: jnp.asarray(operands[i]) for i in incoming}
        corrections = jax.jvp(apply_with, (chosen,), (incoming,))[1]
    if name in ("add", "add_any", "sub"):
        error = _sum_error(operands[0], -operands[1] if name == "sub" else operands[1])
        corrections = [error + corrections[0] if incoming else error]
    return list(map(_Node, values, corrections))


def _sum_error(a: Array, b: Array) -> Array:
    """The exact sum less the rounded one. The selects also stop XLA cancelling it."""
    a_is_larger = jnp.abs(a) >= jnp.abs(b)
    large, small = jnp.where(a_is_larger, a, b), jnp.where(a_is_larger, b, a)
    return small - ((large + small) - large)
