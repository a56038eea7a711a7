"""A total that is a state beside its parts, with no `conserve=`."""

import diffrax
import numpy as np
from scipy.integrate import odeint

import spidec_jax as sp

from ..common import both_solvers, relative_error
from .models import POLYNOMIAL, body, reduced_seir


def total(absorb, clear, t):
    return (absorb * np.exp(-clear * t) - clear * np.exp(-absorb * t)) / (
        absorb - clear
    )


CASES = [(50, 2, 10), (3, 1, 24), (5, 2, 15), (5, 2, 60), (1, 2, 30)]


@both_solvers
def test_a_total_is_right_to_the_rounding_of_its_peak(solver):
    for absorb, clear, t1 in CASES:
        for volume in (1, 37.3):
            ts, p = np.linspace(0, t1, 7), np.array([absorb, clear, volume], float)
            sol = POLYNOMIAL.solve(body, [1, 0, 1], ts, p, solver=solver)
            exact = total(absorb, clear, ts)
            np.testing.assert_allclose(sol.ys[:, 2], exact, rtol=1e-5, atol=1e-15)


def test_a_total_keeps_what_is_none_of_its_parts():
    p = np.array([5.0, 2, 1])
    sol = POLYNOMIAL.solve(body, [1, 0, 1 + 1e-10], np.linspace(0, 30, 7), p)
    assert relative_error(sol.ys[-1, 2], 1e-10) < 1e-4


def test_a_total_that_is_less_than_its_parts_goes_through_zero():
    p, ts = np.array([5.0, 2, 1]), np.linspace(0, 30, 7)
    sol = POLYNOMIAL.solve(body, [1, 0, 1 - 1e-6], ts, p, throw=False)
    assert "drives y[2] through zero" in sol.message


def test_through_diffrax_a_total_is_kept_to_rounding_and_a_deficit_fails():
    def solve(p, t1, start):
        options = {"solver": sp.SPIDeC(), "rtol": 1e-6}
        return POLYNOMIAL.through_diffrax(body, [1, 0, start], [0, t1], p, **options)

    # In about half of the draws, rounding leaves the total less than its parts.
    for change in [np.ones(2), *np.random.default_rng(0).uniform(0.9, 1.1, (12, 2))]:
        for *rates, t1 in CASES:
            p = np.append(rates * change, 1)
            ys, _ = solve(p, t1, 1)
            np.testing.assert_allclose(
                ys[-1, 2], total(*p[:2], t1), rtol=1e-5, atol=1e-13
            )
        _, sol = solve(p, 60, 1 - 1e-6)
        assert sol.result == diffrax.RESULTS.nonfinite


def test_tiny_values_stay_accurate_beside_a_state_that_was_eliminated():
    y0, ts = [0, 0.01, 0], np.linspace(0, 3000, 7)
    options = {"rtol": 1e-12, "atol": 1e-200, "h0": 1e-9, "mxstep": 10**5}
    exact = odeint(reduced_seir, y0, ts, (None,), tfirst=True, **options)
    assert exact[1:].min() < 1e-40
    assert relative_error(POLYNOMIAL.solve(reduced_seir, y0, ts).ys, exact) < 1e-4
