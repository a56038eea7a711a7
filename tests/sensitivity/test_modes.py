"""Forward and reverse mode need no option, and mix in any order."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optimistix as optx
import pytest
from numpyro.infer import MCMC, NUTS

import spidec_jax as sp

from ..common import absorption, absorption_exact, logistic, logistic_exact

every_jax = pytest.mark.every_jax
TS = np.array([0, 0.7, 2])


def inputs(size):
    return np.random.default_rng(0).uniform(0.2, 0.8, size)


def rate(x):
    return jnp.sum(x[1:] ** 2) / len(x) + x[0]


def ours(x, **options):
    """x sets the start and, inside f, the rate. Both kinds of row are read."""

    def f(t, y, x):
        return logistic(t, y, rate(x))

    sol = sp.solve(f, x[0], TS, x, rtol=1e-9, **options)
    return sol.ys[1:] ** 2 + sol.log_ys[1:]


def exact(x):
    ys = logistic_exact(rate(x), x[0], TS[1:])
    return ys**2 + jnp.log(ys)


def check(transform, x, **options):
    values = jax.jit(transform(lambda x: ours(x, **options)))(x)
    expected = jax.jit(transform(exact))(x)
    np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-8)


@every_jax
def test_reverse_mode_in_many_inputs_despite_a_hint_of_forward_mode():
    check(jax.jacrev, inputs(14), autodiff="forward")


def test_a_hessian_in_many_inputs():
    check(jax.hessian, inputs(14))


@every_jax
def test_grad_of_grad_through_the_implicit_solver():
    def end(k):
        # The exponent is traced, and its own derivative at this base would be NaN.
        f = lambda t, y, p: p[0] * (y - 2) ** p[1]  # noqa: E731
        return sp.solve(f, 1.0, [0, 1], (k, 2), solver=sp.ImplicitSPIDeC()).ys[-1]

    # y = 2 - 1 / (1 + k t)
    assert jax.jit(jax.grad(jax.grad(end)))(1.0) == pytest.approx(-0.25, rel=1e-5)


@every_jax
def test_a_gradient_in_many_inputs_of_a_sensitivity_to_one():
    def sensitivity(end, x):
        return jax.jvp(lambda y0: end(y0, x), (0.1,), (1.0,))[1]

    def by_solve(y0, x):
        return sp.solve(lambda t, y, x: logistic(t, y, rate(x)), y0, [0, 1], x).ys[-1]

    def closed(y0, x):
        return logistic_exact(rate(x), y0)

    gradient = jax.jit(jax.grad(sensitivity, 1), static_argnums=0)
    slopes = [gradient(end, inputs(14)) for end in (by_solve, closed)]
    np.testing.assert_allclose(*slopes, rtol=1e-5)


@pytest.mark.parametrize(
    "transform",
    [
        lambda fn: jax.jacfwd(jax.vmap(fn)),
        lambda fn: jax.grad(lambda x: jax.lax.map(jax.checkpoint(fn), x).sum()),
    ],
    ids=["jacfwd of vmap", "grad of checkpoints in a scan"],
)
@every_jax
def test_many_inputs_under_other_transformations(transform):
    check(transform, inputs((3, 14)))


@every_jax
def test_a_solve_that_fails_only_for_its_derivatives_says_so():
    def total(k):
        return sp.solve(
            lambda t, y, k: k - y, np.ones(20), [0, 500], k, max_steps=50
        ).ys.sum()

    assert total(np.ones(20)) == 40
    with pytest.raises(RuntimeError, match="Too many steps"):
        jax.block_until_ready(jax.jvp(total, (np.ones(20),), (np.ones(20),)))


def levels(k, **options):
    return sp.solve(absorption, [10, 0], np.arange(9.0), k, **options).ys[1:, 1]


def bateman(k):
    return absorption_exact(np.arange(1.0, 9), [10, 0], k)[:, 1]


def test_optimistix_levenberg_marquardt_recovers_the_rates():
    data, solver = bateman([1.2, 0.3]), optx.LevenbergMarquardt(1e-8, 1e-8)
    found = optx.least_squares(
        lambda k, _: levels(k) - data, solver, jnp.array([2, 0.1])
    )
    np.testing.assert_allclose(found.value, [1.2, 0.3], rtol=1e-5)


def test_numpyro_samples_around_the_rates():
    def model():
        # With no bounds, warming up tries rates at which the solve fails.
        k = numpyro.sample("k", dist.LogNormal(np.log([1.5, 0.2]), np.full(2, 0.2)))
        noise = dist.Normal(levels(k, throw=False), 0.02, validate_args=False)
        numpyro.sample("levels", noise, obs=bateman([1.2, 0.3]))

    kernel = NUTS(model, init_strategy=numpyro.infer.init_to_median)
    mcmc = MCMC(kernel, num_warmup=150, num_samples=150, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):  # NumPyro needs it.
        mcmc.run(jax.random.key(0))
    np.testing.assert_allclose(mcmc.get_samples()["k"].mean(0), [1.2, 0.3], rtol=0.01)
