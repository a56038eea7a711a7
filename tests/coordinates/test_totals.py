"""Linear totals with no `conserve=`: sums of states, and small differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import spidec_jax as sp
from spidec_jax import problems

from ..common import both_solvers, relative_error, scipy_solution
from ..generated.families import draw
from ..generated.judge import Setting, judge
from ..generated.references import Reference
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


def scavenging(t, y, p):
    """A reacts with B and with C, and all are diluted. The model is proportional."""
    with_b, with_c = y[0] * y[1], p[0] * y[0] * y[2]
    return jnp.array([-with_b - with_c, -with_b, -with_c]) - p[1] * y


EXCESS = 2.0**-20
NEARLY_EVEN = np.array([2 + EXCESS, 1, 1])


@both_solvers
def test_a_slight_excess_of_one_reactant_is_what_is_left(solver):
    for dilution in 0, 1e-9:
        p = np.array([3, dilution])
        sol = sp.solve(scavenging, NEARLY_EVEN, [0, 1e8], p, solver=solver)
        assert relative_error(sol.y_end[0], EXCESS * np.exp(-1e8 * dilution)) < 1e-5


@both_solvers
def test_through_diffrax_the_excess_is_left_at_any_tolerance_and_first_step(solver):
    @jax.jit
    def left(rtol, dt0):
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(scavenging), solver, 0, 1e8, dt0, NEARLY_EVEN),
            args=jnp.array([3.0, 0]),
            stepsize_controller=diffrax.PIDController(rtol, 1e-6 * rtol),
        ).ys[0, 0]

    for rtol in 1e-3, 1e-5, 1e-7:
        for dt0 in 0.01, 0.1, 1.0:
            assert relative_error(left(rtol, dt0), EXCESS) < 10 * rtol


def test_through_diffrax_a_value_far_below_atol_is_not_spoilt_by_a_correction():
    # A tumour falls to 1e-25, where Diffrax sees no error, and grows back.
    verdict = judge(Reference(draw(501), None), Setting("implicit", "diffrax"))
    assert verdict.error < 1


def test_a_cycle_of_predators_keeps_its_weighted_total():
    def cycle(t, y, interactions):
        return y * (interactions @ y)

    weights = np.array([1.0, 2, 5])
    interactions = np.array([[0.0, -1, 3], [1, 0, -2], [-3, 2, 0]]) * weights
    y0 = np.array([3, 1.5, 0.5])
    sol = sp.solve(cycle, y0, [0, 100], interactions, rtol=1e-4)
    assert relative_error(weights @ sol.y_end, weights @ y0) < 1e-12


def test_a_model_with_no_total_keeps_the_accuracy_of_log_y():
    problem = problems.holling()
    ts = [0, problem.t1]
    exact = scipy_solution(
        lambda t, u, args: problem.f(t, jnp.exp(u), args) / jnp.exp(u),
        *(np.log(problem.y0), ts, problem.args),
        atol=1e-13,
    )
    sol = sp.solve(problem.f, problem.y0, ts, problem.args)
    assert relative_error(sol.y_end, np.exp(exact[-1])) < 1e-7
