"""The ready-made models agree with SciPy, their references and their closed forms."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, ndimage

from spidec_jax import problems

NONSTIFF = {
    "lotka_volterra": problems.lotka_volterra,
    "holling": problems.holling,
    "seir": problems.seir,
    "sir_with_births": problems.sir_with_births,
    "hill_switch": problems.hill_switch,
    "chain": functools.partial(problems.chain, 12),
    "replicator": problems.replicator,
    "diagonal": functools.partial(problems.diagonal, -1.0),
    "contractive": problems.contractive,
}
STIFF = {
    "rober": problems.rober,
    "hires": problems.hires,
    "orego": problems.orego,
    "pollu": problems.pollu,
}
ON_A_GRID = {
    "mimura_tsujikawa": functools.partial(problems.mimura_tsujikawa, 7),
    "momos": functools.partial(problems.momos, 7),
}
OTHERS = [
    "day_and_night",
    "seir_by_age",
    "community",
    "consumer_resource",
    "neural_growth",
    "reaction_network",
]
MODELS = NONSTIFF | STIFF | ON_A_GRID | {x: getattr(problems, x) for x in OTHERS}


def solve_with_scipy(problem, ts, **options):
    f = jax.jit(lambda t, y: problem.f(t, y, problem.args))
    solution = integrate.solve_ivp(
        lambda t, y: np.asarray(f(t, y)),
        (problem.t0, ts[-1]),
        problem.y0,
        t_eval=ts,
        **options,
    )
    assert solution.success
    return solution.y.T


def end_by_lsoda(problem, t1, **tolerances):
    """`odeint` keeps the loop out of Python, and warns if it fails."""
    f = jax.jit(lambda y, t: problem.f(t, y, problem.args))
    return integrate.odeint(
        f, problem.y0, [problem.t0, t1], mxstep=10**6, **tolerances
    )[-1]


@pytest.mark.parametrize("name", NONSTIFF)
def test_nonstiff_reference_matches_scipy(name):
    problem = NONSTIFF[name]()
    (y1,) = solve_with_scipy(
        problem, [problem.t1], method="DOP853", rtol=1e-12, atol=1e-130, first_step=1e-9
    )
    assert_allclose(y1, problem.reference, rtol=1e-8)


@pytest.mark.parametrize("name", STIFF)
def test_stiff_reference_matches_scipy(name):
    problem = STIFF[name]()
    y1 = end_by_lsoda(problem, problem.t1, rtol=1e-11, atol=1e-26)
    assert_allclose(y1, problem.reference, rtol=1e-7)


@pytest.mark.parametrize("name", ["chain", "replicator", "diagonal"])
def test_closed_form_matches_scipy(name):
    problem = MODELS[name]()
    ts = np.linspace(problem.t0, problem.t1, 11)
    ys = solve_with_scipy(problem, ts, method="DOP853", rtol=1e-12, atol=1e-30)
    assert_allclose(problem.exact(ts), ys, rtol=1e-9)


def test_day_and_night_closed_form_matches_scipy():
    problem = problems.day_and_night()
    ts = np.array([1e-6, 1e-5, 1.0, np.pi, np.pi + 1e-6, 5.0, 7.0, problem.t1])
    ys = solve_with_scipy(
        problem, ts, method="Radau", rtol=1e-8, atol=1e-28, max_step=0.1
    )
    assert_allclose(problem.exact(ts), ys, rtol=1e-6, atol=1e-26)
    assert_allclose(problem.reference, ys[-1], rtol=1e-6)


def test_chain_matches_the_matrix_exponential_for_unequal_rates():
    problem = dataclasses.replace(problems.chain(3), args=np.array([2.0, 0.5]))
    matrix = np.array([[-2.0, 0, 0], [2.0, -0.5, 0], [0, 0.5, 0]])
    (y1,) = solve_with_scipy(problem, [1.0], method="DOP853", rtol=1e-12, atol=1e-14)
    assert_allclose(y1, linalg.expm(matrix) @ problem.y0, rtol=1e-10)


@pytest.mark.parametrize("name", ["seir", "chain", "rober", "hires", "pollu"])
def test_totals_are_conserved_for_any_state_and_rates(name):
    problem = MODELS[name]()
    rng = np.random.default_rng(0)
    y, args = rng.uniform(size=problem.y0.shape), rng.uniform(size=problem.args.shape)
    assert_allclose(problem.conserved @ problem.f(0.0, y, args), 0, atol=1e-14)


def test_holling_invariant_is_constant_along_the_orbit():
    problem = dataclasses.replace(
        problems.holling(), args=np.array([3.0, 9.0, 2.0, 7.0, 1e-2])
    )
    ys = solve_with_scipy(
        problem, np.linspace(0, 10, 21), method="DOP853", rtol=1e-12, atol=1e-30
    )
    values = problems.holling_invariant(ys, problem.args)
    assert_allclose(values, values[0], rtol=1e-9)
    assert_allclose(
        problems.holling_invariant(np.log(ys), problem.args, log=True), values
    )
    assert_allclose(problems.holling_invariant(problem.y0), -15.5065047339145)


@pytest.mark.parametrize("name", MODELS)
def test_instances_share_one_function_that_keeps_shape_and_precision(name):
    problem = MODELS[name]()
    assert problem.f is MODELS[name]().f
    assert problem.y0.dtype == np.float64
    single = jax.tree.map(np.float32, (problem.t0, problem.y0, problem.args))
    slope = jax.eval_shape(problem.f, *single)
    assert (slope.shape, slope.dtype) == (problem.y0.shape, np.float32)


@pytest.mark.parametrize(
    ("name", "edges", "reaction"),
    [
        ("mimura_tsujikawa", "mirror", lambda u, v: 7 * u * (1 - u)),
        ("momos", "wrap", lambda u, v: -0.4 * u - 0.075 * u**2 + 0.6 * v),
    ],
)
def test_grid_models_match_scipy_laplacians(name, edges, reaction):
    problem = MODELS[name]()
    args = problem.args
    u, v = y = np.random.default_rng(0).uniform(size=problem.y0.shape)

    def laplacian(w):
        return ndimage.laplace(w, mode=edges) / args.spacing**2

    # The central flux obeys the product rule 2 ∇·(u∇v) = Δ(uv) + uΔv − vΔu exactly.
    chemotaxis = (laplacian(u * v) + u * laplacian(v) - v * laplacian(u)) / 2
    expected = [
        args.diffusion_u * laplacian(u) - args.beta * chemotaxis + reaction(u, v),
        args.diffusion_v * laplacian(v) + args.k1 * u - args.k2 * v + args.c,
    ]
    assert_allclose(problem.f(0.0, y, args), expected, atol=1e-12)


@pytest.mark.parametrize("name", ON_A_GRID)
def test_grid_models_start_just_above_their_equilibrium(name):
    problem = MODELS[name]()
    lowest = np.broadcast_to(problem.y0.min(axis=(1, 2), keepdims=True), (2, 7, 7))
    assert_allclose(problem.f(0.0, lowest, problem.args), 0, atol=2e-5)
    assert 5e-6 < np.max(problem.y0 - lowest) < 1e-5
    assert np.array_equal(problem.y0, MODELS[name](seed=0).y0)
    assert not np.array_equal(problem.y0, MODELS[name](seed=1).y0)


@pytest.mark.parametrize(
    "model", [problems.chain, problems.mimura_tsujikawa, problems.momos]
)
def test_a_size_below_two_is_refused(model):
    with pytest.raises(ValueError, match="at least 2"):
        model(1)


def test_the_epidemic_by_age_keeps_each_group_and_has_the_stated_r0():
    problem = problems.seir_by_age(5)
    y = np.random.default_rng(0).uniform(size=problem.y0.shape)
    totals = problem.conserved @ problem.f(0.0, y, problem.args).ravel()
    np.testing.assert_allclose(totals, 0, atol=1e-15)
    contacts, (_, gamma) = problem.args
    assert np.abs(linalg.eigvals(contacts)).max() / gamma == pytest.approx(2.5)


@pytest.mark.parametrize("species", [5, 30, 200])
def test_a_community_of_any_size_settles(species):
    problem = problems.community(species)
    y = end_by_lsoda(problem, 2000, rtol=1e-8, atol=1e-12)
    assert np.abs(problem.f(0.0, y, problem.args)).max() < 1e-4 and 0 < y.max() < 20


def test_consumers_and_resources_are_at_rest_for_half_the_span():
    problem = problems.consumer_resource()
    ts = problem.t1 * np.array([0.05, 0.5, 1])
    flat = dataclasses.replace(
        problem,
        f=lambda t, y, args: problem.f(t, y.reshape(2, -1), args).ravel(),
        y0=problem.y0.ravel(),
    )
    ys = solve_with_scipy(flat, ts, method="DOP853", rtol=1e-12, atol=1e-14)
    early, half, end = np.abs(ys / np.ravel(problem.reference) - 1).max(axis=1)
    assert early > 1e-3 and half < 1e-6 and end < 1e-9


def test_records_have_a_row_for_each_time():
    pelts, outbreak = problems.hare_and_lynx(), problems.influenza()
    assert pelts.observed.shape == (len(pelts.ts), 2)
    assert pelts.ts[pelts.observed.argmax(axis=0)].tolist() == [1903, 1904]
    assert outbreak.observed.shape == outbreak.ts.shape
    assert outbreak.ts[outbreak.observed.argmax()] == 6
