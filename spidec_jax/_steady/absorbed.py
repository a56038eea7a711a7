"""What the additions in f round away, such as a slow flow beside a fast one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jaxpr.interpreter import ELEMENTWISE, MOVES, VALUE_CALLS, apply, interpret
from .._jaxpr.programs import equations

_FOLLOWED = (ELEMENTWISE | MOVES | {"jit", "custom_jvp_call", "iota"}) | set(
    "and eq ge gt is_finite le lt ne not or".split()
)


class _Node(NamedTuple):
    value: Any
    missing: Array | None = None


def adds_in_pairs(program: Any) -> bool:
    """Not if a longer sum, a matrix product or a loop hides its additions."""
    return all(x.primitive.name in _FOLLOWED for x in equations(program))


def with_absorbed(program: Any, *inputs: Array) -> list[Array]:
    """The results, and then what exact additions would add to each."""
    nodes = interpret(
        program, list(map(_Node, inputs)), _rule, _Node, VALUE_CALLS
    )
    return [x.value for x in nodes] + [
        jnp.zeros_like(x.value) if x.missing is None else x.missing for x in nodes
    ]


def _rule(equation: Any, nodes: list[_Node]) -> list[_Node]:
    name, operands = equation.primitive.name, [x.value for x in nodes]
    inexact = {i: x.missing for i, x in enumerate(nodes) if x.missing is not None}

    def of_inexact(chosen: dict[int, Array]) -> list[Array]:
        return apply(equation, *(chosen.get(i, x) for i, x in enumerate(operands)))

    values = of_inexact({})
    if not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in values):
        return list(map(_Node, values))
    missing: list = [None] * len(values)
    if inexact:
        chosen = {i: jnp.asarray(operands[i]) for i in inexact}
        missing = jax.jvp(of_inexact, (chosen,), (inexact,))[1]
    if name in ("add", "add_any", "sub"):
        lost = _lost_in_sum(operands[0], -operands[1] if name == "sub" else operands[1])
        missing = [lost + missing[0] if inexact else lost]
    return list(map(_Node, values, missing))


def _lost_in_sum(a: Array, b: Array) -> Array:
    """Dekker's exact error. The selections also keep a compiler from cancelling it."""
    first = jnp.abs(a) >= jnp.abs(b)
    large, small = jnp.where(first, a, b), jnp.where(first, b, a)
    return small - ((large + small) - large)
