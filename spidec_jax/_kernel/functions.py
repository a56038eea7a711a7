"""The operations that Mosaic lacks, written in terms of `graph.OPERATIONS`.

To add one, write it with operations that the kernel already has, and list it in
`FUNCTIONS` under the name of its primitive. Keep its relative accuracy near its zeros
and in its tails.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def _sign(x: Array) -> Array:
    return jnp.where(x > 0, 1, jnp.where(x < 0, -1, x))


def _truncated(x: Array) -> Array:
    info = np.finfo(x.dtype)
    small = abs(x) < 2.0**info.nmant
    whole = jnp.where(small, x, 0).astype(f"int{info.bits}").astype(x.dtype)
    return jnp.where(small, whole, x)


def _floor(x: Array) -> Array:
    whole = _truncated(x)
    return jnp.where(whole > x, whole - 1, whole)


def _is_odd(x: Array) -> Array:
    return x - 2 * _floor(x / 2) == 1


def _round(x: Array, rounding_method: lax.RoundingMethod) -> Array:
    low = _floor(x)
    away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    up = (x - low > 0.5) | ((x - low == 0.5) & (x > 0 if away else _is_odd(low)))
    return jnp.where(up, low + 1, low)


def _rem(x: Array, y: Array) -> Array:
    a, b = abs(x), abs(y)
    if x.dtype.kind != "f":
        return _sign(x) * (a - lax.div(a, b) * b)
    rest = jnp.where(a < b, a, a - _truncated(a / b) * b)
    # The quotient may be off either way: a GPU's float32 division is approximate.
    rest = jnp.where(rest < 0, rest + b, jnp.where(rest >= b, rest - b, rest))
    return _sign(x) * rest


def _integer_pow(x: Array, y: int) -> Array:
    if y < 0:
        return 1 / _integer_pow(x, -y)
    if y == 0:
        return jnp.ones_like(x)
    half = _integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def _pow(x: Array, y: Array) -> Array:
    y = y.astype(x.dtype)
    size = jnp.where((y == 0) | (abs(x) == 1), 1, jnp.exp(y * jnp.log(abs(x))))
    signed = jnp.where(_floor(y) == y, jnp.where(_is_odd(y), -size, size), jnp.nan)
    return jnp.where(x < 0, signed, size)


def _sqrt(x: Array) -> Array:
    inverse = lax.rsqrt(x)
    root = x * inverse
    # Newton's step restores the last bits, which a GPU's `rsqrt` only approximates.
    root += (x - root * root) * (inverse / 2)
    return jnp.where((x == 0) | (x == jnp.inf), x, root)


def _log1p(x: Array) -> Array:
    # The quotient undoes the rounding of the sum.
    rounded = 1 + x
    seen = rounded - lax.optimization_barrier(np.ones((), x.dtype))
    return jnp.where(seen == 0, x, jnp.log(rounded) * jnp.where(x > 1, 1, x / seen))


def _expm1(x: Array) -> Array:
    half = jnp.tanh(x / 2)
    return jnp.where(abs(x) < 0.5, 2 * half / (1 - half), jnp.exp(x) - 1)


def _cosh(x: Array) -> Array:
    return (jnp.exp(x) + jnp.exp(-x)) / 2


def _asinh(x: Array) -> Array:
    a = abs(x)
    return _sign(x) * _log1p(a + a / (1 / a + jnp.sqrt(1 / a / a + 1)))


def _cosine_of(sine: Array) -> Array:
    return jnp.sqrt((1 - sine) * (1 + sine))


def _running(op: Callable, x: Array, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(op, x, reverse, axis)


def _position_of(best: Callable, x: Array, axes: tuple, index_dtype: Any) -> Array:
    found = (x == best(x, axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.where(found, places, x.shape[axes[0]]).min(axes)


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "acos": lambda x: lax.atan2(_cosine_of(x), x),
    "acosh": lambda x: _log1p(x - 1 + jnp.sqrt(x - 1) * jnp.sqrt(x + 1)),
    "argmax": functools.partial(_position_of, jnp.max),
    "argmin": functools.partial(_position_of, jnp.min),
    "asin": lambda x: lax.atan2(x, _cosine_of(x)),
    "asinh": _asinh,
    "atan": lambda x: lax.atan2(x, jnp.ones_like(x)),
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) / 2,
    "cbrt": lambda x: _sign(x) * jnp.exp(jnp.log(abs(x)) / 3),
    "ceil": lambda x: -_floor(-x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "cosh": _cosh,
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "cumprod": functools.partial(_running, lax.mul),
    "cumsum": functools.partial(_running, lax.add),
    "exp2": lambda x: jnp.exp(math.log(2) * x),
    "expm1": _expm1,
    "floor": _floor,
    "integer_pow": _integer_pow,
    "is_finite": lambda x: abs(x) < jnp.inf,
    "log1p": _log1p,
    "log2": lambda x: jnp.log(x) / math.log(2),
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "pow": _pow,
    "rem": _rem,
    "round": _round,
    "sign": _sign,
    "sinh": lambda x: jnp.tanh(x) * _cosh(x),
    "sqrt": _sqrt,
    "square": lambda x: x * x,
    "tan": lambda x: jnp.sin(x) / jnp.cos(x),
}
"""By the primitive's name. Each gets the operands, and the parameters that it names."""
