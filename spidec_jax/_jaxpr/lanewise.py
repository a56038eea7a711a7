"""`vmap` of a jaxpr that keeps the batch axis (the lanes) last in every array.

JAX's own rules move the batch to the front at each reshape, stack or broadcast. The
rest of f then has a strided batch axis, and no longer vectorises. An operation with no
rule in `_RULES` goes through `jax.vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._xla.lanes import concatenated, count_lanes
from .._xla.products import MAX_UNROLLED_TERMS, Axes, leading, product
from .interpreter import apply, interpret, result_type


class _Value(NamedTuple):
    array: Any
    mapped: bool = False
    """It ends in a lane axis. Otherwise all lanes share it."""


def on_lanes(jaxpr: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    """The results of `jaxpr`. They and the inputs all end in a lane axis."""
    lanes = count_lanes(inputs)
    values = [
        _Value(x[..., 0]) if x.shape[-1] == 1 else _Value(x, True) for x in inputs
    ]
    results = interpret(jaxpr, values, functools.partial(_rule, lanes), _Value)
    return [_in_every_lane(x, lanes) for x in results]


def _with_lane_axis(value: _Value) -> Array:
    return value.array if value.mapped else jnp.asarray(value.array)[..., None]


def _in_every_lane(value: _Value, lanes: int, shape: tuple | None = None) -> Array:
    x = _with_lane_axis(value)
    return jnp.broadcast_to(x, (*(x.shape[:-1] if shape is None else shape), lanes))


def _rule(lanes: int, equation: JaxprEqn, values: list[_Value]) -> list[_Value]:
    arrays = [x.array for x in values]
    if not any(x.mapped for x in values):
        return list(map(_Value, apply(equation, *arrays)))
    rule = _RULES.get(equation.primitive.name)
    if rule is None or (result := rule(equation, values, lanes)) is None:
        axes = tuple(x.array.ndim - 1 if x.mapped else None for x in values)
        results = jax.vmap(functools.partial(apply, equation), axes, -1)(*arrays)
    else:
        results = result if isinstance(result, list) else [result]
    return [_Value(x, True) for x in results]


def _elementwise(equation: JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    shape = result_type(equation).shape
    return apply(equation, *(_in_every_lane(x, lanes, shape) for x in values))


def _along_an_axis(equation: JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    """For an operation that counts axes from the front, and so ignores the last."""
    return apply(equation, *(_in_every_lane(x, lanes) for x in values))


def _concatenate(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array:
    parts = [_in_every_lane(x, lanes) for x in values]
    return concatenated(parts, equation.params["dimension"])


def _stack(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array:
    axis = equation.params["axis"]
    parts = [jnp.expand_dims(_in_every_lane(x, lanes), axis) for x in values]
    return concatenated(parts, axis)


def _reshape(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array | None:
    if equation.params["dimensions"] is not None:
        return None
    return values[0].array.reshape(*result_type(equation).shape, lanes)


def _broadcast(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array:
    shape, kept = result_type(equation).shape, equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(values[0].array, (*shape, lanes), (*kept, len(shape)))


def _is_real(equation: JaxprEqn) -> bool:
    return jnp.issubdtype(result_type(equation).dtype, jnp.floating)


def _sum(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array | None:
    """A short sum, as a product with ones, which `products` writes out."""
    terms = leading(values[0].array, equation.params["axes"])
    if not _is_real(equation) or not 0 < len(terms) <= MAX_UNROLLED_TERMS:
        return None
    labels, ones = tuple(range(terms.ndim)), jnp.ones((len(terms), lanes), terms.dtype)
    return product(ones, terms, Axes((0, labels[-1]), labels, labels[1:]))


def _product(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array | None:
    if not _is_real(equation):
        return None
    axes, dtype = Axes.of(equation), result_type(equation).dtype
    mapped = *(x.mapped for x in values), True
    axes = Axes(*(x + (axes.unused,) * m for x, m in zip(axes, mapped, strict=True)))
    a, b = (jnp.asarray(x.array, dtype) for x in values)
    if axes.are_few(a):
        return product(a, b, axes)
    return jnp.einsum(
        a,
        axes.a,
        b,
        axes.b,
        axes.out,
        precision=equation.params["precision"],
        preferred_element_type=dtype,
    )


_RULES: dict[str, Callable[[JaxprEqn, list[_Value], int], Any]] = {
    **dict.fromkeys(
        """
        add add_any and atan2 clamp div eq ge gt le lt max min mul ne or pow rem
        select_n sub xor
        """.split(),
        _elementwise,
    ),
    **dict.fromkeys(
        ["spidec_sparse_product", "split", "squeeze", "unstack"], _along_an_axis
    ),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dot_general": _product,
    "reduce_sum": _sum,
    "reshape": _reshape,
    "stack": _stack,
}
