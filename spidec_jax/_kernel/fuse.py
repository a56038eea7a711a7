"""Splitting a solve into its loops, which become one kernel, and the rest."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._jaxpr.interpreter import interpret, result_type
from .._jaxpr.programs import pruned, run, variables
from .._jaxpr.scalars import Scalar, Scalars, constant
from .._xla.lanes import count_lanes
from .._xla.versions import without_constants
from .arrays import Stored, Value, constant_array, index, loaded
from .graph import Graph
from .launch import launch
from .limits import CannotFuse
from .scalarise import Scalariser
from .tables import TABLE


def in_kernel(
    platform: str, fn: Callable[..., list[Array]], *operands: Array
) -> list[Array]:
    """`fn(*operands)`, with its loops run as one kernel over the lanes."""
    if is_symbolic_dim(members := count_lanes(operands)):
        raise CannotFuse("needs to know the number of members")
    types = [jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype) for x in operands]
    program = jax.make_jaxpr(fn)(*types)
    inside, after = _split(pruned(without_constants(program)))

    scalariser, inputs = Scalariser(), {}
    given: list[Value] = [*map(constant_array, program.consts)]
    for x, like in zip(operands, types, strict=True):
        stored = Stored.new(like.dtype, like.shape)
        inputs[stored.buffer] = x.reshape(stored.buffer.rows, x.shape[-1])
        given.append(stored)
    results: dict[Any, Stored] = {}

    def rule(equation: JaxprEqn, args: list[Value]) -> list[Value]:
        if equation.primitive is TABLE:
            values: list[Value] = [_zeros(scalariser.graph, result_type(equation))]
        else:
            values = scalariser.rule(equation, args)
        # Stored at once, since they would hold registers all through the later loops.
        for x, value in zip(equation.outvars, values, strict=True):
            if x in inside.outvars:
                results[x] = _in_memory(scalariser.graph, value, x.aval)
        return values

    interpret(inside, given, rule, constant_array, calls={})
    returned = [x.buffer for x in results.values()]
    written = launch(platform, scalariser.graph.statements, inputs, returned, members)

    def lanes(variable: Any) -> Array:
        x, dtype = results[variable], variable.aval.dtype
        if not x.buffer.rows:
            return jnp.zeros((*x.shape, members), dtype)
        return written[x.buffer].reshape(*x.shape, members).astype(dtype)

    def finish(own: list[Array], *operands: Array) -> list[Array]:
        inputs = (x[..., None] for x in operands)
        return [x[..., 0] for x in run(after, *program.consts, *inputs, *own)]

    axes = [None if x.shape[-1] == 1 else -1 for x in operands]
    return jax.vmap(finish, (-1, *axes), -1)(
        list(map(lanes, inside.outvars)),
        *(x[..., 0] if x.shape[-1] == 1 else x for x in operands),
    )


def _split(jaxpr: Jaxpr) -> tuple[Jaxpr, Jaxpr]:
    """Two jaxprs: the part for the kernel, and the rest.

    The kernel takes the loops, and reduces their last state to the few vectors that the
    results need. The saved rows, which have a third axis, are left to XLA. The second
    jaxpr takes the results of the first as further inputs.
    """
    late, seeds = set(), set()  # What follows from a loop; what the kernel is to give.
    for x in jaxpr.eqns:
        is_loop = x.primitive.name in ("scan", "while")
        if is_loop or not late.isdisjoint(variables(x.invars)):
            late.update(x.outvars)
            if is_loop or all(getattr(y.aval, "ndim", 0) < 3 for y in x.outvars):
                seeds.update(x.outvars)
    # The kernel makes its own tables of zeros.
    bare = [x.replace(invars=[]) if x.primitive is TABLE else x for x in jaxpr.eqns]
    inside, _ = _needed_for(seeds, bare)
    made = late & {y for x in inside for y in x.outvars}
    rest = [x for x in jaxpr.eqns if made.isdisjoint(x.outvars)]
    after, read = _needed_for(jaxpr.outvars, rest)
    passed_on = [x for x in read if x in made]
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return (
        jaxpr.replace(eqns=inside, outvars=passed_on, debug_info=unnamed),
        jaxpr.replace(
            eqns=after, invars=[*jaxpr.invars, *passed_on], debug_info=unnamed
        ),
    )


def _needed_for(
    results: Iterable[Any], equations: list[JaxprEqn]
) -> tuple[list[JaxprEqn], list[Any]]:
    """Those `equations` that lead to `results`, and all the variables on the way."""
    needed, kept = dict.fromkeys(variables(results)), []
    for x in reversed(equations):
        if any(y in needed for y in x.outvars):
            kept.append(x)
            needed.update(dict.fromkeys(variables(x.invars)))
    return kept[::-1], list(needed)


def _zeros(graph: Graph, like: Any) -> Stored:
    """A new table in memory, with a loop that clears it."""
    table = Stored.new(like.dtype, like.shape, written=True)

    def clear(row: Scalar, _: Scalars) -> Scalars:
        graph.store(table.buffer, row, constant(0, table.buffer.dtype))
        return []

    graph.count(index(0), index(table.buffer.rows), clear, [])
    return table


def _in_memory(graph: Graph, x: Value, like: Any) -> Stored:
    """`x` in a buffer that the kernel returns."""
    if isinstance(x, Stored) and x.buffer.written:
        return x
    result = Stored.new(like.dtype, like.shape, written=True)
    for row, value in enumerate(loaded(graph, x).flat):
        graph.store(result.buffer, index(row), value)
    return result
