"""`fit` on published records and on simulated data, against independent references.

Compiling is most of the cost, so the tests share a few models.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from scipy.integrate import solve_ivp

import spidec_jax as sp
from spidec_jax.__main__ import model as lotka_volterra
from spidec_jax.__main__ import start

PELTS = sp.problems.hare_and_lynx()
HARES = sp.Experiment(PELTS.ts, PELTS.observed, start)
GUESS = {"α": 1.0, "β": 0.05, "γ": 1.0, "δ": 0.05, "hare": 30.0, "lynx": 4.0}
# SciPy's least_squares over DOP853 at 1e-12.
OPTIMUM = np.array([0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451])
ERRORS = np.array([0.0595, 0.00384, 0.0839, 0.00329, 2.93, 0.479])
SSE = 2.018661


def sir(t, y, p):
    infections = p["beta"] * y[0] * y[1] / p["boys"]
    return [-infections, infections - p["gamma"] * y[1], p["gamma"] * y[1]]


CASES = sp.problems.influenza()
SCHOOL = sp.Experiment(
    CASES.ts,
    CASES.observed.astype(int),
    [762, 1, 0],
    t0=0,
    observe=lambda t, y, p: y[1],
    constants={"boys": 763},
)
SIR_GUESS = {"beta": 1, "gamma": 0.5}


def values(params):
    return np.hstack(list(params.values()))


def infected(beta, gamma):
    p = {"beta": beta, "gamma": gamma, "boys": 763}
    return solve_ivp(
        sir, (0, 14), [762, 1, 0], "DOP853", CASES.ts, args=(p,), rtol=1e-11, atol=1e-11
    ).y[1]


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_hare_and_lynx_match_scipy(x64):
    with jax.enable_x64(x64):
        result = sp.fit(lotka_volterra, HARES, GUESS, noise="lognormal")
    assert result.success and not result.flags and not result.needs_profile
    np.testing.assert_allclose(
        values(result.params), OPTIMUM, rtol=1e-5 if x64 else 1e-4
    )
    np.testing.assert_allclose(values(result.stderr), ERRORS, rtol=3e-3)
    assert result.sse == pytest.approx(SSE, rel=1e-6 if x64 else 1e-4)


@pytest.mark.parametrize(
    ("noise", "estimates", "errors", "loss"),
    [
        ("normal", [1.66923, 0.44345], [0.0257, 0.0156], 4121.941),
        ("poisson", [1.68943, 0.476116], [0.0153, 0.0110], 76.28908),
        ("negative_binomial", [1.72664, 0.541046], [0.0417, 0.0373], 60.83501),
    ],
)
def test_influenza_matches_scipy(noise, estimates, errors, loss):
    result = sp.fit(sir, SCHOOL, SIR_GUESS, noise=noise)
    assert result.success and not result.needs_profile
    np.testing.assert_allclose(values(result.params), estimates, rtol=2e-5)
    np.testing.assert_allclose(values(result.stderr), errors, rtol=5e-3)
    assert (result.sse if noise == "normal" else result.nll) == pytest.approx(loss)
    if noise == "negative_binomial":
        assert result.scale == pytest.approx(11.97, abs=0.005)


def test_starts_find_the_optimum_from_a_guess_off_by_up_to_tenfold():
    guess = OPTIMUM * 10 ** np.random.default_rng(0).uniform(-1, 1, 6)
    guess = dict(zip(GUESS, guess, strict=True))
    result = sp.fit(lotka_volterra, HARES, guess, noise="lognormal", starts=16)
    assert result.success and result.sse == pytest.approx(SSE)
    reached = np.isclose(result.start_nlls, result.nll, rtol=0, atol=0.01)
    assert len(reached) == 16 and 1 < result.starts_at_best == reached.sum() < 16
    assert f"{result.starts_at_best} of 16 starts" in str(result)


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"]
)
def test_optax_optimizers_reach_the_same_optimum(optimizer):
    result = sp.fit(sir, SCHOOL, SIR_GUESS, noise="poisson", optimizer=optimizer)
    assert result.success
    np.testing.assert_allclose(values(result.params), [1.68943, 0.476116], rtol=1e-4)
    np.testing.assert_allclose(values(result.stderr), [0.0153, 0.0110], rtol=5e-3)


@pytest.mark.parametrize(
    "options",
    [{"max_iterations": 1}, {"optimizer": optax.sgd(1e-9), "max_iterations": 20}],
    ids=["one step", "tiny steps"],
)
def test_stopping_early_is_no_success(options):
    result = sp.fit(sir, SCHOOL, SIR_GUESS, **options)
    assert not result.success
    assert str(result).startswith("Not converged")
    assert np.isnan(values(result.stderr)).all()


def test_a_guess_with_no_epidemic_in_reach_is_no_success():
    result = sp.fit(sir, SCHOOL, {"beta": 30, "gamma": 20})
    assert not result.success or result.sse == pytest.approx(4121.941)


def test_rober_rates_are_recovered_with_the_implicit_solver():
    rober = sp.problems.rober()
    ts = np.geomspace(1e-4, 1e4, 17)
    field = jax.jit(rober.f)
    exact = solve_ivp(
        field,
        (0, 1e4),
        rober.y0,
        "LSODA",
        ts,
        args=(rober.args,),
        rtol=1e-9,
        atol=1e-22,
    ).y.T
    observed = exact * np.random.default_rng(0).lognormal(0, 0.01, exact.shape)
    result = sp.fit(
        lambda t, y, p: rober.f(t, y, p["k"]),
        sp.Experiment(ts, observed, rober.y0, t0=0),
        {"k": [0.2, 1e7, 1e3]},
        noise="lognormal",
        solver=sp.ImplicitSPIDeC(),
    )
    assert result.success and result.names == ("k[0]", "k[1]", "k[2]")
    assert (result.stderr["k"] < 0.02 * rober.args).all()
    assert (np.abs(result.params["k"] - rober.args) < 3 * result.stderr["k"]).all()


def test_public_loss_and_its_gradient_match_scipy():
    y, names = CASES.observed, ("beta", "gamma", "scale")
    references = {
        "normal": lambda mu, s: scipy.stats.norm.logpdf(y, mu, s),
        "lognormal": lambda mu, s: scipy.stats.lognorm.logpdf(y, s, scale=mu),
        "poisson": lambda mu, s: scipy.stats.poisson.logpmf(y, mu),
        "negative_binomial": lambda mu, s: scipy.stats.nbinom.logpmf(
            y, s, s / (s + mu)
        ),
    }
    x = np.array([1.6, 0.45, 7.0])
    for noise, log_density in references.items():

        def ours(x, noise=noise):
            params = dict(zip(names[:2], x[:2], strict=True))
            scale = None if noise == "poisson" else x[2]
            return sp.negative_log_likelihood(
                sir, SCHOOL, params, noise=noise, scale=scale
            )

        def reference(x, log_density=log_density):
            return -log_density(infected(*x[:2]), x[2]).sum()

        value, gradient = jax.value_and_grad(ours)(jnp.asarray(x))
        slopes = [
            (reference(x + h) - reference(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)
        ]
        assert value == pytest.approx(reference(x), rel=1e-6), noise
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, err_msg=noise)

    # With no scale it is the loss of a fit, and infinite where the solve fails.
    result = sp.fit(sir, SCHOOL, SIR_GUESS)
    loss = jax.value_and_grad(lambda p: sp.negative_log_likelihood(sir, SCHOOL, p))
    at_optimum = {
        name: jnp.array(value, float) for name, value in result.params.items()
    }
    assert loss(at_optimum)[0] == pytest.approx(result.nll)
    assert loss(at_optimum | {"beta": jnp.array(np.nan, float)})[0] == np.inf
