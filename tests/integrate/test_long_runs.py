"""Long spans, over which a small error in a total would outweigh what is left."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import absorption, both_solvers, relative_error


def leak(t, y, rates):
    """A slow leak into two pools that exchange quickly."""
    slow, forth, back = rates
    exchange = forth * y[1] - back * y[2]
    return jnp.array([-slow * y[0], slow * y[0] - exchange, exchange])


def test_auto_follows_a_slow_leak_into_a_fast_exchange():
    sol = sp.solve(leak, [1, 0, 0], [0, 1e6], (1e-12, 1e3, 1e3), solver="auto")
    assert relative_error(sol.ys[-1, 1:].sum(), -np.expm1(-1e-6)) < 1e-6
    assert sol.stats["num_steps"] < 500


def test_an_event_in_a_slow_leak_is_found_early_in_a_long_span():
    full = sp.Event(lambda t, y, args: y[1] + y[2] - 1e-7)
    sol = sp.solve(leak, [1, 0, 0], [0, 1e8], (1e-9, 20.0, 1.0), events=full)
    assert relative_error(sol.t_end, -np.log1p(-1e-7) / 1e-9) < 1e-5


def pyrolysis(t, y, args):
    """E5 of Enright, Hull and Lindberg (1975), which keeps y[1] - y[2] - y[3] at 0."""
    a, b = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2]
    c, d = 1.13e9 * y[1] * y[2], 1.13e3 * y[3]
    return jnp.array([-a - b, a - c, (a - c) - (b - d), b - d])


@pytest.mark.parametrize("solver", ["auto", sp.ImplicitSPIDeC()], ids=["auto", "stiff"])
def test_a_difference_that_is_kept_at_zero_does_not_drift(solver):
    sol = sp.solve(pyrolysis, [1.76e-3, 0, 0, 0], [0, 1e9, 1e13], solver=solver)
    assert relative_error(sol.ys[1, 1:3], np.full(2, 1.48410e-16)) < 1e-4
    # By then only their reaction with each other is left.
    assert relative_error(sol.ys[2, 1:3], np.full(2, 1 / (1.13e9 * 1e13))) < 1e-2


@both_solvers
def test_a_square_that_is_in_range_only_with_its_rate(solver):
    with jax.enable_x64(False):
        ts = np.array([0, 1, 10.0])
        sol = sp.solve(lambda t, y, _: -(1e25 * y) * y, 1e-25, ts, solver=solver)
    assert relative_error(sol.ys, 1e-25 / (1 + ts)) < 1e-4


def test_ten_thousand_doses_need_no_more_than_the_default_max_steps():
    times = 12.0 * np.arange(10_000)
    doses = times, np.tile([1.0, 0], (len(times), 1))
    sol = sp.solve(absorption, [0, 0], [0, 120_000], (1.0, 0.1), doses=doses)
    gut, blood = 1 / np.expm1(12 * np.array([1.0, 0.1]))
    assert relative_error(sol.ys[-1], np.array([gut, (blood - gut) / 0.9])) < 1e-5
