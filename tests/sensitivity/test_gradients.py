"""Derivatives of `solve` equal finite differences and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from ..common import (
    RATES,
    absorption,
    absorption_exact,
    both_gradients,
    both_solvers,
    differences,
)

TS = np.linspace(0, 10, 6)
LV = problems.lotka_volterra()
X = np.concatenate([LV.y0, LV.args])


def loss(x, ts=TS, f=LV.f, **options):
    sol = sp.solve(f, x[:2], ts, x[2:], **options)
    return (sol.ys**2).sum() + sol.log_ys.sum()


@pytest.fixture(scope="module")
def expected():
    return differences(lambda x: loss(x, rtol=1e-13), X)


@both_gradients
def test_reverse_mode_with_rejected_steps_and_checkpoints(wrap, expected):
    gradient = jax.jit(jax.grad(lambda x, rtol: loss(x, f=wrap(LV.f, x), rtol=rtol)))
    assert sp.solve(LV.f, LV.y0, TS, LV.args, rtol=1e-6).stats["num_rejected_steps"] > 0
    np.testing.assert_allclose(gradient(X, 1e-6), expected, rtol=1e-4)
    np.testing.assert_allclose(gradient(X, 1e-12), expected, rtol=1e-7)


@pytest.mark.main_path
@both_gradients
def test_reverse_mode_over_thousands_of_steps(wrap):
    def end(k):
        f = wrap(lambda t, y, k: k * jnp.cos(t) * y, k)
        sol = sp.solve(f, 1.0, [0, 2000], k, rtol=1e-10)
        return sol.log_ys[-1], sol.stats["num_steps"]

    slope, steps = jax.grad(end, has_aux=True)(2.0)
    assert steps > 2000 and slope == pytest.approx(np.sin(2000), abs=1e-7)


@pytest.mark.parametrize(
    ("derive", "options"),
    [
        (jax.jacfwd, {"rtol": 1e-9}),
        (jax.jacfwd, {"dt": 0.05}),
        (jax.grad, {"dt": 0.05}),
        (
            jax.jacfwd,
            {"solver": sp.ImplicitSPIDeC(), "rtol": 1e-9},
        ),
    ],
)
def test_other_modes(derive, options, expected):
    np.testing.assert_allclose(derive(loss)(X, **options), expected, rtol=1e-6)


@both_solvers
@pytest.mark.parametrize(
    "positions", [range(5), (0, 3, 4)], ids=["adjoint", "tangents"]
)
def test_gradient_in_empty_starts_doses_and_times(solver, positions):
    def ours(y0, k, amounts, times, ts):
        doses = (times, amounts)
        return sp.solve(
            absorption, y0, ts, k, doses=doses, solver=solver, rtol=1e-9
        ).ys.sum()

    def exact(y0, k, amounts, times, ts):
        total = absorption_exact(ts - ts[0], y0, k).sum()
        for time, amount in zip(times, amounts, strict=True):
            total += absorption_exact(ts[ts > time] - time, amount, k).sum()
        return total

    inputs = [
        np.zeros(2),
        RATES,
        np.array([[2.0, 0], [0, 0]]),
        np.array([3.0, 5.5]),
        TS,
    ]
    gradients = jax.grad(ours, positions)(*inputs)
    for position, gradient in zip(positions, gradients, strict=True):
        for index in np.ndindex(gradient.shape):
            moved = [x.copy() for x in inputs]
            moved[position][index] += 1e-7
            slope = (exact(*moved) - exact(*inputs)) / 1e-7
            assert gradient[index] == pytest.approx(slope, rel=1e-5, abs=1e-7), (
                position,
                index,
            )


def test_gradient_in_the_time_of_a_jump():
    def level(stop):
        def infusion(t, y, args):
            return jnp.where(t < stop, 1, 0) - y

        return sp.solve(infusion, 0.0, [0, 3], jump_ts=[stop]).ys[-1]

    assert jax.grad(level)(1.0) == pytest.approx(np.exp(-2), rel=1e-5)


@both_solvers
def test_derivatives_at_an_equilibrium_follow_the_linearised_model(solver):
    def end(y0):
        return sp.solve(LV.f, y0, [0, 10], LV.args, solver=solver).ys[-1]

    exact = jax.scipy.linalg.expm(10 * jnp.array([[0, -3.0], [1.5, 0]]))
    np.testing.assert_allclose(jax.jacfwd(end)(jnp.array([3.0, 1.5])), exact, atol=1e-3)


def test_gradient_of_an_infinite_slope_at_an_empty_start_is_finite():
    def end(k):
        return sp.solve(
            lambda t, y, k: k * jnp.array([1, y[0] ** 0.5]), [0, 0], [0, 1], k
        ).ys[-1, 1]

    # y1 = 2/3 k^1.5
    assert jax.grad(end)(4.0) == pytest.approx(2.0, rel=1e-4)


def test_gradient_of_a_model_with_a_rule_for_reverse_mode_only():
    @jax.custom_vjp
    def square(y):
        return y * y

    square.defvjp(lambda y: (y * y, y), lambda y, cotangent: (2 * y * cotangent,))

    def end(k):
        return sp.solve(lambda t, y, k: -k * square(y), 1.0, [0, 1], k).ys[-1]

    assert jax.grad(end)(1.0) == pytest.approx(-0.25, rel=1e-5)


def test_gradient_of_a_model_that_reads_its_forcing_from_the_host():
    def f(t, y, k):
        return k * y * jax.pure_callback(np.cos, t, t, vmap_method="expand_dims")

    slope = jax.grad(lambda k: sp.solve(f, 1.0, [0, 1], k).log_ys[-1])(2.0)
    assert slope == pytest.approx(np.sin(1), rel=1e-6)


def test_gradient_reaches_a_network_that_f_closes_over():
    def end(net):
        model = sp.PerCapita(lambda t, y, args: net(y))
        return sp.solve(model, [1.0, 2.0], [0, 1], rtol=1e-10).ys[-1].sum()

    net = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=jax.random.key(0))
    gradient = eqx.filter_grad(end)(net).layers[0].bias[0]
    bias, move = net.layers[0].bias, 1e-5 * np.eye(4)[0]
    jitted = eqx.filter_jit(end)
    up, down = (
        jitted(eqx.tree_at(lambda n: n.layers[0].bias, net, bias + s * move))
        for s in (1, -1)
    )
    assert gradient == pytest.approx(float(up - down) / 2e-5, rel=1e-5)


def test_reverse_memory_grows_with_the_square_root_of_fixed_steps():
    def memory(steps):
        def total(y0):
            return sp.solve(
                lambda t, y, _: y * (1 - y), y0, [0, 1], dt=1 / steps
            ).ys.sum()

        compiled = jax.jit(jax.grad(total)).lower(jnp.ones(100)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(100_000) <= 10 * memory(1_000)
