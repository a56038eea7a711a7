"""The sparsity pattern of the Jacobian of f(t, y), read from its jaxpr.

Each entry of each array gets its *sources*: the components of y that reach it, as the
bits of an integer. An operation with no rule here makes all of its results depend on
all of its operands, so the pattern may be too full but never too sparse.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .._xla.products import Axes
from .interpreter import (
    ELEMENTWISE,
    VALUE_CALLS,
    apply,
    calls_out,
    interpret,
    result_type,
)
from .rearranging import REARRANGING, rearranged

_INDEXED = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "pad": (0, 1),
    "scatter": (0, 2),
}
"""Operations that take indices, each with the operands that hold the data."""
_MOST_FOLDED = 10**7
"""A constant of up to this many entries is computed, to see its zeros or indices."""


class _Node(NamedTuple):
    sources: np.ndarray | None
    """None if it has no derivative in y."""
    value: Callable[[], np.ndarray] | None = None
    """Computes the value on demand, if it is a constant known at trace time."""


def sources_of(jaxpr: Jaxpr, constants: Sequence[Any]) -> list[int]:
    """The sources of each entry of f(*constants, t, y). A traced constant is None."""
    (size,) = jaxpr.invars[-1].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    y = _Node(np.array([1 << k for k in range(size)], object))
    inputs = [*map(_constant, constants), _Node(None), y]
    with jax.ensure_compile_time_eval():
        results = interpret(jaxpr, inputs, _rule, _constant, VALUE_CALLS)
    pairs = zip(results, jaxpr.outvars, strict=True)
    return [x for node, var in pairs for x in _sources(node, var).ravel()]


def _constant(value: Any) -> _Node:
    return _Node(None, None if value is None else lambda: np.asarray(value))


def _sources(node: _Node, var: Any) -> np.ndarray:
    return np.zeros(var.aval.shape, object) if node.sources is None else node.sources


def _rule(equation: JaxprEqn, nodes: list[_Node]) -> list[_Node]:
    if all(x.sources is None for x in nodes):
        return _folded(equation, nodes)
    operands = list(map(_sources, nodes, equation.invars))
    try:
        results = _propagated(equation, nodes, operands)
    except Exception:  # Not every operation can be run at once, as under a mesh.
        results = None
    if results is None:
        union = functools.reduce(operator.or_, (_union(x, None) for x in operands))
        results = [np.array(union, object)] * len(equation.outvars)
    types: list[Any] = [x.aval for x in equation.outvars]
    return [
        _Node(np.broadcast_to(np.asarray(x, object), like.shape))
        if jnp.issubdtype(like.dtype, jnp.inexact)
        else _Node(None)
        for x, like in zip(results, types, strict=True)
    ]


def _folded(equation: JaxprEqn, nodes: list[_Node]) -> list[_Node]:
    """The results of an equation that does not depend on y."""
    values = [x.value for x in nodes if x.value is not None]
    types: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    plain = all(isinstance(x.dtype, np.dtype) and x.size <= _MOST_FOLDED for x in types)
    if len(values) < len(nodes) or calls_out(equation) or not plain:
        return [_Node(None)] * len(equation.outvars)

    @functools.cache
    def results() -> list:
        return apply(equation, *(value() for value in values))

    return [
        _Node(None, lambda k=k: np.asarray(results()[k]))
        for k in range(len(equation.outvars))
    ]


def _union(sources: np.ndarray, axes: Any) -> Any:
    return np.bitwise_or.reduce(sources, axes, initial=0)


def _propagated(
    equation: JaxprEqn, nodes: list[_Node], operands: list[np.ndarray]
) -> list[Any] | None:
    """The sources of the results, or None if there is no rule."""
    name, params = equation.primitive.name, equation.params
    if name in REARRANGING:
        return rearranged(equation, operands)
    if name in ("mul", "pow") and (mask := _nonzero(equation, nodes)) is not None:
        return [np.where(mask, operands[0] | operands[1], 0)]
    if name in ELEMENTWISE:
        return [functools.reduce(operator.or_, operands)]
    if name in ("reduce_max", "reduce_min", "reduce_prod", "reduce_sum"):
        return [_union(operands[0], params["axes"])]
    if name == "dot_general":
        return [_product(equation, nodes, operands)]
    moved = _INDEXED.get(name, (0, 2) if name == "scatter-add" else None)
    holds_numbers = result_type(equation).dtype in (np.float32, np.float64)
    if (
        moved
        and holds_numbers
        and all(x.value for k, x in enumerate(nodes) if k not in moved)
    ):
        values = [None if k in moved else x.value() for k, x in enumerate(nodes)]  # pyright: ignore[reportOptionalCall]
        return [(_moved if name in _INDEXED else _added)(equation, values, operands)]
    return None


def _nonzero(equation: JaxprEqn, nodes: list[_Node]) -> np.ndarray | None:
    """Where a constant array of factors or of exponents is not zero; None if none is.

    A network's matrix of reaction orders is such an array.
    """
    pairs = list(zip(nodes, equation.invars, strict=True))
    for node, var in pairs[equation.primitive.name == "pow" :]:
        if node.value is not None and var.aval.size > 1:  # pyright: ignore[reportAttributeAccessIssue]
            return node.value() != 0
    return None


def _product(
    equation: JaxprEqn, nodes: list[_Node], operands: list[np.ndarray]
) -> np.ndarray:
    """The sources of a matrix product. Zeros of a constant operand pass none on."""
    axes = Axes.of(equation)
    aligned, summed = axes.aligned, tuple(range(len(axes.summed)))

    sides = list(map(aligned, operands, axes[:2]))
    work = axes.count_terms(operands[0]) * result_type(equation).size
    for node, labels, other in zip(nodes, axes[:2], sides[::-1], strict=True):
        if node.value is not None and work <= _MOST_FOLDED:
            return _union(
                np.where(aligned(node.value(), labels) != 0, other, 0), summed
            )
    return _union(sides[0], summed) | _union(sides[1], summed)


def _moved(equation: JaxprEqn, values: list, operands: list[np.ndarray]) -> np.ndarray:
    """The sources after a gather, pad or update, from running it on entry numbers."""
    table = [np.zeros(1, object)]
    for k in _INDEXED[equation.primitive.name]:
        values[k] = sum(map(len, table)) + _numbers(equation, operands[k])
        table.append(operands[k].ravel())
    if equation.primitive.name == "gather":
        equation = equation.replace(params=equation.params | {"fill_value": 0})
    return np.concatenate(table)[np.asarray(apply(equation, *values)[0], int)]


def _added(equation: JaxprEqn, values: list, operands: list[np.ndarray]) -> np.ndarray:
    """The sources after a scatter-add. Its transpose gives the target of each term."""
    table, _, terms = operands

    def scatter(terms: Any) -> Any:
        return apply(equation, 0 * _numbers(equation, table), values[1], terms)[0]

    transposed = jax.linear_transpose(scatter, _numbers(equation, terms))
    places = np.asarray(transposed(1 + _numbers(equation, table))[0], int)
    result = np.concatenate([np.zeros(1, object), table.ravel()])
    np.bitwise_or.at(result, places.ravel(), terms.ravel())
    return result[1:].reshape(table.shape)


def _numbers(equation: JaxprEqn, like: np.ndarray) -> np.ndarray:
    return np.arange(like.size, dtype=result_type(equation).dtype).reshape(like.shape)
