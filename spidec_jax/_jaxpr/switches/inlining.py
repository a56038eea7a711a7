"""Writing out the control flow and the calls that hide switches."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..._xla.versions import scan_counts
from ..programs import equations
from .branches import has_branches
from .marks import Marks, Node, joined

LONGEST_LOOP = 64
"""Rounds of a loop that is written out for its switches."""

_Within = Callable[[Any, Sequence[Node]], list[Node]]


def inlined(
    within: _Within, equation: JaxprEqn, nodes: list[Node]
) -> list[Node] | None:
    """The results by their parts, if there are switches among those to be had."""
    name, params = equation.primitive.name, equation.params
    if name == "clamp":
        low, x, high = (x.value for x in nodes)
        clip = lambda low, x, high: lax.min(lax.max(x, low), high)  # noqa: E731
        return within(jax.make_jaxpr(clip)(low, x, high), nodes)
    inner = equations([equation])
    if equation.effects or not any(map(has_branches, inner)):
        return None
    if name == "remat2":
        return within(params["jaxpr"], nodes)
    if name == "custom_jvp_call":
        names = {x.primitive.name for x in equations([equation])}
        # As `relu`. Any other rule is there for a reason.
        bare = names <= {name, "jit", "max", "min"}
        return within(params["call_jaxpr"], nodes) if bare else None
    if name == "cond":
        return _all_branches(within, params["branches"], nodes)
    if name == "scan" and 0 < params["length"] <= LONGEST_LOOP:
        return unrolled(within, equation, nodes, params["length"])
    return None


def is_long_loop(equation: JaxprEqn) -> bool:
    """It would be written out, but for its length."""
    if equation.primitive.name != "scan" or equation.params["length"] <= LONGEST_LOOP:
        return False
    return not equation.effects and any(map(has_branches, equations([equation])))


def _all_branches(within: _Within, branches: Any, nodes: list[Node]) -> list[Node]:
    """A `cond` as a selection, in which the others take no part in a gradient."""
    index, *operands = nodes
    held = Marks.HELD if index.marks & (Marks.VARYING | Marks.HELD) else Marks.NONE

    def masked(node: Node, chosen: Array) -> Node:
        if not jnp.issubdtype(jnp.result_type(node.value), jnp.inexact):
            return node
        value = jnp.where(chosen, node.value, lax.stop_gradient(node.value))
        return node._replace(value=value, marks=node.marks | held)

    results = [
        within(branch, [masked(x, index.value == k) for x in operands])
        for k, branch in enumerate(branches)
    ]
    return [
        Node(
            lax.select_n(index.value, *(x.value for x in each)), joined([index, *each])
        )
        for each in zip(*results, strict=True)
    ]


def unrolled(
    within: _Within, equation: JaxprEqn, nodes: list[Node], length: int
) -> list[Node]:
    body = equation.params["jaxpr"]
    constants, carried = scan_counts(equation)
    whole = constants + carried
    fixed, carry, rows = nodes[:constants], nodes[constants:whole], {}
    for k in range(length)[:: -1 if equation.params["reverse"] else 1]:
        sliced = [Node(jnp.asarray(x.value)[k], x.marks) for x in nodes[whole:]]
        results = within(body, [*fixed, *carry, *sliced])
        carry, rows[k] = results[:carried], results[carried:]
    columns = zip(*(rows[k] for k in range(length)), strict=True)
    stacks = [Node(jnp.stack([x.value for x in c]), joined(c)) for c in columns]
    return [*carry, *stacks]
