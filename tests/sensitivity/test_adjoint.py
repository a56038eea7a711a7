"""A gradient in many inputs solves the adjoint equation along the stored steps."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm

import spidec_jax as sp
from spidec_jax import problems

from ..common import scipy_solution, through_diffrax


def assert_close(gradient, exact, tolerance):
    for got, want in zip(*map(jax.tree.leaves, (gradient, exact)), strict=True):
        np.testing.assert_allclose(got, want, atol=tolerance * np.abs(want).max())


@pytest.mark.parametrize(
    ("problem", "members"),
    [
        pytest.param(problems.neural_growth(4), 133, marks=pytest.mark.every_jax),
        (problems.seir_by_age(9), 2),
    ],
    ids=["in uneven blocks", "from zeros, batch first"],
)
def test_a_batch_s_gradient_in_shared_and_own_inputs(problem, members):
    random, ts = np.random.default_rng(0), np.linspace(0, problem.t1, 12)
    starts = problem.y0 * random.uniform(0.8, 1.2, (members, *problem.y0.shape))
    weights = random.normal(size=(members, len(ts), *problem.y0.shape))

    def gradient(solve):
        def loss(starts, args):
            one = lambda y0: solve(lambda *x: problem.f(*x), y0, ts, args).ys  # noqa: E731
            return (weights * jax.vmap(one)(starts)).sum()

        return jax.jit(jax.grad(loss, (0, 1)))(starts, problem.args)

    peer = functools.partial(
        through_diffrax, solver=diffrax.Tsit5(), rtol=1e-11, atol=1e-14
    )
    assert_close(gradient(sp.solve), gradient(peer), 1e-5)


def linear_loss(matrix, y0, ts, solve):
    return jnp.sum(solve(matrix, y0, ts) @ jnp.arange(1.0, 5))


def by_solve(matrix, y0, ts):
    return sp.solve(lambda t, y, m: m @ y, y0, ts, matrix).ys


def by_exponential(matrix, y0, ts):
    return jax.vmap(lambda t: expm((t - ts[0]) * matrix) @ y0)(ts)


def exchange(seed):
    flows = np.random.default_rng(seed).uniform(0.1, 1, (4, 4))
    flows += flows.T
    return flows - np.diag(flows.sum(axis=0))


def gradients(solve):
    return jax.jit(jax.grad(functools.partial(linear_loss, solve=solve), (0, 1)))


@pytest.mark.parametrize("by_vmap", [False, True])
def test_a_large_batch_stores_no_steps_for_each_member(by_vmap):
    def f(t, y, matrix):
        return matrix @ y

    def ours(matrix, starts, ts):
        if by_vmap:
            return jax.vmap(lambda y0: sp.solve(f, y0, ts, matrix).ys)(starts)
        return sp.solve_batch(f, starts, ts, matrix).ys

    def exact(matrix, starts, ts):
        return jax.vmap(by_exponential, (None, 0, None))(matrix, starts, ts)

    starts = np.random.default_rng(0).uniform(0.5, 2, (3000, 4))
    inputs = exchange(0), starts, np.array([0, 0.5, 1])
    # The passes that the tests skip also drop what a loop carries unread.
    run = gradients(ours).lower(*inputs).compile({"xla_disable_hlo_passes": ""})
    assert_close(run(*inputs), gradients(exact)(*inputs), 1e-5)
    one_segment = 7 * starts[0].nbytes * 256
    assert run.memory_analysis().temp_size_in_bytes < len(starts) * one_segment / 4


def test_modes_that_only_the_gradient_excites_are_resolved():
    ours, exact = gradients(lambda *x: by_solve(*x)), gradients(by_exponential)
    for seed in range(5):
        # An equilibrium; then empty compartments; then time running backwards.
        for y0, ts in [
            ([1.0] * 4, [0, 3, 9.0]),
            ([2.0, 0, 0, 0], [0, 0.1, 9]),
            ([1.0] * 4, [0.3, 0.2, 0]),
        ]:
            inputs = exchange(seed), np.array(y0), np.array(ts)
            assert_close(ours(*inputs), exact(*inputs), 1e-5)


def test_members_that_are_long_or_deep_beside_the_others():
    def log_end(rates, end):
        f = lambda t, y, k: y * (k.mean() * (t - 1) + 1)  # noqa: E731
        return (
            sp.solve(f, 1.0, jnp.stack([0, end / 2, end]), rates, max_dt=0.03)
            .log_ys[1:]
            .sum()
        )

    rates, ends = np.outer([1.0, 4000, 1], np.ones(20)), np.array([1.0, 1.5, 12])
    gradient = jax.jit(jax.vmap(jax.grad(log_end)))(rates, ends)
    exact = sum(t**2 / 2 - t for t in (ends / 2, ends)) / 20
    np.testing.assert_allclose(gradient, np.outer(exact, np.ones(20)), rtol=1e-6)


def test_doses_and_jumps_are_passed_on_the_way_back():
    def f(t, y, k):
        return -jnp.where(t < 1.5, k[:10].mean(), k[10:].mean()) * y

    def ours(k):
        options = {"doses": ([0, 1, 2], [1.0, 2, 3]), "jump_ts": [1.5]}
        return sp.solve(f, 0.0, [0, 0.5, 1, 2, 2], k, **options).ys @ np.arange(1.0, 6)

    def exact(k):
        early, late = jnp.exp(-k[:10].mean() / 2), jnp.exp(-k[10:].mean() / 2)
        return 2 * early + 3 * early**2 + 9 * (early**2 + 2) * early * late

    k = np.linspace(0.5, 2, 20)
    assert_close(jax.grad(ours)(k), jax.grad(exact)(k), 1e-6)


def test_a_stiff_network_s_gradient_from_zeros():
    network, ts = problems.reaction_network(12), np.array([0, 1e-3, 0.05, 5])
    random = np.random.default_rng(0)
    weights, moves = (
        random.normal(size=(4, 12)),
        random.normal(size=(3, len(network.args))),
    )

    def loss(logs, solve):
        return (weights * solve(network.args * jnp.exp(logs))).sum()

    def ours(rates):
        f, solver = lambda *x: network.f(*x), sp.ImplicitSPIDeC()
        return sp.solve(f, network.y0, ts, rates, solver=solver).ys

    def theirs(rates):
        return scipy_solution(
            network.f, network.y0, ts, np.asarray(rates), "LSODA", 1e-18
        )

    gradient = jax.grad(loss)(0 * network.args, ours)
    exact = [(loss(1e-4 * x, theirs) - loss(-1e-4 * x, theirs)) / 2e-4 for x in moves]
    assert_close(moves @ gradient, np.array(exact), 1e-5)
