"""Components below the float range, in which f is not linear."""

import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp

from ..common import both_solvers, relative_error


def tumour(t, y, p):
    """Gompertz growth, under therapy until t = 200."""
    growth, kill = p
    return -growth * y * jnp.log(y + (y == 0)) - kill * y * (t < 200)


def log_tumour(t, growth, kill):
    treated = -kill / growth + (np.log(0.1) + kill / growth) * np.exp(-200 * growth)
    return treated * np.exp(-growth * (t - 200))


@both_solvers
def test_what_returns_from_a_nonlinear_trough_is_right_or_a_named_failure(solver):
    ts = np.array([0, 800, 1000])

    def run(*p):
        return sp.solve(tumour, 0.1, ts, p, solver=solver, jump_ts=[200], throw=False)

    with jax.enable_x64(False):
        assert (
            relative_error(run(0.005, 0.3).log_ys[1:], log_tumour(ts[1:], 0.005, 0.3))
            < 1e-4
        )
        for p in [(0.005, 0.65), (0.05, 3.5), (0.5, 40.0), (0.02, 20.0)]:
            assert "below the float range" in run(*p).message, p
            assert "jax_enable_x64" in run(*p).message


def test_a_component_that_was_dropped_hides_no_other_trough():
    def pair(t, y, _):
        return [tumour(0, y[0], (0.5, 40.0)), tumour(t, y[1], (0.005, 0.65))]

    with jax.enable_x64(False):
        sol = sp.solve(pair, [0.1, 0.1], [0, 1000], jump_ts=[200], throw=False)
    assert "y[1] depends on a value that fell below the float range" in sol.message


def test_the_cure_for_a_nonlinear_trough_works():
    sol = sp.solve(tumour, 0.1, [0, 800, 1000], (0.005, 0.65), jump_ts=[200])
    np.testing.assert_allclose(sol.ys[1:], [0.01603, 0.2186], rtol=5e-4)
    assert relative_error(sol.log_ys[1:], log_tumour(sol.ts[1:], 0.005, 0.65)) < 1e-6


def test_a_dose_replaces_what_was_lost_in_a_trough():
    with jax.enable_x64(False):
        for p in [(0.005, 0.65), (0.5, 40.0)]:
            sol = sp.solve(tumour, 0.1, [0, 200, 210], p, doses=([200], [0.5]))
            exact = 0.5 ** np.exp(-p[0] * np.array([0, 10]))
            assert relative_error(sol.ys[1:], exact) < 1e-4


def capture(t, y, args):
    v, u, a, b = y
    return [-10 * v, -1e5 * v * u, 1e5 * v * u - 1e6 * a, 1e6 * (a - b)]


def test_what_a_product_feeds_is_right_in_a_trough_or_reads_as_zero():
    def run(t1):
        sol = sp.solve(capture, [1, 1, 0, 0], [0, t1], solver=sp.ImplicitSPIDeC())
        assert sol.stats["num_steps"] < 2000
        log_a = np.log(1e5 / (1e6 - 10)) - 10 * t1 - 1e4
        return np.asarray(sol.log_ys[-1]), np.array([-10 * t1, -1e4, log_a, log_a])

    np.testing.assert_allclose(*run(10.0), rtol=0, atol=1e-3)
    # Rounding decides how the last two wobble as they are lost, so many spans are run.
    for t1 in (*np.linspace(15, 50, 150), 20.0, 30.0, 100.0, 1000.0):
        got, exact = run(t1)
        assert ((np.abs(got - exact) < 1e-2) | (got == -np.inf)).all(), t1
        assert np.isfinite(got[:2]).all()
