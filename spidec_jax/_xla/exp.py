"""A fast exponential, since the steps spend most of their time in exp.

XLA's float64 version divides, and guards a range that the callers have already clipped.
This one uses Cody-Waite argument reduction, a polynomial and bit shifts.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

SMALL_EXP_BOUND = 0.34
"""Just under log(2) / 2. Up to this |x|, no argument reduction is needed."""
_LN2_HIGH = 2839 / 4096
"""log(2) to 12 bits, so that its integer multiples are exact in float32 too."""
_LN2_LOW = 3.1946184945309417e-05
"""log(2) - `_LN2_HIGH`."""


def bounded_exp(x: Array) -> Array:
    """exp(x) to about an ulp, for x within `Limits.max_exponent`."""
    if x.dtype != jnp.float64:
        return lax.exp(x)
    power, growth = _reduced(x, factors=1)
    return (1 + growth) * _two_to_the(power, x.dtype)


def small_exp(x: Array) -> Array:
    """`bounded_exp`, for |x| up to `SMALL_EXP_BOUND`."""
    return 1 + _small_expm1(x) if x.dtype == jnp.float64 else lax.exp(x)


def times_exp(scale: Array, x: Array) -> Array:
    """scale * exp(x), for x within twice `Limits.max_exponent`."""
    # Apply 2**k in two halves: exp(x) may be out of range when the product is not.
    power, growth = _reduced(x, factors=2)
    half = lax.shift_right_logical(power, jnp.ones_like(power))
    scale = scale * _two_to_the(half, x.dtype)
    # Avoid forming 1 + growth, whose rounding error repeats each step and accumulates.
    return (scale + scale * growth) * _two_to_the(power - half, x.dtype)


def rough_log(x: Array) -> Array:
    """A few digits of log(x), in float32: XLA vectorises the logarithm only there."""
    return jnp.log(jnp.clip(x, 1e-30, 1e30).astype(jnp.float32))


def _reduced(x: Array, factors: int) -> tuple[Array, Array]:
    """Return k and g such that exp(x) = 2**k (1 + g).

    k is in the low bits of an integer, with `factors` times the exponent bias added, so
    that it can be split among that many calls of `_two_to_the`.
    """
    info = np.finfo(x.dtype)
    # Adding `rounder` rounds to an integer, and leaves that in the low mantissa bits.
    rounder = np.array(1.5 * 2**info.nmant + factors * (info.maxexp - 1), x.dtype)
    shifted = lax.stop_gradient(x) * math.log2(math.e) + rounder
    whole = shifted - lax.optimization_barrier(rounder)
    growth = _small_expm1(x - whole * _LN2_HIGH - whole * _LN2_LOW)
    return lax.bitcast_convert_type(shifted, f"int{info.bits}"), growth


def _two_to_the(biased: Array, dtype: np.dtype) -> Array:
    return lax.bitcast_convert_type(biased << np.finfo(dtype).nmant, dtype)


@jax.custom_jvp
def _small_expm1(x: Array) -> Array:
    """exp(x) - 1, for |x| up to log(2) / 2."""
    # Estrin's scheme, whose chain of dependent operations is short.
    terms, power = _economised_series(10 if x.dtype == jnp.float64 else 6), x
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [*(a + b * power for a, b in pairs), *terms[len(terms) // 2 * 2 :]]
        power = power * power
    return x + x * x * terms[0]


_small_expm1.defjvps(lambda dx, value, _: (1 + value) * dx)


@functools.cache
def _economised_series(terms: int) -> list[float]:
    """Chebyshev-economised coefficients of (exp(x) - 1 - x) / x**2 on |x| <= 0.35."""
    taylor = Polynomial([1 / math.factorial(k) for k in range(2, 18)])
    short = taylor.convert(domain=[-0.35, 0.35], kind=Chebyshev).truncate(terms)
    return short.convert(kind=Polynomial).coef.tolist()
