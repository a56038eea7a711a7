"""A gradient in many inputs solves the adjoint equation along the stored steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm_frechet

import spidec_jax as sp
from spidec_jax import problems


def assert_close(gradient, exact, tolerance):
    for got, want in zip(*map(jax.tree.leaves, (gradient, exact)), strict=True):
        np.testing.assert_allclose(got, want, atol=tolerance * np.abs(want).max())


def runge_kutta(f, y0, ts, args, substeps=100):
    """The classical fourth-order method, for equally spaced `ts` and an f without t."""
    h = (ts[1] - ts[0]) / substeps

    def step(y, _):
        k1 = f(0, y, args)
        k2 = f(0, y + h / 2 * k1, args)
        k3 = f(0, y + h / 2 * k2, args)
        k4 = f(0, y + h * k3, args)
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), y

    return jax.lax.scan(step, y0, length=(len(ts) - 1) * substeps + 1)[1][::substeps]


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
            ys = jax.vmap(lambda y0: solve(problem.f, y0, ts, args))(starts)
            return (weights * ys).sum()

        return jax.jit(jax.grad(loss, (0, 1)))(starts, problem.args)

    assert_close(gradient(lambda *x: sp.solve(*x).ys), gradient(runge_kutta), 1e-5)


WEIGHTS = np.arange(1.0, 5)


def linear(t, y, matrix):
    return matrix @ y


def exchange(seed):
    flows = np.random.default_rng(seed).uniform(0.1, 1, (4, 4))
    flows += flows.T
    return flows - np.diag(flows.sum(axis=0))


def linear_gradients(solve):
    """Of the weighted sum of all rows, in the matrix and the start or starts."""

    def loss(matrix, y0, ts):
        return jnp.sum(solve(linear, y0, ts, matrix).ys @ WEIGHTS)

    return jax.jit(jax.grad(loss, (0, 1)))


def linear_gradients_exact(matrix, y0, ts):
    direction = np.outer(WEIGHTS, y0.reshape(-1, 4).sum(axis=0))
    parts = [expm_frechet(t * matrix.T, t * direction) for t in ts - ts[0]]
    flow, to_matrix = np.sum(parts, axis=0)
    return to_matrix, np.broadcast_to(flow @ WEIGHTS, y0.shape)


def test_a_large_batch_stores_no_steps_for_each_member():
    starts = np.random.default_rng(0).uniform(0.5, 2, (3000, 4))
    inputs = exchange(0), starts, np.array([0, 0.5, 1])
    # The passes that the tests skip also drop what a loop carries unread.
    run = (
        linear_gradients(sp.solve_batch)
        .lower(*inputs)
        .compile({"xla_disable_hlo_passes": ""})
    )
    assert_close(run(*inputs), linear_gradients_exact(*inputs), 1e-5)
    one_segment = 7 * starts[0].nbytes * 256
    assert run.memory_analysis().temp_size_in_bytes < len(starts) * one_segment / 4


def test_modes_that_only_the_gradient_excites_are_resolved():
    ours = linear_gradients(sp.solve)
    for seed in range(5):
        # An equilibrium; then empty compartments; then time running backwards.
        for y0, ts in [
            ([1.0] * 4, [0, 3, 9.0]),
            ([2.0, 0, 0, 0], [0, 0.1, 9]),
            ([1.0] * 4, [0.3, 0.2, 0]),
        ]:
            inputs = exchange(seed), np.array(y0), np.array(ts)
            assert_close(ours(*inputs), linear_gradients_exact(*inputs), 1e-5)


def test_members_that_run_long_or_underflow_beside_the_others():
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


@jax.jit
@functools.partial(jax.grad, argnums=(0, 1))
def jump_gradients(k, stop, inflow, amounts, ts, weights):
    """In k and in `stop`, the time at which the inflow ends and the rate changes."""

    def f(t, y, k):
        return jnp.where(t < stop, inflow - k[:10].mean() * y, -k[10:].mean() * y)

    return (
        sp.solve(f, 0.0, ts, k, doses=([0, 1, 2], amounts), jump_ts=[stop]).ys @ weights
    )


def test_doses_and_jumps_are_passed_on_the_way_back():
    def exact(k):
        early, late = jnp.exp(-k[:10].mean() / 2), jnp.exp(-k[10:].mean() / 2)
        return 2 * early + 3 * early**2 + 9 * (early**2 + 2) * early * late

    k, ts = np.linspace(0.5, 2, 20), np.array([0, 0.5, 1, 2, 2])
    gradient, _ = jump_gradients(k, 1.5, 0.0, np.arange(1.0, 4), ts, np.arange(1.0, 6))
    assert_close(gradient, jax.jit(jax.grad(exact))(k), 1e-6)


def test_gradient_in_the_time_of_a_jump():
    ts, last = np.linspace(0, 3, 5), np.eye(5)[-1]
    _, slope = jump_gradients(np.ones(20), 1.0, 1.0, np.zeros(3), ts, last)
    assert slope == pytest.approx(np.exp(-2), rel=1e-5)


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
        solver = sp.ImplicitSPIDeC()
        return sp.solve(network.f, network.y0, ts, rates, solver=solver).ys

    field, slopes = jax.jit(network.f), jax.jit(jax.jacfwd(network.f, 1))

    def theirs(rates):
        options = {"args": (rates,), "jac": slopes, "rtol": 1e-11, "atol": 1e-18}
        solution = solve_ivp(field, ts[[0, -1]], network.y0, "LSODA", ts, **options)
        assert solution.success
        return solution.y.T

    gradient = jax.jit(jax.grad(lambda logs: loss(logs, ours)))(0 * network.args)
    exact = [(loss(1e-4 * x, theirs) - loss(-1e-4 * x, theirs)) / 2e-4 for x in moves]
    assert_close(moves @ gradient, np.array(exact), 1e-5)
