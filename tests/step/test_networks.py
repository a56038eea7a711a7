"""`ImplicitSPIDeC` where the matrix is sparse, or costly enough to be kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

import spidec_jax as sp
from spidec_jax import problems
from spidec_jax._step.implicit import linearisation

from ..common import relative_error, scipy_solution
from .models import POLYNOMIAL, unstable_and_stiff

SOLVER = sp.ImplicitSPIDeC()


@pytest.mark.main_path
def test_a_sparse_network_agrees_with_scipy():
    network, ts = problems.reaction_network(45), np.array([0, 1e-3, 1, 100])
    sol = sp.solve(network.f, network.y0, ts, network.args, solver=SOLVER)
    exact = scipy_solution(network.f, network.y0, ts, network.args, "LSODA", 1e-40)
    assert relative_error(sol.ys, exact) < 1e-5


def exchange(size, seed=0):
    """First-order rates over five decades, between all pairs."""
    rates = 10 ** np.random.default_rng(seed).uniform(-3, 2, (size, size))
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=0))


def test_a_dense_batch_keeps_an_empty_compartment_empty():
    """Anything in the first would grow at once, and it feeds the rest strongly."""
    size, ts = 60, np.array([0, 0.01, 3])
    matrix = exchange(size)
    matrix[0], matrix[:, 0], matrix[0, 0] = 0, 1e6, 40
    starts = np.random.default_rng(1).uniform(0, 1, (2, size))
    starts[:, 0], starts[1, 5:] = 0, 0
    sol = sp.solve_batch(lambda t, y, a: a @ y, starts, ts, matrix, solver=SOLVER)
    exact = np.stack([starts[:, 1:] @ expm(t * matrix[1:, 1:]).T for t in ts], 1)
    assert not sol.ys[..., 0].any()
    assert relative_error(sol.ys[..., 1:], exact) < 1e-5


def test_a_jacobian_is_kept_until_a_fast_reaction_is_switched_off(monkeypatch):
    """The last component is pinned until then, and a stiff matrix would hold it on."""
    made, jacobian = [], linearisation.jacobian_at

    def counted(*arguments):
        jax.debug.callback(lambda: made.append(1))
        return jacobian(*arguments)

    def f(t, y, args):
        matrix, off = args
        pull = 1e12 * jax.nn.sigmoid(2000 * (off - t))
        return jnp.append(matrix @ y[:-1], pull * (1 - y[-1]) - y[-1])

    monkeypatch.setattr(linearisation, "jacobian_at", counted)
    matrix, y0, steps = exchange(24), np.linspace(1, 2, 25), 0
    for off in np.linspace(0.9, 1.1, 4):
        sol = sp.solve(f, y0, [0, 3], (matrix, off), solver=SOLVER)
        steps += sol.stats["num_steps"]
        # The pull still to come has the integral 1 there; then Gumbel's mean.
        released = off + (np.log(1e12 / 2000) + np.euler_gamma) / 2000
        exact = np.append(expm(3 * matrix) @ y0[:-1], np.exp(released - 3))
        assert relative_error(sol.ys[-1], exact) < 1e-5
    jax.effects_barrier()
    assert 9 < len(made) < 0.7 * steps


def test_an_unstable_equilibrium_stays_and_a_very_stiff_one_is_cheap():
    for k in 1e8, 1e11:
        sol = POLYNOMIAL.solve(
            unstable_and_stiff, [1, 0.3, 0.7], [0, 100], k, solver=SOLVER
        )
        assert sol.ys[-1, 0] == 1 and sol.stats["num_steps"] < 100
        assert relative_error(sol.ys[-1, 1:], [0.75, 0.25]) < 1e-6


def test_newton_keeps_up_with_a_cascade_that_rises_by_many_e_folds():
    """Stage k feeds on the one before and the first, and is exp(k t)."""
    k = np.arange(1.0, 6)

    def f(t, y, _):
        return k * y[0] * jnp.concatenate([jnp.ones(1), y[:-1]])

    sol = sp.solve(f, np.ones(5), [0, 20], solver=SOLVER)
    np.testing.assert_allclose(sol.log_ys[-1], 20 * k, atol=1e-5)
    assert sol.stats["num_steps"] < 60


def test_the_foot_of_a_long_cascade_takes_few_steps():
    """From zero, stage k is the Poisson weight of k: at first, the power k of t."""

    def f(t, y, _):
        return jnp.concatenate([jnp.zeros(1), 1e3 * y[:-1]]) - 1e3 * y

    y0, k = np.eye(12)[0], np.arange(12)
    sol = sp.solve(f, y0, [0, 0.01], solver=SOLVER)
    np.testing.assert_allclose(sol.ys[-1], poisson.pmf(k, 10), 1e-5)
    assert sol.stats["num_steps"] < 70
