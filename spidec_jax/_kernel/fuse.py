"""A function of lanes as one kernel, followed by whatever reads its whole tables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._jaxpr.interpreter import result_type
from .._jaxpr.programs import pruned, run, variables
from .._xla.lanes import count_lanes
from .._xla.versions import without_constants
from .arrays import Stored, Value, index, literal, loaded
from .graph import Graph, Scalar, Scalars, constant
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
    """`fn(*operands)`, which XLA may have been left to split over some `devices`."""
    platform = checked_platform(platform, devices)
    if is_symbolic_dim(members := count_lanes(operands)):
        raise CannotFuse("needs to know the number of members")
    types = [jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype) for x in operands]
    program = jax.make_jaxpr(fn)(*types)
    inside, after = _split(pruned(without_constants(program)))

    scalariser, inputs = Scalariser(), {}
    given: list[Value] = [literal(x, jax.typeof(x).dtype) for x in program.consts]
    for x, like in zip(operands, types, strict=True):
        stored = Stored.new(like.dtype, like.shape)
        inputs[stored.buffer] = x.reshape(stored.buffer.rows, x.shape[-1])
        given.append(stored)
    known: dict[Any, Value] = dict(zip(inside.invars, given, strict=True))
    results: dict[Any, Stored] = {}
    for equation in inside.eqns:
        if equation.primitive is TABLE:
            known[equation.outvars[0]] = _zeros(scalariser.graph, result_type(equation))
        else:
            scalariser.step(equation, known)
        # At once, or they would hold registers all through the loops that follow.
        for x in filter(inside.outvars.__contains__, equation.outvars):
            results[x] = _in_memory(scalariser.graph, known[x], x.aval)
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
    """The loops and what they need; and the rest, which also takes their results."""

    needed: set = set()
    inside: list[JaxprEqn] = []
    after: list[JaxprEqn] = []
    for x in reversed(jaxpr.eqns):
        if x.primitive.name in ("scan", "while") or not needed.isdisjoint(x.outvars):
            inside.insert(0, x)
            if x.primitive is not TABLE:
                needed.update(variables(x.invars))
        else:
            after.insert(0, x)
    made = {y for x in inside for y in x.outvars}
    wanted = variables([*(y for x in after for y in x.invars), *jaxpr.outvars])
    handed = [x for x in wanted if x in made]
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return (
        jaxpr.replace(eqns=inside, outvars=handed, debug_info=unnamed),
        jaxpr.replace(eqns=after, invars=[*jaxpr.invars, *handed], debug_info=unnamed),
    )


def _zeros(graph: Graph, like: Any) -> Stored:
    table = Stored.new(like.dtype, like.shape, written=True)

    def clear(row: Scalar, _: Scalars) -> Scalars:
        graph.store(table.buffer, row, constant(0, table.buffer.dtype))
        return []

    graph.count(index(0), index(table.buffer.rows), clear, [])
    return table


def _in_memory(graph: Graph, x: Value, like: Any) -> Stored:
    if isinstance(x, Stored) and x.buffer.written:
        return x
    result = Stored.new(like.dtype, like.shape, written=True)
    for row, value in enumerate(loaded(graph, x).flat):
        graph.store(result.buffer, index(row), value)
    return result
