"""Components below the float range, in which f is not linear."""

import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp

from ..common import relative_error
from .models import POLYNOMIAL, capture


def tumour(t, y, p):
    """Gompertz growth, under therapy until t = 200."""
    growth, kill = p
    return -growth * y * jnp.log(y + (y == 0)) - kill * y * (t < 200)


def log_tumour(t, growth, kill):
    treated = -kill / growth + (np.log(0.1) + kill / growth) * np.exp(-200 * growth)
    return treated * np.exp(-growth * (t - 200))


def two_tumours(t, y, p):
    """The therapy of the first never ends."""
    return [tumour(0, y[0], p[0]), tumour(t, y[1], p[1])]


def solve_in_float32(p, ts, first=(0.0, 0.0), dose_time=1e4):
    """The second tumour has the parameters `p`. By default its dose comes too late."""
    options = {"jump_ts": [200], "doses": ([dose_time], [[0, 0.5]]), "throw": False}
    with jax.enable_x64(False):
        return sp.solve(two_tumours, [0.1, 0.1], ts, np.array([first, p]), **options)


def test_what_returns_from_nonlinear_underflow_is_right_or_a_named_failure():
    ts = np.array([0, 800, 1000])
    sol = solve_in_float32((0.005, 0.3), ts)
    assert relative_error(sol.log_ys[1:, 1], log_tumour(ts[1:], 0.005, 0.3)) < 1e-4
    for p in [(0.005, 0.65), (0.05, 3.5), (0.5, 40.0), (0.02, 20.0)]:
        message = solve_in_float32(p, ts).message
        assert "below the float range" in message and "jax_enable_x64" in message, p


def test_a_component_that_was_dropped_hides_no_other_underflow():
    sol = solve_in_float32((0.005, 0.65), [0, 1000], first=(0.5, 40.0))
    assert "y[1] depends on a value that fell below the float range" in sol.message


def test_a_dose_replaces_what_was_lost_to_underflow():
    for p in [(0.005, 0.65), (0.5, 40.0)]:
        sol = solve_in_float32(p, [0, 200, 210], dose_time=200.0)
        exact = 0.5 ** np.exp(-p[0] * np.array([0, 10]))
        assert sol.success and relative_error(sol.ys[1:, 1], exact) < 1e-4


def test_float64_cures_nonlinear_underflow():
    options = {"jump_ts": [200], "solver": sp.ImplicitSPIDeC()}
    sol = sp.solve(tumour, 0.1, [0, 800, 1000], (0.005, 0.65), **options)
    np.testing.assert_allclose(sol.ys[1:], [0.01603, 0.2186], rtol=5e-4)
    assert relative_error(sol.log_ys[1:], log_tumour(sol.ts[1:], 0.005, 0.65)) < 1e-6


def test_what_a_product_feeds_is_right_below_the_float_range_or_reads_as_zero():
    def run(t1):
        solver = sp.ImplicitSPIDeC()
        sol = POLYNOMIAL.solve(capture, [1, 1, 0, 0], [0, t1], solver=solver)
        assert sol.stats["num_steps"] < 2000
        log_a = np.log(1e5 / (1e6 - 10)) - 10 * t1 - 1e4
        return np.asarray(sol.log_ys[-1]), np.array([-10 * t1, -1e4, log_a, log_a])

    np.testing.assert_allclose(*run(10.0), rtol=0, atol=1e-3)
    # Rounding decides how the last two wobble as they are lost, so many spans are run.
    for t1 in (*np.linspace(15, 50, 30), 20.0, 30.0, 100.0, 1000.0):
        got, exact = run(t1)
        assert ((np.abs(got - exact) < 1e-2) | (got == -np.inf)).all(), t1
        assert np.isfinite(got[:2]).all()
