"""The rules of `scalarise` for `while`, `scan` and `cond`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .._jaxpr.programs import equations
from .._jaxpr.scalars import Scalar, Scalars, constant
from .._xla.versions import scan_counts, without_constants
from . import arrays, indexing
from .arrays import Value, index, literal
from .graph import BOOL, Graph

_MOST_ROUNDS = 32
"""A scan of up to this many iterations is unrolled, which makes its indices known."""

_MOST_UNROLLED = 2000
"""The most equations that unrolling may produce."""

Run = Callable[[Any, Sequence[Value]], list[Value]]
"""Scalarises an inner jaxpr on these inputs."""


def while_loop(graph: Graph, run: Run, params: dict, args: list[Value]) -> list[Value]:
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]
    start = args[second:]

    def part(name: str, constants: list[Value], carry: Scalars) -> Scalars:
        inputs = [*constants, *arrays.unflatten(carry, start)]
        return arrays.flatten(graph, run(params[name], inputs))

    last = graph.loop(
        lambda carry: part("cond_jaxpr", args[:first], carry)[0],
        functools.partial(part, "body_jaxpr", args[first:second]),
        arrays.flatten(graph, start),
    )
    return arrays.unflatten(last, start)


def scan(graph: Graph, run: Run, equation: JaxprEqn, args: list[Value]) -> list[Value]:
    params = equation.params
    body, length = params["jaxpr"], params["length"]
    fixed, carried = scan_counts(equation)
    stacks = args[fixed + carried :]
    types: list[Any] = [x.aval for x in equation.outvars[carried:]]
    zeros = [literal(np.zeros(x.shape), x.dtype) for x in types]
    start = [*args[fixed : fixed + carried], *zeros]

    def at(k: Scalar, x: Value) -> Scalars:
        return [k, *[index(0)] * (len(x.shape) - 1)]

    def one_round(k: Scalar, state: list[Value]) -> list[Value]:
        k = graph.apply("sub", index(length - 1), k) if params["reverse"] else k
        rows = (indexing.window(graph, x, at(k, x), (1, *x.shape[1:])) for x in stacks)
        rows = [arrays.loaded(graph, x)[0, ...] for x in rows]
        new = run(body, [*args[:fixed], *state[:carried], *rows])
        return new[:carried] + [
            indexing.updated(graph, x, arrays.loaded(graph, row)[None], at(k, x))
            for x, row in zip(state[carried:], new[carried:], strict=True)
        ]

    size = sum(1 for _ in equations(without_constants(body)))
    if length <= _MOST_ROUNDS and length * size <= _MOST_UNROLLED:
        for k in range(length):
            start = one_round(index(k), start)
        return start
    last = graph.count(
        index(0),
        index(length),
        lambda k, x: arrays.flatten(graph, one_round(k, arrays.unflatten(x, start))),
        arrays.flatten(graph, start),
    )
    return arrays.unflatten(last, start)


def cond(
    graph: Graph, run: Run, branches: Sequence, which: Scalar, args: list[Value]
) -> list[Value]:
    results = []

    def taken(k: int) -> Scalars:
        results[:] = run(branches[k], args)
        return arrays.flatten(graph, results)

    def chosen(k: int) -> Scalars:
        """The results, given that `which` is at most k."""
        if k == 0:
            return taken(0)
        here = (
            graph.convert(which, BOOL)
            if k == 1
            else graph.apply("eq", which, constant(k, which.dtype))
        )
        return graph.branch(here, lambda: taken(k), lambda: chosen(k - 1))

    return arrays.unflatten(chosen(len(branches) - 1), results)
