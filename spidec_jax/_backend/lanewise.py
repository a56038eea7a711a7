"""`vmap` of a program, with the lanes kept last throughout.

JAX's own rules move the batch to the front at each reshape, stack or broadcast. The
rest of f then runs across the lanes' stride, and no longer vectorises.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .lanes import count_lanes
from .walk import apply, walk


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
    results = walk(jaxpr, values, functools.partial(_rule, lanes), _Value)
    return [_in_every_lane(x, lanes) for x in results]


def _in_every_lane(value: _Value, lanes: int, shape: tuple | None = None) -> Array:
    x = value.array if value.mapped else jnp.asarray(value.array)[..., None]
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


def _shape(equation: JaxprEqn) -> tuple[int, ...]:
    return cast(ShapedArray, equation.outvars[0].aval).shape


def _elementwise(equation: JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    return apply(
        equation, *(_in_every_lane(x, lanes, _shape(equation)) for x in values)
    )


def _along_an_axis(equation: JaxprEqn, values: list[_Value], lanes: int) -> list[Array]:
    """Its parameters count axes from the front, so one more at the end is no matter."""
    return apply(equation, *(_in_every_lane(x, lanes) for x in values))


def _reshape(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array | None:
    if equation.params["dimensions"] is not None:
        return None
    return values[0].array.reshape(*_shape(equation), lanes)


def _broadcast(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array:
    shape, kept = _shape(equation), equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(values[0].array, (*shape, lanes), (*kept, len(shape)))


def _product(equation: JaxprEqn, values: list[_Value], lanes: int) -> Array | None:
    """With one factor shared. The other goes second, so that its lanes come last."""
    (summed, batch), (a, b) = equation.params["dimension_numbers"], values
    if a.mapped == b.mapped:
        return None
    if b.mapped:
        return apply(equation, a.array, b.array)[0]
    precision = equation.params["precision"]
    if precision is not None and not isinstance(precision, tuple):
        return None
    swapped = equation.params | {
        "dimension_numbers": (summed[::-1], batch[::-1]),
        "precision": precision and precision[::-1],
    }
    (result,) = apply(equation.replace(params=swapped), b.array, a.array)
    first, count = len(batch[0]), a.array.ndim - 1 - len(summed[0]) - len(batch[0])
    return jnp.moveaxis(result, range(-1 - count, -1), range(first, first + count))


_RULES: dict[str, Callable[[JaxprEqn, list[_Value], int], Any]] = {
    **dict.fromkeys(
        """
        add add_any and atan2 clamp div eq ge gt le lt max min mul ne or pow rem
        select_n sub xor
        """.split(),
        _elementwise,
    ),
    **dict.fromkeys("concatenate split squeeze stack unstack".split(), _along_an_axis),
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "reshape": _reshape,
}
