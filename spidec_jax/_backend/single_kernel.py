"""Rewriting small products, sums and scatters as plain arithmetic and loops.

XLA hands those to libraries, so they cannot be part of a single kernel (see `_kernel`).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from .fusion import once

MOST_REDUCED = 4095
"""XLA writes the loop of a reduction itself, up to this many elements."""
REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
SCATTERS = {"scatter", "scatter-add"}
_MOST_TERMS = 32
_MOST_PRODUCTS = 8
"""Terms of a matrix product that are written out. More are slower than a library."""


def rewritten(value: Any) -> Any:
    """A program, or a parameter that holds some; the same object if nothing changes."""
    if isinstance(value, ClosedJaxpr):
        jaxpr = rewritten(value.jaxpr)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, Jaxpr):
        equations = _each(_rewritten_equation, value.eqns)
        return value if equations is value.eqns else value.replace(eqns=list(equations))
    if not isinstance(value, tuple) or (new := _each(rewritten, value)) is value:
        return value
    return getattr(value, "_make", tuple)(new)  # A named tuple keeps its type.


def replaced(equation: JaxprEqn, fn: Callable) -> JaxprEqn:
    """A call of `fn` with the same inputs and outputs."""
    (call,) = jax.make_jaxpr(jax.jit(fn))(*(x.aval for x in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _each(fn: Callable, items: Any) -> Any:
    new = tuple(map(fn, items))
    return items if all(a is b for a, b in zip(new, items, strict=True)) else new


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    inputs = [cast(ShapedArray, x.aval) for x in equation.invars]
    if plain := _plain_form(equation, inputs):
        return replaced(equation, functools.partial(plain, equation))
    old = tuple(equation.params.values())
    if (new := rewritten(old)) is old:
        return equation
    return equation.replace(params=dict(zip(equation.params, new, strict=True)))


def _plain_form(equation: JaxprEqn, inputs: list[ShapedArray]) -> Callable | None:
    name, params = equation.primitive.name, equation.params
    if name in SCATTERS:
        return _scatter if math.prod(inputs[1].shape[:-1]) > 1 else None
    if name in REDUCTIONS:
        terms = math.prod(inputs[0].shape[axis] for axis in params["axes"])
        short = 0 < terms <= _MOST_TERMS
        return _reduce if short and inputs[0].size > MOST_REDUCED else None
    if name == "dot_general":
        terms = math.prod(inputs[0].shape[i] for i in params["dimension_numbers"][0][0])
        work = terms * _result(equation).size
        small = terms <= _MOST_PRODUCTS or work <= MOST_REDUCED
        return _product if work and small else None
    return None


def _result(equation: JaxprEqn) -> ShapedArray:
    return cast(ShapedArray, equation.outvars[0].aval)


def _leading(x: Array, axes: Any) -> Array:
    """`x` with `axes` merged into its first."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])


def _reduce(equation: JaxprEqn, x: Array) -> Array:
    terms = _leading(x, equation.params["axes"])
    return once(functools.reduce(REDUCTIONS[equation.primitive.name], terms))


def _product(equation: JaxprEqn, a: Array, b: Array) -> Array:
    (summed, shared), result = equation.params["dimension_numbers"], _result(equation)

    def arranged(x: Array, side: int) -> Array:
        """Axes: the terms, the shared ones, and the free ones of `a`, then of `b`."""
        free = [i for i in range(x.ndim) if i not in (*summed[side], *shared[side])]
        x = once(x.astype(result.dtype)).transpose(*summed[side], *shared[side], *free)
        x = _leading(x, range(len(summed[side])))
        start = x.ndim if side == 0 else 1 + len(shared[side])
        return jnp.expand_dims(x, range(start, start + result.ndim + 1 - x.ndim))

    a, b = arranged(a, 0), arranged(b, 1)
    if len(a) > _MOST_PRODUCTS:
        terms = jnp.moveaxis(a, 0, -1) * jnp.moveaxis(b, 0, -1)
        return terms.sum(axis=-1, dtype=result.dtype)
    return once(functools.reduce(jnp.add, map(jnp.multiply, a, b)))


def _scatter(equation: JaxprEqn, table: Array, indices: Array, updates: Array) -> Array:
    numbers = equation.params["dimension_numbers"]
    window = numbers.update_window_dims
    updates = _leading(updates, [i for i in range(updates.ndim) if i not in window])
    # A batch axis becomes one more coordinate of each index.
    batch, shape = numbers.operand_batching_dims, (*indices.shape[:-1], 1)
    members = [
        lax.broadcasted_iota("int32", shape, axis)
        for axis in numbers.scatter_indices_batching_dims
    ]
    indices = jnp.concatenate([indices, *members], axis=-1)
    numbers = lax.ScatterDimensionNumbers(
        update_window_dims=tuple(range(len(window))),
        inserted_window_dims=tuple(sorted((*numbers.inserted_window_dims, *batch))),
        scatter_dims_to_operand_dims=(*numbers.scatter_dims_to_operand_dims, *batch),
    )
    params = equation.params | {"dimension_numbers": numbers}

    def put(table: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        return equation.primitive.bind(table, *entry, **params), None

    indices = _leading(indices, range(indices.ndim - 1))
    return lax.scan(put, table, (indices, updates))[0]
