"""Inlining the calls and control flow that contain switches."""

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

MAX_UNROLLED_LENGTH = 64
"""The most iterations of a loop that is unrolled to expose its switches."""

_Within = Callable[[Any, Sequence[Node]], list[Node]]
"""Interprets an inner jaxpr on the given operands."""


def inlined(
    within: _Within, equation: JaxprEqn, nodes: list[Node]
) -> list[Node] | None:
    """The results of `equation`, inlined to expose its switches; None if it is not."""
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
        # Inline only a bare max or min, such as `relu`. Any other custom rule must be
        # preserved.
        bare = names <= {name, "jit", "max", "min"}
        return within(params["call_jaxpr"], nodes) if bare else None
    if name == "cond":
        return _all_branches(within, params["branches"], nodes)
    if name == "scan" and 0 < params["length"] <= MAX_UNROLLED_LENGTH:
        return unrolled(within, equation, nodes, params["length"])
    return None


def is_long_loop(equation: JaxprEqn) -> bool:
    """Is this a scan with switches that is too long to unroll?"""
    if (
        equation.primitive.name != "scan"
        or equation.params["length"] <= MAX_UNROLLED_LENGTH
    ):
        return False
    return not equation.effects and any(map(has_branches, equations([equation])))


def _all_branches(within: _Within, branches: Any, nodes: list[Node]) -> list[Node]:
    """A `cond` as a select over all branches. The unselected ones get no gradient."""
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
    """The results of the first `length` iterations of a scan, written out."""
    body = equation.params["jaxpr"]
    constants, carried = scan_counts(equation)
    first_scanned = constants + carried
    consts, carry, rows = nodes[:constants], nodes[constants:first_scanned], {}
    for k in range(length)[:: -1 if equation.params["reverse"] else 1]:
        sliced = [Node(jnp.asarray(x.value)[k], x.marks) for x in nodes[first_scanned:]]
        results = within(body, [*consts, *carry, *sliced])
        carry, rows[k] = results[:carried], results[carried:]
    columns = zip(*(rows[k] for k in range(length)), strict=True)
    stacks = [Node(jnp.stack([x.value for x in c]), joined(c)) for c in columns]
    return [*carry, *stacks]
