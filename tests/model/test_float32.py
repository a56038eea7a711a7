"""JAX's default precision works with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint

import spidec_jax as sp
from spidec_jax import problems

from ..common import (
    BINDING_RATES,
    binding,
    binding_log_exact,
    both_solvers,
    every_gradient,
    relative_error,
)
from .combined import Combined


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def seir_with_births(t, y, args):
    s, e, i = y
    return [(1 - s) / 5000 - s * i, s * i - 0.3 * e, 0.3 * e - 0.25 * i]


SIR, OREGO = problems.sir_with_births(), problems.orego()
POLYNOMIAL = Combined(
    {
        SIR.f: (3, 3),
        seir_with_births: (3, 0),
        binding: (3, 4),
        OREGO.f: (3, len(OREGO.args)),
    }
)


@both_solvers
def test_an_epidemic_far_below_the_float32_range(solver):
    sol = POLYNOMIAL.solve(SIR.f, SIR.y0, [0, 7000, 15000], SIR.args, solver=solver)
    assert sol.ys.dtype == jnp.float32
    np.testing.assert_allclose(
        sol.log_ys[1:, 1], np.log([1.48797123e-104, 4.75324965e-36]), atol=0.05
    )


def test_no_implicit_step_leaps_from_underflow_over_an_outbreak():
    for start in np.asarray(SIR.y0) * (1 + 1e-6 * np.arange(100)[:, None]):
        ts, solver = [0, 7000, 15000], sp.ImplicitSPIDeC()
        sol = POLYNOMIAL.solve(SIR.f, start, ts, SIR.args, solver=solver)
        assert sol.log_ys[-1, 1] == pytest.approx(np.log(4.75324965e-36), abs=0.1)


@pytest.mark.main_path
def test_an_epidemic_returns_on_time_from_coupled_underflow():
    y0, ts = [0.99, 0, 0.01], np.linspace(0, 3000, 7)
    options = {"rtol": 1e-12, "atol": 1e-200, "h0": 1e-9, "mxstep": 10**5}
    exact = odeint(seir_with_births, y0, ts, (None,), tfirst=True, **options)
    assert exact[1:].min() < 1e-40
    sol = POLYNOMIAL.solve(seir_with_births, y0, ts)
    np.testing.assert_allclose(sol.log_ys[1:], np.log(exact[1:]), atol=0.02)


def test_coupled_decay_by_more_e_folds_than_float32_has_digits_for():
    for k in BINDING_RATES:
        sol = POLYNOMIAL.solve(
            binding, [1, 0, 0], [0, 1e4], k, solver=sp.ImplicitSPIDeC()
        )
        assert relative_error(sol.log_ys[-1], binding_log_exact(1e4, k)) < 1e-4
        assert sol.stats["num_steps"] < 300


@pytest.mark.parametrize("name", ["orego", "pollu"])
def test_stiff_problems(name):
    problem = getattr(problems, name)()
    solve = POLYNOMIAL.solve if name == "orego" else sp.solve
    sol = solve(
        problem.f, problem.y0, [0, problem.t1], problem.args, solver=sp.ImplicitSPIDeC()
    )
    assert relative_error(sol.ys[-1], problem.reference) < 1e-2


def test_a_stiff_component_is_not_held_to_more_than_time_resolves():
    problem, solver = problems.day_and_night(), sp.ImplicitSPIDeC()
    # Rounding decides whether a step falls to the resolution of time, so vary it.
    for rtol in np.geomspace(1e-6, 1e-4, 30):
        sol = sp.solve(
            problem.f, problem.y0, [0, 20], problem.args, solver=solver, rtol=rtol
        )
        assert relative_error(sol.ys[-1], problem.reference) < max(rtol, 1e-5)
        assert sol.stats["num_steps"] < 5000


def test_a_long_chain_from_zeros_at_a_late_start():
    problem = problems.chain(12)
    sol = sp.solve(problem.f, problem.y0, [1900, 1905], problem.args)
    assert relative_error(sol.ys[-1], problem.exact(5.0)) < 1e-4


def test_rounding_does_not_build_up_over_many_short_steps():
    decay = lambda t, y, k: -k * y  # noqa: E731
    for k in (0.01, 0.03):
        sol = sp.solve(decay, 1.3, [0, 100], k, dt=1e-3, solver=sp.SPIDeC(order=2))
        assert relative_error(sol.ys[-1], 1.3 * np.exp(-100 * k)) < 1e-4


def test_gradient_in_a_tiny_rate_of_huge_amounts():
    def end(log_k):
        k = jnp.exp(log_k)
        return sp.solve(lambda t, y, k: -k * y * y, 1e21, [0, 1], k).ys[-1] / 1e21

    assert jax.jit(jax.grad(end))(np.log(1e-21)) == pytest.approx(-0.25, rel=1e-3)


@every_gradient(dt=1.0)
def test_gradients_stay_finite_on_a_decay_to_e_minus_200(wrap, options):
    def loss(y0, k):
        f = wrap(lambda t, y, k: -k * y * (1 + y), k)
        sol = sp.solve(f, y0, [0, 50, 100], k, **options)
        return sol.log_ys[-1] + sol.ys[1:].sum()

    np.testing.assert_allclose(
        jax.jit(jax.grad(loss, (0, 1)))(0.01, 2.0), [100 / 1.01, -100], rtol=1e-3
    )


def test_a_float32_state_stays_float32_when_float64_is_on():
    with jax.enable_x64(True):
        sol = sp.solve(lambda t, y, k: -k * y, np.ones(2, "f4"), [0, 1], np.ones(2))
        assert (
            sol.ys.dtype == jnp.float32 and relative_error(sol.ys[-1], 1 / np.e) < 1e-6
        )


def test_float64_may_be_turned_on_inside_a_compiled_function():
    @jax.jit
    def error(y0):
        with jax.enable_x64(True):
            logistic = lambda t, y, args: y * (1 - y)  # noqa: E731
            sol = sp.solve(logistic, y0.astype(float), [0, 1], rtol=1e-12, throw=False)
            return (sol.ys[-1] - 1 / (1 + np.exp(-1))).astype("float32")

    assert abs(error(0.5)) < 1e-11


def tiny_inflow(t, y, _):
    return 7e-30 - 0.01 * y


def test_an_inflow_below_the_working_range_still_counts():
    sol = sp.solve(tiny_inflow, 7e-28, [0, 300])
    assert sol.ys[-1] == pytest.approx(7e-28, rel=1e-3, abs=0)


def test_a_tolerance_beyond_float32_says_how_to_get_float64():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        sp.solve(tiny_inflow, 1.0, [0, 1], rtol=1e-9)


def test_a_trace_that_a_root_drains_at_once():
    def f(t, y, _):
        return [-14 * jnp.sqrt(y[0]), -y[1]]

    sol = sp.solve(f, [0, 1], [0, 2], doses=([1], [[2e-33, 0]]))
    np.testing.assert_allclose(sol.ys[-1], [0, np.exp(-2)], rtol=1e-4)


def test_a_noisy_source_that_turns_on_feeds_a_trace():
    """Its first values are rounding alone, in steps as short as time allows."""

    def end(dawn, trace):
        def f(t, y, _):
            light = jnp.where(t > dawn, 0.5 - 0.5 * jnp.cos((t - dawn) / 4), 0)
            return jnp.stack([1e4 * light**2 + trace, 0.3 * y[0] + trace, 0 * y[2]])

        return sp.solve(f, [0, 0, 1e5], [0, dawn + 2], throw=False).ys[-1, 0]

    rng = np.random.default_rng(0)
    dawns, traces = rng.uniform(5, 20, 40), 10 ** rng.uniform(-26, -18, 40)
    exact = 1e4 * (0.75 - 2 * np.sin(0.5) + np.sin(1) / 4)
    np.testing.assert_allclose(jax.jit(jax.vmap(end))(dawns, traces), exact, 1e-3)
