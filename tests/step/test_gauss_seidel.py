"""The default solver's sweeps solve the paper's equations, in few calls of f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import spidec_jax as sp
from spidec_jax import problems
from spidec_jax._step.gauss_seidel import gauss_seidel_sweeps
from spidec_jax._step.quadrature import Quadrature
from spidec_jax._step.rates import Rates
from spidec_jax._xla.settings import solver_settings

from ..common import relative_error, scipy_solution, through_diffrax

RULE = Quadrature("lobatto", 6)


def test_adams_bashforth_integrates_what_the_nodes_before_can_show():
    tau = RULE.grid[1:]
    assert not np.triu(RULE.adams_bashforth).any()
    for power in 1, 2, 3:
        gaps = np.diff(RULE.adams_bashforth @ tau**power)
        exact = np.diff(tau ** (power + 1)) / (power + 1)
        np.testing.assert_allclose(gaps[power - 1 :], exact[power - 1 :], atol=1e-13)


@jax.jit
@solver_settings()
def swept(z, guess, stiff):
    """For u' = z u from 1, with a lane for each z."""
    rates = Rates(z[None], guess[:, None])
    return gauss_seidel_sweeps(
        RULE, lambda u: 1 + u, lambda _, y: z * y, rates, stiff
    ).rates


@pytest.mark.parametrize("stiff", [False, True])
def test_the_collocation_solution_is_a_fixed_point(stiff):
    z, Q = np.array([-1.3, 0.4]), RULE.matrix
    exact = [np.linalg.solve(np.eye(5) - x * Q[:, 1:], x + x * x * Q[:, 0]) for x in z]
    rates = swept(z, np.transpose(exact), np.full(2, stiff))
    np.testing.assert_allclose(rates.rest[:, 0].T, exact, rtol=1e-13)


def test_the_stiff_weights_are_stable_to_their_stated_limit():
    z = -np.linspace(0.1, 9.5, 95)
    rates = swept(z, np.tile(z, (5, 1)), np.full(len(z), True))
    with solver_settings():
        growth = np.abs(1 + rates.through(RULE.matrix[-1])[0])
    assert (growth[z > -9.35] < 1).all() and growth[-1] > 1


@pytest.mark.parametrize(
    ("problem", "most_steps"),
    [(problems.seir_by_age(4), 45), (problems.community(10), 35)],
    ids=["epidemic", "community"],
)
def test_ordinary_models_meet_the_tolerance_in_few_steps(problem, most_steps):
    ts, shape = np.linspace(0, problem.t1, 61), problem.y0.shape

    def flat(t, y, args):
        return problem.f(t, y.reshape(shape), args).ravel()

    exact = scipy_solution(flat, problem.y0.ravel(), ts, problem.args)
    sol = sp.solve(problem.f, problem.y0, ts, problem.args)
    assert relative_error(sol.ys.reshape(exact.shape), exact) < 2e-6
    assert sol.stats["num_steps"] <= most_steps


def test_diffusion_runs_far_past_the_paper_s_limit_of_stability():
    n, end = 24, 300.0
    matrix = np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 2 * np.eye(n)
    y0 = np.random.default_rng(0).uniform(1, 2, n)
    sol = sp.solve(lambda t, y, args: matrix @ y, y0, [0, end], rtol=1e-5)
    assert relative_error(sol.ys[-1], expm(end * matrix) @ y0) < 1e-4
    assert 4 * end / sol.stats["num_steps"] > 5


def test_a_member_is_the_same_whatever_attempts_the_others_need():
    def f(t, y, k):  # The first component dives by k e-folds, and comes back.
        return y * jnp.stack([k * (t - 1) * 2, y[0] - y[1]])

    def batch(depths):
        options = {"in_axes": (None, 0), "cores": 1}
        return sp.solve_batch(f, [1, 1], np.linspace(0, 2, 9), depths, **options)

    mixed, shallow = (
        batch(np.array([1.0, 900, 2, 400])),
        batch(np.array([1.0, 1, 2, 1])),
    )
    np.testing.assert_array_equal(mixed.ys[::2], shallow.ys[::2])
    ts = np.linspace(0, 2, 9)
    np.testing.assert_allclose(mixed.log_ys[1, :, 0], 900 * ts * (ts - 2), atol=1e-6)


def test_diffrax_with_adaptive_steps_calls_f_far_less_than_fixed_steps_do():
    problem, calls = problems.lotka_volterra(), []

    def f(t, y, args):
        jax.debug.callback(lambda y: calls.append(1), y)
        return problem.f(t, y, args)

    ts = np.array([0, problem.t1])
    sol = through_diffrax(
        f, problem.y0, ts, problem.args, solver=sp.SPIDeC(), rtol=1e-7
    )
    jax.effects_barrier()
    assert relative_error(sol.ys[-1], problem.reference) < 1e-6
    assert len(calls) < 18 * sol.stats["num_steps"]  # A fixed step makes 38.
