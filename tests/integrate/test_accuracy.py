"""The error at every saved point follows the tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from ..common import both_solvers, relative_error, scipy_solution, through_diffrax

TOLERANCES = [1e-3, 1e-5, 1e-7, 1e-9, 1e-11]


def by_solve(f, y0, ts, args, rtol, solver=sp.SPIDeC()):  # noqa: B008
    return sp.solve(f, y0, ts, args, rtol=rtol, solver=solver).ys


def by_diffrax(f, y0, ts, args, rtol, solver=sp.SPIDeC()):  # noqa: B008
    return through_diffrax(f, y0, ts, args, solver=solver, rtol=rtol).ys


both_routes = pytest.mark.parametrize("run", [by_solve, by_diffrax])


def assert_follows_tolerance(error_at):
    errors = [error_at(rtol) for rtol in TOLERANCES]
    assert all(e < 100 * rtol for e, rtol in zip(errors, TOLERANCES, strict=True)), (
        errors
    )
    assert errors[-1] < max(1e-4 * errors[0], 1e-12), errors


@both_routes
@pytest.mark.parametrize(
    "problem",
    [problems.lotka_volterra(), problems.hill_switch(), problems.replicator()],
)
def test_error_follows_tolerance(run, problem):
    ts = np.linspace(problem.t0, problem.t1, 101)
    exact = scipy_solution(problem.f, problem.y0, ts, problem.args, atol=1e-80)
    assert_follows_tolerance(
        lambda rtol: relative_error(
            run(problem.f, problem.y0, ts, problem.args, rtol), exact
        )
    )


def seasonal(t, y, args):
    return 5 * jnp.cos(3 * t) * y


@both_routes
@both_solvers
def test_error_follows_tolerance_when_sweeps_agree_at_once(run, solver):
    ts = np.linspace(0, 50, 501)
    exact = np.exp(5 / 3 * np.sin(3 * ts))
    assert_follows_tolerance(
        lambda rtol: relative_error(run(seasonal, 1.0, ts, None, rtol, solver), exact)
    )


@both_routes
def test_drift_of_hollings_invariant_follows_tolerance(run):
    problem, ts = problems.holling(), np.linspace(0, 100, 401)

    def drift(rtol):
        ys = run(problem.f, problem.y0, ts, problem.args, rtol)
        return relative_error(problems.holling_invariant(ys), -15.5065047339145)

    assert_follows_tolerance(drift)


@pytest.mark.parametrize(
    "solver",
    [sp.SPIDeC(order=4), sp.SPIDeC(order=30), sp.SPIDeC.radau(5), sp.SPIDeC.lobatto(3)],
)
def test_other_arrangements_meet_the_tolerance(solver):
    problem, ts = problems.lotka_volterra(), np.linspace(0, 10, 101)
    exact = scipy_solution(problem.f, problem.y0, ts, problem.args)
    for rtol in [1e-4, 1e-8]:
        ys = by_solve(problem.f, problem.y0, ts, problem.args, rtol, solver)
        assert relative_error(ys, exact) < 100 * rtol


@both_routes
@both_solvers
def test_per_capita_model_equals_the_plain_one(run, solver):
    problem = problems.lotka_volterra()
    model = sp.PerCapita(lambda t, y, args: [1.5 - y[1], y[0] - 3])
    ys = run(model, problem.y0, np.array([0, 10.0]), None, 1e-9, solver)
    assert relative_error(ys[-1], problem.reference) < 1e-7
    assert (
        run(model, np.array([1.0, 0]), np.array([0, 10.0]), None, 1e-9, solver)[-1, 1]
        == 0
    )
    np.testing.assert_allclose(model(0, jnp.array([2.0, 3.0]), None), [-3, -3])


def test_a_pulse_is_not_stepped_over_during_exact_decay():
    def f(t, y, args):
        return jnp.where((t > 70) & (t < 71), 1.0, 0.0) - y

    sol = sp.solve(f, 1.0, [0, 100])
    assert sol.ys[-1] == pytest.approx((1 - np.exp(-1)) * np.exp(-29), rel=1e-4)


def test_steps_at_an_equilibrium_reach_the_stability_limit_of_order_four():
    sol = sp.solve(lambda t, y, args: 100 * (2 - y), 1.0, [0, 10])
    assert relative_error(sol.ys[-1], 2.0) < 1e-6
    # At 100 h = 2.78 there would be 360.
    assert sol.stats["num_steps"] < 400


def test_a_large_state_with_and_without_empty_components():
    for y0 in (np.linspace(0, 1, 600), np.linspace(0.5, 1, 600)):
        sol = sp.solve(lambda t, y, args: 2 - y, y0, [0, 1], rtol=1e-9)
        assert relative_error(sol.ys[-1], 2 + (y0 - 2) / np.e) < 1e-9
