"""Derivatives of `solve` equal finite differences and closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import spidec_jax as sp
from spidec_jax import problems

from ..common import (
    RATES,
    absorption,
    absorption_exact,
    both_classes,
    both_gradients,
    differences,
    scipy_solution,
    with_many_inputs,
)

TS = np.linspace(0, 10, 6)
LV = problems.lotka_volterra()
X = np.concatenate([LV.y0, LV.args])


def loss_and_end(x, f=LV.f, **options):
    sol = sp.solve(f, x[:2], TS, x[2:], **options)
    return (sol.ys**2).sum() + sol.log_ys.sum(), sol.ys[-1]


def loss(x, **options):
    return loss_and_end(x, **options)[0]


@pytest.fixture(scope="module")
def expected():
    return differences(lambda x: loss(x, rtol=1e-13), X)


@functools.cache
def by_tangents(Solver):
    """The Jacobians of `loss_and_end`, as a function of x and `rtol`."""
    derive = jax.jacrev if Solver is sp.SPIDeC else jax.jacfwd
    return jax.jit(derive(lambda x, rtol: loss_and_end(x, solver=Solver(), rtol=rtol)))


@pytest.mark.parametrize(
    "gradient",
    [
        jax.jit(
            jax.grad(lambda x, rtol: loss(x, f=with_many_inputs(LV.f, x), rtol=rtol))
        ),
        lambda x, rtol: by_tangents(sp.SPIDeC)(x, rtol)[0],
    ],
    ids=["adjoint", "tangents"],
)
def test_reverse_mode_with_rejected_steps_and_checkpoints(gradient, expected):
    assert sp.solve(LV.f, LV.y0, TS, LV.args, rtol=1e-6).stats["num_rejected_steps"] > 0
    np.testing.assert_allclose(gradient(X, 1e-6), expected, rtol=1e-4)
    np.testing.assert_allclose(gradient(X, 1e-12), expected, rtol=1e-7)


@both_classes
def test_tangents_equal_finite_differences(Solver, expected):
    np.testing.assert_allclose(by_tangents(Solver)(X, 1e-9)[0], expected, rtol=1e-6)


@both_classes
def test_derivatives_at_an_equilibrium_follow_the_linearised_model(Solver):
    _, slopes = by_tangents(Solver)(np.array([3.0, 1.5, *LV.args]), 1e-6)
    exact = expm(10 * np.array([[0, -3.0], [1.5, 0]]))
    np.testing.assert_allclose(slopes[:, :2], exact, atol=1e-3)


@pytest.mark.parametrize("derive", [jax.jacfwd, jax.grad])
def test_derivatives_of_fixed_steps(derive, expected):
    slopes = jax.jit(derive(lambda x: loss(x, dt=0.05)))(X)
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)


@pytest.mark.main_path
@both_gradients
def test_reverse_mode_over_thousands_of_steps(wrap):
    def end(k):
        f = wrap(lambda t, y, k: k * jnp.cos(t) * y, k)
        sol = sp.solve(f, 1.0, [0, 2000], k, rtol=1e-10)
        return sol.log_ys[-1], sol.stats["num_steps"]

    slope, steps = jax.jit(jax.grad(end, has_aux=True))(2.0)
    assert steps > 2000 and slope == pytest.approx(np.sin(2000), abs=1e-7)


@pytest.mark.parametrize(
    ("solver", "positions"),
    [(sp.SPIDeC(), (0, 3, 4)), (sp.ImplicitSPIDeC(), range(5))],
    ids=["explicit, tangents", "implicit, adjoint"],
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
    gradients = jax.jit(jax.grad(ours, positions))(*inputs)
    for position, gradient in zip(positions, gradients, strict=True):
        for index in np.ndindex(gradient.shape):
            moved = [x.copy() for x in inputs]
            moved[position][index] += 1e-7
            slope = (exact(*moved) - exact(*inputs)) / 1e-7
            assert gradient[index] == pytest.approx(slope, rel=1e-5, abs=1e-7), (
                position,
                index,
            )


def test_gradient_of_an_infinite_slope_at_an_empty_start_is_finite():
    def end(k):
        return sp.solve(
            lambda t, y, k: k * jnp.array([1, y[0] ** 0.5]), [0, 0], [0, 1], k
        ).ys[-1, 1]

    # y1 = 2/3 k^1.5
    assert jax.jit(jax.grad(end))(4.0) == pytest.approx(2.0, rel=1e-4)


@pytest.mark.parametrize("dt", [None, 0.1], ids=["adaptive", "fixed"])
def test_gradient_of_a_model_with_a_rule_for_reverse_mode_only(dt):
    @jax.custom_vjp
    def square(y):
        return y * y

    square.defvjp(lambda y: (y * y, y), lambda y, cotangent: (2 * y * cotangent,))

    def end(k):
        return sp.solve(lambda t, y, k: -k * square(y), 1.0, [0, 1], k, dt=dt).ys[-1]

    assert jax.jit(jax.grad(end))(1.0) == pytest.approx(-0.25, rel=1e-5)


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
    jitted = eqx.filter_jit(eqx.filter_value_and_grad(end))
    gradient = jitted(net)[1].layers[0].bias[0]
    bias, move = net.layers[0].bias, 1e-5 * np.eye(4)[0]
    up, down = (
        jitted(eqx.tree_at(lambda n: n.layers[0].bias, net, bias + s * move))[0]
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


def binding_in_a_volume(t, y, x):
    bind, turn = x[2] * (x[0] * y[0] * y[1] - 4 * y[2]), x[2] * x[1] * y[2]
    return jnp.array([-bind, turn - bind, bind - turn, turn]) / x[2]


@both_classes
def test_an_input_that_cancels_costs_no_steps(Solver):
    """Its tangent is only rounding error, which no step size can resolve."""

    def end(x):
        options = {"solver": Solver(), "rtol": 1e-8, "max_steps": 500, "throw": False}
        sol = sp.solve(binding_in_a_volume, [2, 0.5, 0, 0], [0, 5], x, **options)
        return sol.y_end, sol.success

    def reference(x):
        return scipy_solution(binding_in_a_volume, [2, 0.5, 0, 0], [0, 5], x)[-1]

    slopes, random = jax.jit(jax.jacfwd(end, has_aux=True)), np.random.default_rng(0)
    for volume in [1.0, 2.0, 3.0, 1e-15] * 10:
        x = np.append(random.lognormal(size=2), volume)
        jacobian, success = slopes(x)
        assert success and np.abs(jacobian[:, 2] * volume).max() < 1e-12
    exact = (reference(x + [1e-4, 0, 0]) - reference(x - [1e-4, 0, 0])) / 2e-4
    np.testing.assert_allclose(jacobian[:, 0], exact, 1e-5)
