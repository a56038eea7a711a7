"""Empty compartments, production-dominated components and very small values."""

import diffrax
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
    both_solvers,
    relative_error,
    scipy_solution,
)
from .models import POLYNOMIAL, SEIR, SIR, coupled_decay, unseeded


@pytest.mark.parametrize(
    ("problem", "solver", "order", "dt"),
    [
        (problems.chain(4), sp.SPIDeC.radau(5), 5, 0.125),
        (SEIR, sp.ImplicitSPIDeC(3), 5, 0.25),
    ],
    ids=["chain-explicit", "seir-implicit"],
)
def test_fixed_steps_keep_their_order_from_exact_zeros(problem, solver, order, dt):
    ts = np.array([0, 8.0])
    exact = scipy_solution(problem.f, problem.y0, ts, problem.args)[-1]

    @jax.jit
    def error(dt):
        term = diffrax.ODETerm(problem.f)
        sol = diffrax.diffeqsolve(term, solver, 0, 8, dt, problem.y0, problem.args)
        return jnp.abs(sol.ys[-1] / exact - 1).max()

    assert np.log2(error(dt / 2) / error(dt / 4)) == pytest.approx(order, abs=0.3)


def test_a_long_chain_meets_the_tolerance_from_exact_zeros():
    chain = problems.chain(12)
    ts = np.linspace(0, chain.t1, 41)
    for rtol in [1e-3, 1e-6, 1e-9]:
        sol = sp.solve(chain.f, chain.y0, ts, chain.args, rtol=rtol)
        assert relative_error(sol.ys, chain.exact(ts)) < 10 * rtol


@pytest.fixture(scope="module")
def epidemic():
    ts = np.linspace(0, SEIR.t1, 41)
    return ts, scipy_solution(SEIR.f, SEIR.y0, ts, SEIR.args)


@both_solvers
def test_an_epidemic_meets_the_tolerance_from_exact_zeros(epidemic, solver):
    ts, exact = epidemic
    for rtol in [1e-3, 1e-6, 1e-9]:
        sol = POLYNOMIAL.solve(SEIR.f, SEIR.y0, ts, SEIR.args, solver=solver, rtol=rtol)
        assert relative_error(sol.ys, exact) < 10 * rtol


def test_an_epidemic_meets_the_tolerance_from_exact_zeros_through_diffrax(epidemic):
    ts, exact = epidemic
    ys, _ = POLYNOMIAL.through_diffrax(
        SEIR.f, SEIR.y0, ts, SEIR.args, solver=sp.SPIDeC(), rtol=1e-8, atol=1e-12
    )
    np.testing.assert_allclose(ys, exact, rtol=1e-7, atol=1e-11)


NEARLY_EMPTY = [0, 1e-300, 1e-12, 1e-4, 1e-2]


@pytest.mark.parametrize("t0", [0, 1900])
@pytest.mark.parametrize("start", NEARLY_EMPTY)
def test_inflow_into_a_nearly_empty_compartment(start, t0):
    ts, y0 = np.array([0, 0.01, 0.1, 1, 10]), np.array([1.0, start])
    problem, exact = (absorption, y0, t0 + ts, RATES), absorption_exact(ts, y0)
    assert relative_error(sp.solve(*problem, dt=0.01).ys, exact) < 1e-3
    for solver in sp.SPIDeC(), sp.ImplicitSPIDeC():
        sol = POLYNOMIAL.solve(*problem, solver=solver, rtol=1e-8)
        assert relative_error(sol.ys, exact) < 1e-7
    ys, _ = POLYNOMIAL.through_diffrax(
        *problem, solver=sp.SPIDeC(), rtol=1e-8, atol=1e-14
    )
    assert relative_error(ys[1:], exact[1:]) < 1e-7


def returning_inflow(t, y, sharp):
    since = t - 115.1234
    return jnp.where(since > 0, jnp.where(sharp, 1, since), 0) - y


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.01, "solver": sp.ImplicitSPIDeC()},
        {"jump_ts": [1e3]},
        {"jump_ts": [115.1234]},
    ],
    ids=["fixed", "unlisted", "listed"],
)
def test_inflow_returns_to_a_component_at_1e_minus_50(options):
    ts = np.array([0, 115, 118, 120])
    since = ts[2:] - 115.1234
    for sharp, exact in [(True, -np.expm1(-since)), (False, since + np.expm1(-since))]:
        sol = sp.solve(returning_inflow, 1.0, ts, np.array(sharp), **options)
        assert sol.ys[1] == pytest.approx(np.exp(-115.0), rel=1e-9)
        assert relative_error(sol.ys[2:], exact) < (1e-3 if "dt" in options else 1e-5)


@both_solvers
@pytest.mark.main_path
def test_what_has_no_inflow_stays_exactly_zero(solver):
    sol = POLYNOMIAL.solve(unseeded, [0.1, 0, 0], np.linspace(0, 5, 9), solver=solver)
    assert (sol.ys[:, 1:] == 0).all() and (sol.log_ys[:, 1:] == -np.inf).all()


def test_a_component_may_run_out_in_finite_time():
    ts = np.array([0, 1, 1.9, 2.5, 4])
    sol = sp.solve(lambda t, y, args: -jnp.sqrt(y), 1.0, ts)
    np.testing.assert_allclose(
        sol.ys, np.maximum(1 - ts / 2, 0) ** 2, rtol=1e-3, atol=1e-20
    )


def test_a_component_that_runs_out_passes_on_all_of_its_amount():
    def f(t, y, power):
        return [-(y[0] ** power), y[0] ** power - 30 * y[1], 30 * y[1]]

    # Rounding decides where in its last step the component runs out.
    y0 = np.linspace(0.5, 2, 100)[:, None] * [1, 0, 0]
    for power in (0.25, 0.5, 0.75):
        sol = sp.solve_batch(
            f,
            y0,
            [0, 9],
            power,
            in_axes=(0, None),
            solver=sp.ImplicitSPIDeC(),
            throw=True,
        )
        np.testing.assert_allclose(sol.ys[:, -1], y0[:, ::-1], rtol=1e-5, atol=1e-20)


def test_a_gene_that_switches_off_keeps_its_relative_accuracy():
    hill = problems.hill_switch()
    sol = sp.solve(hill.f, hill.y0, [0, 20], hill.args)
    assert relative_error(sol.ys[-1], 2.2179963548e-41) < 1e-5


@both_solvers
def test_an_epidemic_keeps_its_relative_accuracy_at_1e_minus_104(solver):
    ts = [0, 7000, 15000]
    sol = POLYNOMIAL.solve(SIR.f, SIR.y0, ts, SIR.args, solver=solver, rtol=1e-8)
    assert relative_error(sol.ys[1:, 1], [1.48797123e-104, 4.75324965e-36]) < 1e-5


@both_solvers
def test_an_epidemic_regrows_with_its_digits_at_any_tolerance(solver):
    """A long step makes the regrowth look like inflow, whose error would be diluted."""
    for rtol in np.geomspace(1e-9, 1e-7, 64):
        sol = POLYNOMIAL.solve(
            SIR.f, SIR.y0, [0, 15000], SIR.args, solver=solver, rtol=rtol
        )
        np.testing.assert_allclose(sol.ys[-1, 1], SIR.reference[1], 1e-4)


def test_an_epidemic_far_below_atol_stays_right_through_diffrax():
    ys, _ = POLYNOMIAL.through_diffrax(
        SIR.f, SIR.y0, [0, 15000], SIR.args, solver=sp.SPIDeC(), rtol=1e-8, atol=1e-9
    )
    assert relative_error(ys[-1, 1], 4.75324965e-36) < 1e-3


@both_solvers
def test_coupled_components_keep_their_ratios_below_the_float_range(solver):
    sol = POLYNOMIAL.solve(coupled_decay, [1, 0, 0, 0], [0, 2000], solver=solver)
    # The slowest mode that reaches each component, with its closed-form weight.
    exact = np.array([-6000, -2000, -2000, -1000]) + np.log(
        [1, 1 / 4, 1 / 4, 1 / 3.125]
    )
    np.testing.assert_allclose(sol.log_ys[-1], exact, atol=1e-3)


def mass_action(t, y, network):
    reactants, change, rates = network
    padded = jnp.append(y, 1.0)
    return (rates * padded[reactants[:, 0]] * padded[reactants[:, 1]]) @ change


def random_network(seed, species=6, reactions=10):
    """Reactions that never make more molecules than they use; index 6 is nothing."""
    rng = np.random.default_rng(seed)
    reactants, products = rng.integers(species, size=(2, reactions, 2))
    single = rng.random(reactions) < 0.6
    reactants[single, 1] = species
    products[single | (rng.random(reactions) < 0.5), 1] = species
    counts = np.eye(species + 1)
    change = (counts[products].sum(1) - counts[reactants].sum(1))[:, :species]
    y0 = np.where(np.arange(species) < 2, rng.uniform(0.5, 2, species), 0)
    return y0, (reactants, change, 10 ** rng.uniform(-1, 1, reactions))


@pytest.mark.parametrize(
    ("solver", "seeds"),
    [(sp.SPIDeC(), range(4)), (sp.ImplicitSPIDeC(), range(4, 8))],
    ids=["explicit", "implicit"],
)
def test_random_networks_agree_with_scipy_and_never_see_a_negative_value(solver, seeds):
    # The early times catch components that have only begun to fill.
    ts, seen = np.r_[0, 1e-6, 1e-4, 1e-2, np.linspace(0.5, 5, 10)], []

    def watched(t, y, network):
        jax.debug.callback(lambda y: seen.append(np.nanmin(y, initial=0)), y)
        return mass_action(t, y, network)

    for seed in seeds:
        y0, network = random_network(seed)
        exact = scipy_solution(mass_action, y0, ts, network, atol=1e-50)
        for rtol in (1e-4, 1e-7):
            sol = sp.solve(watched, y0, ts, network, solver=solver, rtol=rtol)
            np.testing.assert_allclose(
                sol.ys, exact, rtol=5 * rtol, atol=1e-40, err_msg=str(seed)
            )
            assert sol.ys.min() >= 0
    assert min(seen) == 0


@pytest.mark.parametrize(
    "solver",
    [sp.SPIDeC(), sp.ImplicitSPIDeC(), sp.SPIDeC(order=6)],
    ids=["explicit", "implicit", "paper"],
)
def test_a_tiny_seed_that_grows_fast_keeps_its_digits(solver):
    """It doubles many times within the first step that is tried, at a changing rate."""

    def f(t, y, p):
        rate, change = p
        return [change * (1 - y[0]), rate * y[0] * y[1] * (1 - y[1]), y[1]]

    rng = np.random.default_rng(0)
    rate, change, seed = 10 ** rng.uniform([2, -1, -120], [5, 3, -15], (96, 3)).T
    start = rng.choice([0, 0.5, 5], 96)
    t = 0.5 * -np.log(seed) / (5 * rate)

    def logit(rate, change, seed, start, t):
        ts, y0 = jnp.array([0, t, 1e3]), jnp.array([start, seed, 0])
        options = {"solver": solver, "max_steps": 2000, "throw": False}
        y = sp.solve(f, y0, ts, (rate, change), **options).ys[1, 1]
        return jnp.log(y / (1 - y))

    exact = np.log(seed) + rate * (t - (start - 1) * np.expm1(-change * t) / change)
    got = jax.jit(jax.vmap(logit))(rate, change, seed, start, t)
    np.testing.assert_allclose(got, exact, atol=1e-4)


def test_a_tiny_seed_that_is_still_filling_a_stage_keeps_its_digits():
    """Infection begins at t = 0.3, and the fastest mode then grows to about 1."""

    def f(t, y, p):
        contact, onset = p
        caught = jnp.where(t >= 0.3, contact, 0) * y[1]
        return [caught - onset * y[0], onset * y[0], -1e-9 * y[2]]

    low, high = [0, -1, -100], [4, 1, -40]
    contact, onset, seed = 10 ** np.random.default_rng(0).uniform(low, high, (224, 3)).T
    growth = (np.sqrt(onset**2 + 4 * contact * onset) - onset) / 2

    def infectious(contact, onset, seed, t):
        y0, ts = jnp.array([seed, 0, 1]), jnp.array([0, t])
        return sp.solve(f, y0, ts, (contact, onset)).y_end[1]

    got = jax.jit(jax.vmap(infectious))(
        contact, onset, seed, 0.3 - np.log(seed) / growth
    )
    left = np.exp(-0.3 * onset)
    exact = (onset * left + (growth + onset) * (1 - left)) / (2 * growth + onset)
    np.testing.assert_allclose(got, exact, 1e-4)
