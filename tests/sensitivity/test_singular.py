"""Gradients where the chain rule, or Newton's Jacobian, alone would fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax._step.variational.refinement import refine, with_dense_fallback

from ..common import as_it_is, relative_error, with_many_inputs


def singular(t, y, p):
    """A Hill effect written in K / C, then Weibull and transit absorption."""
    inflow, half, shape, scale, count, rate = p
    log_transit = count * jnp.log(rate * t) - rate * t - jax.lax.lgamma(count + 1)
    return jnp.array(
        [
            inflow,
            1 / (1 + half / y[0]),
            -shape / scale * (t / scale) ** (shape - 1) * y[2],
            rate * jnp.exp(log_transit),
        ]
    )


@jax.jit
@jax.grad
def singular_slopes(x):
    start, (inflow, half, shape, scale, count, rate) = x[0], x[1:]
    effect = 2 - half / inflow * jnp.log1p(2 * inflow / (half + start))
    absorbed = jax.scipy.special.gammainc(count + 1, 2 * rate)
    return effect + jnp.exp(-((2 / scale) ** shape)) + absorbed


@pytest.mark.parametrize(
    ("solver", "wrap", "options"),
    [
        (sp.SPIDeC(), with_many_inputs, {}),
        (sp.ImplicitSPIDeC(), as_it_is, {"autodiff": "forward"}),
    ],
    ids=["adjoint", "tangents"],
)
def test_a_slope_that_is_singular_at_zero_spoils_nothing(solver, wrap, options):
    @jax.jit
    @jax.grad
    def gradient(x):
        y0, f = jnp.array([x[0], 0, 1, 0]), wrap(singular, x)
        return sp.solve(f, y0, [0, 2], x[1:], solver=solver, **options).ys[-1, 1:].sum()

    x = np.array([0, 1, 1, 1.5, 3, 2.5, 2])
    assert gradient(x)[2] == pytest.approx(-0.43195, abs=1e-5)
    assert relative_error(gradient(x), singular_slopes(x)) < 1e-5
    # With no inflow C stays at zero, where the effect is C / K to first order.
    np.testing.assert_allclose(
        gradient(x * [1, 0, 4, 1, 1, 1, 1])[:3], [0.5, 0.5, 0], atol=1e-6
    )


def test_a_gradient_after_a_component_has_run_out():
    def f(t, y, k):
        return [-k * y[0] ** (2 / 3), k * y[0] ** (2 / 3), y[1]]

    @jax.jit
    @jax.grad
    def slope(k):
        return sp.solve(f, [1, 0, 0], [0, 9], k, autodiff="forward").ys[-1, 2]

    # y[0] = (1 - k t / 3)³, whose integral is 3 / (4 k).
    for k in np.linspace(0.5, 2, 30):
        assert relative_error(slope(k), 3 / (4 * k**2)) < 1e-5


def test_a_gradient_across_a_rise_that_ends_at_a_standstill():
    def f(t, y, r):
        return [r * (t >= 10) * y[0] * (1 - y[0]), y[0]]

    @jax.jit
    @jax.grad
    def slope(r):
        solver = sp.ImplicitSPIDeC()
        return sp.solve(f, [1e-9, 0], [0, 100], r, solver=solver, jump_ts=[10]).ys[
            -1, 1
        ]

    for r in np.geomspace(10, 1e6, 21):
        assert relative_error(slope(r), np.log(1e9) / r**2) < 1e-4


def test_the_tangent_of_a_root_does_not_rest_on_newtons_jacobian():
    rng = np.random.default_rng(0)
    matrix, b = 9 * np.eye(6) + rng.normal(size=(6, 6)), rng.normal(size=(3, 2, 3))

    def operator(x):
        return (matrix @ x.reshape(6, 3)).reshape(x.shape)

    # The first lane's iteration converges, the second's diverges, the third's stalls.
    gains = np.array([[[0.1, 1, 1e-7]]])

    @jax.jit
    def solve(b):
        found = refine(lambda x: x + gains * (b - operator(x)), 0 * b, None, 0.3)
        return with_dense_fallback(found, operator, b)

    with jax.numpy_rank_promotion("allow"):
        x = solve(b)
    np.testing.assert_allclose(operator(x), b, atol=1e-9)


def test_a_tangent_through_a_steep_hill_effect_of_nothing():
    def f(t, y, n):
        return jnp.array([-y[0], 1 / (1 + (1 / y[0]) ** n) - y[1]])

    def last(y0):
        return sp.solve(f, y0, [0, 1], 3.0, autodiff="forward").ys[-1]

    slopes = jax.jit(jax.jacfwd(last))(np.zeros(2))
    np.testing.assert_allclose(slopes, np.eye(2) / np.e, 1e-5)
