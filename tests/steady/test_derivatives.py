"""Derivatives of a steady state, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import spidec_jax as sp

from .networks import (
    EPIDEMIC,
    LOGISTIC,
    SWITCH,
    bound,
    by_scipy,
    mass_action,
    network,
    padded,
)

BINDING = {"AB>C": 3, "C>AB": 0.5}


@pytest.fixture
def no_transient(monkeypatch):
    """Differentiating the solve becomes an error."""
    monkeypatch.delattr("spidec_jax._steady.derivative._solve_to")


def of_one_vector(y0, args, find):
    """`find`, as a function of the start, the rates and the volumes; and those."""
    x = np.concatenate([padded(y0), *args[:2]])
    return lambda x: find(x[:4], (x[4:-4], x[-4:], *args[2:])), x


def ours(y0, args):
    return sp.steady_state(mass_action, y0, args)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_totals_whose_weights_are_volumes(mode, no_transient):
    def exact(y0, args):
        (on, off, *_), volumes = args[:2]
        a, b, c, _ = volumes * y0
        constant = off / on * volumes[0] * volumes[1] / volumes[2]
        held = bound(a + c, b + c, constant)
        return jnp.append(
            jnp.array([a + c - held, b + c - held, held]) / volumes[:3], y0[3]
        )

    args = network(BINDING, [0.7, 1.9, 3.1, 1])
    (fn, x), (reference, _) = (of_one_vector([1, 2], args, x) for x in (ours, exact))
    np.testing.assert_allclose(mode(fn)(x), jax.jit(mode(reference))(x), 1e-10, 1e-13)


CASES = {
    "switch": ([2.1], SWITCH),
    "endemic": ([1, 1e-3], EPIDEMIC | {"C>A": 0.5}),
    "one runs out": ([1, 2], {"AB>C": 1}),
    "branches": ([1, 0.5], {"A>B": 3, "B>C": 0.5, "A>D": 1}),
    "stiff": ([1], {"A>B": 1e4, "B>A": 2e4, "B>C": 1e-2, "C>B": 1e-2}),
}


@pytest.mark.parametrize(("y0", "reactions"), CASES.values(), ids=CASES)
def test_it_matches_differences_of_scipy(y0, reactions, no_transient):
    args = network(reactions)
    fn, x = of_one_vector(y0, args, ours)
    reference, _ = of_one_vector(y0, args, lambda *x: by_scipy(*x, 1e4))
    move = x * np.random.default_rng(0).uniform(-1, 1, len(x))
    slope = (reference(x + 1e-4 * move) - reference(x - 1e-4 * move)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(fn)(x) @ move, slope, 1e-4, 1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_only_the_inputs_that_would_seed_an_empty_state_get_nan(mode, no_transient):
    args = network(LOGISTIC | {">A": 0, ">B": 1, "B>": 2})
    fn, x = of_one_vector([0, 1], args, ours)
    exact = np.zeros(len(x))
    exact[[0, 6, 7, 8]] = np.nan, np.nan, 0.5, -0.25
    np.testing.assert_allclose(mode(fn)(x)[1], exact, atol=1e-14)


def test_a_continuum_in_a_float32_batch_with_a_failed_member():
    def spared(beta, gamma):
        model = sp.PerCapita(lambda t, y, _: [-beta * y[1], beta * y[0] - gamma])
        return sp.steady_state(model, [1, 0.01], solver=sp.SPIDeC(), throw=False)[0]

    def loss(beta, gammas):
        each = jax.vmap(spared, (None, 0))(beta, gammas)
        return jnp.nansum(each), each

    def exact(r0):
        return -lambertw(-r0 * np.exp(-1.01 * r0)).real / r0

    with jax.enable_x64(False):
        gammas = jnp.array([1, -1, 0.5])
        slope, each = jax.jit(jax.grad(loss, has_aux=True))(2.0, gammas)
    assert each.dtype == np.float32
    np.testing.assert_allclose(each, [exact(2), np.nan, exact(4)], 1e-4)
    ends = [exact(beta) + exact(2 * beta) for beta in (2 - 1e-5, 2 + 1e-5)]
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-5, 1e-3)
