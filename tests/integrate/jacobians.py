"""Comparing a solve and its Jacobian with a closed form."""

import functools

import jax
import numpy as np


@functools.cache
def with_jacobian(fn, mode=jax.jacfwd):
    """`fn` compiled, to return its value and its Jacobian in the first argument."""

    def both(p, *rest):
        value = fn(p, *rest)
        return value, value

    return jax.jit(lambda p, *rest: mode(both, has_aux=True)(p, *rest)[::-1])


def assert_matches(got, exact, p, rtol=1e-5, atol=1e-8):
    """If `p` is a dict, only the derivatives in its keys are compared."""
    (value, slopes), expected = got, with_jacobian(exact)(p)
    np.testing.assert_allclose(value, expected[0], rtol, atol)
    if isinstance(p, dict):
        pairs = [(slopes[name], expected[1][name]) for name in p]
    else:
        pairs = [(slopes, expected[1])]
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted, 10 * rtol, 10 * atol)
