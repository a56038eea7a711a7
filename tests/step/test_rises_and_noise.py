"""Relative accuracy is not paid for on the way up from zero, or below f's rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import both_solvers, relative_error, through_diffrax
from .models import POLYNOMIAL, remainder, seeded


def test_a_fractional_power_of_time_leaves_zero_in_few_steps():
    def weibull(t, y, b):
        rate = b * t ** (b - 1) * y[0]
        return [-rate, rate]

    ts = np.array([0, 0.1, 1])
    for b in (1.01, 1.1, 1.2, 1.3, 1.7, 2.3):
        sol = sp.solve(weibull, [1, 0], ts, b, solver=sp.ImplicitSPIDeC())
        assert relative_error(sol.ys[:, 1], -np.expm1(-(ts**b))) < 1e-6
        assert sol.stats["num_steps"] < 150


def test_a_steep_cascade_costs_little_more_than_with_atol():
    def cascade(t, y, args):
        return jnp.append(1, y[:-1] ** 4) - y

    plain, loose = (
        sp.solve(cascade, np.zeros(4), [0, 10], atol=atol) for atol in (0.0, 1e-12)
    )
    assert relative_error(plain.ys[-1, 3], 0.75996724) < 1e-6
    assert plain.stats["num_steps"] < 3 * loose.stats["num_steps"]


@both_solvers
def test_a_rise_that_drives_itself_keeps_its_relative_accuracy(solver):
    for trickle in (1e-12, 1e-25, 1e-60):
        t1 = -np.log(trickle)
        sol = POLYNOMIAL.solve(seeded, [1, 0], [0, t1], trickle, solver=solver)
        assert relative_error(sol.ys[-1, 1], 1 - trickle) < 3e-5


def test_a_fast_follower_of_daylight_does_not_chase_its_rounding():
    def f(t, y, k):
        hour = t % 24
        light = 0.5 + 0.5 * jnp.cos(np.pi * (hour - 12) / 6)
        return k * (100 * jnp.where((hour > 6) & (hour < 18), light, 0) ** 2 - y)

    for k in (1e5, 1e7, 1e10):
        sol = sp.solve(f, 100.0, [12, 81, 84], k, solver=sp.ImplicitSPIDeC())
        assert relative_error(sol.ys[1:], [25, 100]) < 1e-5 + 2 / k
        assert sol.stats["num_steps"] < 2000


@pytest.mark.parametrize(
    ("solver", "route"),
    [
        (sp.SPIDeC(), "solve"),
        (sp.ImplicitSPIDeC(), "solve"),
        (sp.ImplicitSPIDeC(), "diffrax"),
    ],
)
def test_a_difference_that_cancels_is_followed_down_to_its_rounding(solver, route):
    ts = np.array([0, 20, 60.0])
    if route == "solve":
        sol = POLYNOMIAL.solve(remainder, [1, 0, 0], ts, solver=solver)
        ys = sol.ys
    else:
        options = {"solver": solver, "rtol": 1e-6, "atol": 1e-15}
        ys, sol = POLYNOMIAL.through_diffrax(remainder, [1, 0, 0], ts, **options)
    exact = np.exp(-ts[1:, None]) * np.array([[1, 1 / 4, 5 / 8]])
    np.testing.assert_allclose(ys[1:], exact, rtol=1e-5, atol=1e-14)
    assert relative_error(ys[-1, 0], exact[-1, 0]) < 1e-5
    assert sol.stats["num_steps"] < 600


def test_night_falls_at_any_atol():
    def f(t, y, args):
        light = jnp.maximum(jnp.cos(2 * np.pi * t / 86400), 0) ** 2
        return [1e9 * light**2 - 1e7 * y[0], 1e9 * light + 1e7 * y[0] - 2 * y[1]]

    for atol in np.geomspace(1e-9, 100, 45):
        sol = sp.solve(f, [100, 1e9], [0, 86400], solver=sp.ImplicitSPIDeC(), atol=atol)
        assert relative_error(sol.ys[-1], [100, 1e9]) < 1e-6


def draining(t, y, power):
    return jnp.array([-(y[0] ** power), y[0] ** power])


def test_a_component_runs_out_in_float32():
    with jax.enable_x64(False):
        for power in (1 / 3, 1 / 2, 2 / 3):
            sol = sp.solve(draining, [1, 0], [0, 5], power, solver=sp.ImplicitSPIDeC())
            np.testing.assert_allclose(sol.ys[-1], [0, 1], rtol=1e-5)
            assert sol.stats["num_steps"] < 200


def test_a_component_runs_out_in_float32_through_diffrax():
    options = {"solver": sp.SPIDeC(), "rtol": 1e-5, "atol": 1e-9}
    with jax.enable_x64(False):
        sol = through_diffrax(draining, [1.0, 0], [0, 5.0], 0.5, **options)
    np.testing.assert_allclose(sol.ys[-1], [0, 1], rtol=1e-5)


def test_a_point_saved_just_after_an_unlisted_dawn():
    def f(t, y, dawn):
        return 1e7 * (jnp.maximum(jnp.sin((t - dawn) / 4), 0) ** 4 - y)

    dawns = np.linspace(4.85, 4.95, 200)
    sol = sp.solve_batch(
        f, 0.0, [0, 5, 30], dawns, in_axes=(None, 0), solver=sp.ImplicitSPIDeC()
    )
    # It lags its source by its lifetime.
    assert relative_error(sol.ys[:, 1], np.sin((5 - 1e-7 - dawns) / 4) ** 4) < 2e-5
