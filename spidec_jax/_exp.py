"""The exponential that the sweeps spend most of their time in."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52 + 1023
"""Adding this rounds to a whole number, and leaves it biased in the low bits."""


def _economised_series() -> list[float]:
    """Twelve coefficients that give exp(r) to 2e-17 for |r| up to log(2) / 2."""
    tail = Polynomial([1 / math.factorial(k) for k in range(2, 18)])
    short = tail.convert(domain=[-0.35, 0.35], kind=Chebyshev).truncate(10)
    return [1.0, 1.0, *short.convert(kind=Polynomial).coef.tolist()]


_SERIES = _economised_series()


def bounded_exp(x: Array) -> Array:
    """exp(x) to about an ulp, for x within `Limits.max_exponent`.

    XLA's float64 version divides, and guards a range that the callers have already
    clipped. This one is multiply-adds alone.
    """
    if x.dtype != jnp.float64:
        return lax.exp(x)
    shifted = lax.stop_gradient(x) * math.log2(math.e) + _ROUNDER
    whole = shifted - lax.optimization_barrier(jnp.float64(_ROUNDER))
    rest = x - whole * _LN2_HIGH - whole * _LN2_LOW
    # Even and odd terms apart make two short chains of dependent operations.
    square, (even, odd) = rest * rest, _SERIES[-2:]
    for degree in range(8, 0, -2):
        even, odd = even * square + _SERIES[degree], odd * square + _SERIES[degree + 1]
    series = 1 + (rest + square * (even + rest * odd))
    bits = lax.bitcast_convert_type(shifted, jnp.int64) << 52
    return series * lax.bitcast_convert_type(bits, jnp.float64)
