"""Derivatives that move the ends of steps: with a spike, and with the last time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import as_it_is, relative_error, with_many_inputs


def outbreak(t, y, x):
    """Prey near a pole at t = 1 / r, until predators end it; and an idle trace."""
    (prey, predators, trace), (r, b) = y, x[:2]
    return jnp.array([(r * prey - predators) * prey, b * prey * predators, -trace])


def aftermath(x, wrap=as_it_is, **options):
    y0 = jnp.array([1, x[2], x[3]])
    ys = sp.solve(wrap(outbreak, x), y0, [0, 2, 3], x, **options).ys
    return jnp.log(ys[1, 1]) + ys[2, 2]


def aftermath_exact(x):
    """On the orbit, prey = C z^(r / b) - z / (b - r), where z counts predators."""
    r, b, seed, trace = x
    log_level = jnp.log(b - r + seed) - r / b * jnp.log(seed)
    return b / (b - r) * log_level + trace * np.exp(-3)


@pytest.mark.parametrize(
    ("solver", "wrap"),
    [(sp.SPIDeC(), with_many_inputs), (sp.ImplicitSPIDeC(), as_it_is)],
    ids=["adjoint", "tangents"],
)
def test_a_gradient_across_a_spike_of_any_sharpness(solver, wrap):
    gradient = jax.jit(jax.grad(lambda x: aftermath(x, wrap, solver=solver)))
    exact = jax.jit(jax.grad(aftermath_exact))
    for seed in [1e-3, 1e-6, 1e-9, 1e-12]:
        x = np.array([1, 2, seed, 1e-30])
        assert relative_error(gradient(x), exact(x)) < 1e-5


@jax.jit
def curvatures(y0, ts, fixed, moved):
    """Second derivatives at s = 1, where y' / y = (fixed + s moved) @ (*y, 1)."""

    def f(t, y, matrix):
        return y * (matrix[:, :3] @ y + matrix[:, 3])

    def readings(s):
        sol = sp.solve(f, y0, ts, fixed + s * moved)
        aftermath = jnp.log(sol.ys[1, 1]) + sol.ys[2, 2]
        return {"aftermath": aftermath, "log_ys": sol.log_ys}

    return jax.jacfwd(jax.jacfwd(readings))(1.0)


def test_a_second_derivative_across_a_spike():
    # The outbreak, in r.
    fixed = np.array([[0.0, -1, 0, 0], [2, 0, 0, 0], [0, 0, 0, -1]])
    moved = np.array([[1.0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    got = curvatures(np.array([1, 1e-6, 1e-30]), np.array([0, 2, 3.0]), fixed, moved)
    exact = jax.jit(jax.hessian(aftermath_exact))(np.array([1, 2, 1e-6, 1e-30]))
    assert relative_error(got["aftermath"], exact[0, 0]) < 1e-3


def test_a_second_derivative_of_a_tiny_value_and_in_underflow():
    # y[0]' = -s y[0] y[1] and y[1]' = -s y[1] / 1000, so log y[0] = 1000 (y[1] - 1).
    moved = np.array([[0, -1, 0, 0], [0, 0, 0, -1e-3], [0, 0, 0, 0]])
    ts = np.array([0, 600, 3000.0])
    got = curvatures(np.ones(3), ts, 0 * moved, moved)["log_ys"][:, 0]
    assert relative_error(got, ts**2 / 1e3 * np.exp(-ts / 1e3)) < 1e-4


def test_the_derivative_in_the_last_time_is_f():
    def cycle(t, y, args):
        return y * jnp.array([1.5 - y[1], y[0] - 3])

    def last(end):
        return sp.solve(cycle, [1.0, 1.0], jnp.array([0, end])).ys[-1]

    ends = np.linspace(1, 10, 50)
    ys, slopes = jax.jit(jax.vmap(lambda end: jax.jvp(last, (end,), (1.0,))))(ends)
    assert np.abs((slopes - jax.vmap(cycle)(ends, ys, None)) / ys).max() < 3e-5
