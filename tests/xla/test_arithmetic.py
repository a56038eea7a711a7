"""The solver's own exponentials equal NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spidec_jax._xla.exp import SMALL_EXP_BOUND, bounded_exp, small_exp, times_exp

from ..common import relative_error


def test_exponential_equals_numpy():
    x = np.random.default_rng(0).uniform(-1, 1, (3, 5000)) * [[1e-3], [1], [700]]
    assert relative_error(jax.jit(bounded_exp)(x), np.exp(x)) < 5e-16
    assert bounded_exp(jnp.zeros(())) == 1
    x = np.linspace(-SMALL_EXP_BOUND, SMALL_EXP_BOUND, 1001)
    assert relative_error(jax.jit(small_exp)(x), np.exp(x)) < 3e-16


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 80), (np.float64, 700)])
def test_scaled_exponential_reaches_past_the_range_of_its_factor(dtype, reach):
    start, end = np.random.default_rng(0).uniform(-reach, reach, (2, 10_000))
    scale, x = np.exp(start).astype(dtype), (end - start).astype(dtype)
    half = np.exp(x.astype(float) / 2)
    error = relative_error(jax.jit(times_exp)(scale, x), scale * half * half)
    assert error < 4 * np.finfo(dtype).eps
