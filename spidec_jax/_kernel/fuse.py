"""Splitting a solve into its loops, which become one kernel, and the rest."""

from collections.abc import Callable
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
from .launch import checked_platform, launch
from .limits import CannotFuse
from .scalarise import Scalariser
from .tables import TABLE


def in_kernel(
    platform: str | None,
    devices: int | None,
    fn: Callable[..., list[Array]],
    *operands: Array,
) -> list[Array]:
    """`fn(*operands)`, with its loops run as one kernel over the lanes.

    `devices` is the number of devices that XLA compiles for, if it is to split the
    batch by itself.
    """
    platform = checked_platform(platform, devices)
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
    written = launch(platform, scalariser.graph.statements, inputs, members)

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
    """Two jaxprs: the loops with all that they read, and the rest.

    The second takes the results of the first as further inputs.
    """

    needed: set = set()
    inside: list[JaxprEqn] = []
    after: list[JaxprEqn] = []
    for x in reversed(jaxpr.eqns):
        if x.primitive.name in ("scan", "while") or not needed.isdisjoint(x.outvars):
            if x.primitive is TABLE:  # The kernel makes its own zeros.
                x = x.replace(invars=[])
            inside.insert(0, x)
            needed.update(variables(x.invars))
        else:
            after.insert(0, x)
    made = {y for x in inside for y in x.outvars}
    wanted = variables([*(y for x in after for y in x.invars), *jaxpr.outvars])
    passed_on = [x for x in wanted if x in made]
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return (
        jaxpr.replace(eqns=inside, outvars=passed_on, debug_info=unnamed),
        jaxpr.replace(
            eqns=after, invars=[*jaxpr.invars, *passed_on], debug_info=unnamed
        ),
    )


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
