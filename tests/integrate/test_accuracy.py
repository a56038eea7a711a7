"""The error at every saved point follows the tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from ..common import relative_error, scipy_solution, through_diffrax

TOLERANCES = [1e-3, 1e-5, 1e-7, 1e-9, 1e-11]


def by_solve(f, y0, ts, args, rtol, solver=sp.SPIDeC()):  # noqa: B008
    return sp.solve(f, y0, ts, args, rtol=rtol, solver=solver).ys


def by_diffrax(f, y0, ts, args, rtol, solver=sp.SPIDeC()):  # noqa: B008
    return through_diffrax(f, y0, ts, args, solver=solver, rtol=rtol).ys


def assert_follows_tolerance(error_at):
    errors = [error_at(rtol) for rtol in TOLERANCES]
    assert all(e < 100 * rtol for e, rtol in zip(errors, TOLERANCES, strict=True)), (
        errors
    )
    assert errors[-1] < max(1e-4 * errors[0], 1e-12), errors


@pytest.mark.parametrize(
    ("run", "problem"),
    [
        (by_solve, problems.lotka_volterra()),
        (by_solve, problems.hill_switch()),
        (by_diffrax, problems.replicator()),
    ],
    ids=["lotka_volterra", "hill_switch", "replicator-diffrax"],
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


@pytest.mark.parametrize(
    ("run", "solver"),
    [(by_solve, sp.SPIDeC()), (by_diffrax, sp.ImplicitSPIDeC())],
    ids=["explicit", "implicit-diffrax"],
)
def test_error_follows_tolerance_when_sweeps_agree_at_once(run, solver):
    ts = np.linspace(0, 50, 501)
    exact = np.exp(5 / 3 * np.sin(3 * ts))
    assert_follows_tolerance(
        lambda rtol: relative_error(run(seasonal, 1.0, ts, None, rtol, solver), exact)
    )


def test_drift_of_hollings_invariant_follows_tolerance():
    problem, ts = problems.holling(), np.linspace(0, 100, 401)

    def drift(rtol):
        ys = by_solve(problem.f, problem.y0, ts, problem.args, rtol)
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


@pytest.mark.parametrize(
    ("run", "solver"),
    [(by_diffrax, sp.SPIDeC()), (by_solve, sp.ImplicitSPIDeC())],
    ids=["explicit-diffrax", "implicit"],
)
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


def relax(t, y, k):
    return k * (2 - y)


def test_steps_at_an_equilibrium_reach_the_stability_limit_of_order_four():
    sol = sp.solve(relax, 1.0, [0, 10], 100.0)
    assert relative_error(sol.ys[-1], 2.0) < 1e-6
    # At 100 h = 2.78 there would be 360.
    assert sol.stats["num_steps"] < 400


def test_a_large_state_with_and_without_empty_components():
    for y0 in (np.linspace(0, 1, 600), np.linspace(0.5, 1, 600)):
        sol = sp.solve(relax, y0, [0, 1], 1.0, rtol=1e-9)
        assert relative_error(sol.ys[-1], 2 + (y0 - 2) / np.e) < 1e-9
