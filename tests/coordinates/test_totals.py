"""A total that is a state beside its parts, with no `conserve=`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp

from ..common import both_solvers, relative_error, scipy_solution, through_diffrax


def body(t, y, p):
    """An amount in the gut, a concentration in the blood, and the amount in both."""
    absorb, clear, volume = p
    gut, blood, _ = y
    return jnp.array(
        [-absorb * gut, absorb * gut / volume - clear * blood, -clear * volume * blood]
    )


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
            sol = sp.solve(body, [1, 0, 1], ts, p, solver=solver)
            exact = total(absorb, clear, ts)
            np.testing.assert_allclose(sol.ys[:, 2], exact, rtol=1e-5, atol=1e-15)


def test_a_total_keeps_what_is_none_of_its_parts():
    p = np.array([5.0, 2, 1])
    sol = sp.solve(body, [1, 0, 1 + 1e-10], np.linspace(0, 30, 7), p)
    assert relative_error(sol.ys[-1, 2], 1e-10) < 1e-4


def test_a_total_that_is_less_than_its_parts_goes_through_zero():
    p, ts = np.array([5.0, 2, 1]), np.linspace(0, 30, 7)
    sol = sp.solve(body, [1, 0, 1 - 1e-6], ts, p, throw=False)
    assert "drives y[2] through zero" in sol.message


@both_solvers
def test_through_diffrax_a_total_is_kept_to_rounding_and_a_deficit_fails(solver):
    @jax.jit
    def solve(p, t1, start):
        y0, ts = jnp.array([1, 0, start]), jnp.array([0, t1])
        return through_diffrax(body, y0, ts, p, solver=solver, rtol=1e-6, throw=False)

    # In about half of the draws, rounding leaves the total less than its parts.
    for change in [np.ones(2), *np.random.default_rng(0).uniform(0.9, 1.1, (12, 2))]:
        for *rates, t1 in CASES:
            p = np.append(rates * change, 1)
            end = solve(p, float(t1), 1.0).ys[-1, 2]
            np.testing.assert_allclose(end, total(*p[:2], t1), rtol=1e-5, atol=1e-13)
        assert solve(p, 60.0, 1 - 1e-6).result == diffrax.RESULTS.nonfinite


def test_a_trough_survives_a_state_that_was_eliminated():
    def seir(t, y, args):
        e, i, r = y
        s = 1 - e - i - r
        return jnp.array([s * i - 0.3 * e, 0.3 * e - 0.25 * i, 0.25 * i - r / 5000])

    y0, ts = [0, 0.01, 0], np.linspace(0, 3000, 7)
    exact = scipy_solution(seir, y0, ts, atol=1e-200)
    assert exact[1:].min() < 1e-40
    assert relative_error(sp.solve(seir, y0, ts).ys, exact) < 1e-4
