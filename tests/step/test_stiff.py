"""`ImplicitSPIDeC` on stiff models."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from ..common import (
    BINDING_RATES,
    as_it_is,
    binding,
    binding_log_exact,
    differences,
    relative_error,
    scipy_solution,
    with_many_inputs,
)
from .models import POLYNOMIAL, ROBER, linear_pair

SOLVER = sp.ImplicitSPIDeC()


def solve(problem, ts, args, rtol):
    run = POLYNOMIAL.solve if problem.f in POLYNOMIAL.models else sp.solve
    return run(problem.f, problem.y0, ts, args, solver=SOLVER, rtol=rtol)


@pytest.mark.parametrize("name", ["rober", "hires", "orego", "pollu"])
def test_reference_values_and_saved_points(name):
    problem = getattr(problems, name)()
    ts = np.concatenate([[0], np.geomspace(1e-4, 1, 25) * problem.t1])
    ts[-1] = problem.t1
    between = scipy_solution(problem.f, problem.y0, ts, problem.args, "LSODA", 1e-26)
    for rtol in [1e-2, 1e-3, 1e-5, 1e-7, 1e-9]:
        sol = solve(problem, ts, problem.args, rtol)
        assert relative_error(sol.ys[-1], problem.reference) < min(100 * rtol, 0.05)
        assert relative_error(sol.ys, between) < max(10 * rtol, 1e-6)
        assert sol.ys.min() >= 0


def test_rober_through_diffrax_at_a_loose_tolerance():
    ys, _ = POLYNOMIAL.through_diffrax(
        ROBER.f,
        ROBER.y0,
        [0, ROBER.t1],
        ROBER.args,
        solver=SOLVER,
        rtol=1e-2,
        atol=1e-2,
    )
    assert relative_error(ys[-1], ROBER.reference) < 0.05


def test_fixed_steps_far_past_the_explicit_limit():
    problem, ts = problems.rober(), np.array([0, 40.0])
    sol = sp.solve(problem.f, problem.y0, ts, problem.args, solver=SOLVER, dt=1)
    exact = scipy_solution(problem.f, problem.y0, ts, problem.args, "LSODA")
    assert relative_error(sol.ys, exact) < 1e-5


def outbreaks(t, y, p):
    """Four models, of which `kind` picks one. In each, y[0] ends at `size`."""
    r, size, kind = p
    a, b = y / size
    rates = [
        [a * (1 - a), 0],
        [a * b, -a * b],
        [b * (1 - a), a * (1 - b)],
        [a * (1 - a - 0.3 * b), b * (1 - b - 2 * a)],
    ]
    return r * size * jnp.array(rates)[kind]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_growth_far_faster_than_the_first_step_is_not_damped_or_overshot(dtype):
    rng, count = np.random.default_rng(0), 1000
    spans = (0, 6), (-2, 3), (-12, -1), (-12, -1)
    r, size, seed, rival = (10 ** rng.uniform(*x, count).astype(dtype) for x in spans)
    kind = np.arange(count) % 4
    y0 = np.stack([seed, np.choose(kind, [0, 1 - seed, 0, rival])], 1) * size[:, None]
    sol = sp.solve_batch(
        outbreaks,
        y0.astype(dtype),
        [0, 100],
        (r, size, kind),
        in_axes=(0, 0),
        solver=sp.ImplicitSPIDeC(),
        rtol=1e-4,
    )
    assert sol.ys.dtype == dtype
    assert relative_error(sol.ys[:, -1, 0], size) < 1e-3


def test_coupled_components_may_decay_by_millions_of_e_folds():
    matrix = np.array([[-1e3, 1], [1e3, -1001]])
    sol = POLYNOMIAL.solve(linear_pair, [1, 0], [0, 1e4], matrix, solver=SOLVER)
    rates, modes = np.linalg.eig(matrix)
    slow = rates.argmax()
    weights = modes[:, slow] * np.linalg.inv(modes)[slow, 0]
    exact = 1e4 * rates[slow] + np.log(weights)
    np.testing.assert_allclose(sol.log_ys[-1], exact, rtol=0, atol=1e-3)
    assert sol.stats["num_steps"] < 500


def test_underflowed_groups_that_drift_apart_cost_few_steps():
    for k in BINDING_RATES:
        for t1 in (1e3, 1e5, 1e13):
            sol = POLYNOMIAL.solve(binding, [1, 0, 0], [0, t1], k, solver=SOLVER)
            assert relative_error(sol.log_ys[-1], binding_log_exact(t1, k)) < 1e-6
            assert sol.stats["num_steps"] < 300


def dawn(t, y, args):
    sources, matrix = args
    sun = jnp.maximum(jnp.sin(2 * jnp.pi * t / 86400), 1e-3)
    return sources * jnp.exp(-jnp.array([7.6, 3, 5]) / sun) + matrix @ y


@pytest.mark.parametrize(
    ("y0", "sources", "links"),
    [
        ([0, 0, 0], [1e12, 0, 0], [0, 0]),
        ([0, 1, 1], [1e12, 0, 0], [0, 0]),
        ([0, 0, 0], [1e12, 1e9, 0], [0, 0]),
        ([0, 0, 0], [1e12, 0, 0], [3, 10]),
    ],
    ids=["alone", "among others", "two sources", "chain"],
)
def test_a_source_that_rises_smoothly_from_underflow(y0, sources, links):
    sources, matrix = np.array(sources), np.diag(links, -1) - np.diag([6.0, 20, 9])
    sol = sp.solve(
        dawn, y0, [0, 108000], (sources, matrix), solver=SOLVER, max_steps=8000
    )
    at_noon = -np.linalg.solve(matrix, sources * np.exp([-7.6, -3, -5]))
    assert relative_error(sol.ys[-1], at_noon) < 1e-6


def test_day_and_night_needs_no_jump_times():
    problem, ts = problems.day_and_night(), np.linspace(0, 20, 201)
    day = np.sin(ts) > 0.05
    exact = (np.sin(ts) ** 2 - 1e-6 * np.sin(2 * ts)) / 1e6
    for atol in [1e-15, 0.0]:
        sol = sp.solve(
            problem.f, problem.y0, ts, problem.args, solver=SOLVER, rtol=1e-6, atol=atol
        )
        assert sol.stats["num_steps"] < 2000
        assert relative_error(sol.ys[day, 0], exact[day]) < 1e-5
        assert sol.ys[np.sin(ts) < -0.01].max() < 1e-15


@pytest.mark.parametrize(
    ("name", "t1", "wrap", "batched"),
    [("rober", 1e4, as_it_is, True), ("hires", 50.0, with_many_inputs, False)],
    ids=["rober-tangents-batched", "hires-adjoint-single"],
)
def test_gradients_in_the_rates(name, t1, wrap, batched):
    problem, ts = getattr(problems, name)(), [0, t1 / 10, t1]

    @jax.grad
    def slopes(rates):
        f = wrap(problem.f, rates)
        sol = sp.solve(f, problem.y0, ts, rates, solver=SOLVER, rtol=1e-8)
        return sol.log_ys[1:].sum()

    def precise(rates):
        return solve(problem, ts, rates, 1e-11).log_ys[1:].sum()

    batch = np.stack([problem.args, 1.3 * problem.args])
    expected = np.array([differences(precise, k, 1e-5) for k in batch])
    got = (
        jax.jit(jax.vmap(slopes))(batch) if batched else [*map(jax.jit(slopes), batch)]
    )
    np.testing.assert_allclose(got * batch, expected * batch, rtol=1e-5, atol=1e-6)


def fisher(t, u, growth):
    return u.size**2 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) / 100 + growth * u * (
        1 - u
    )


def undo_diffusion(t, u, growth, shift, v):
    symbol = u.size**2 * (2 - 2 * jnp.cos(2 * jnp.pi * jnp.fft.rfftfreq(u.size))) / 100
    return jnp.fft.irfft(jnp.fft.rfft(v) / (1 + shift * symbol), u.size)


WAVE, WAVE_TIMES = 0.11 + 0.1 * np.cos(np.arange(80) * np.pi / 40), [0, 1.0, 2.0]


@functools.cache
def fisher_by_scipy(growth):
    return scipy_solution(fisher, WAVE, WAVE_TIMES, growth, "LSODA")


def test_a_matrix_free_solve_agrees_with_scipy():
    solver = sp.ImplicitSPIDeC(linear_solver=lx.GMRES(1e-2, 1e-2))
    sol = sp.solve(fisher, WAVE, WAVE_TIMES, 2.0, solver=solver)
    assert relative_error(sol.ys, fisher_by_scipy(2.0)) < 1e-6
    assert sol.stats["num_steps"] < 40


def test_a_preconditioned_solve_and_its_gradient_agree_with_scipy():
    krylov = lx.BiCGStab(rtol=1e-2, atol=1e-2)
    solver = sp.ImplicitSPIDeC(linear_solver=krylov, preconditioner=undo_diffusion)

    def total(growth):
        sol = sp.solve(fisher, WAVE, WAVE_TIMES, growth, solver=solver)
        return sol.ys.sum(), sol

    slope, sol = jax.jit(jax.grad(total, has_aux=True))(2.0)
    assert relative_error(sol.ys, fisher_by_scipy(2.0)) < 1e-6
    assert sol.stats["num_steps"] < 40
    (exact,) = differences(lambda k: fisher_by_scipy(k[0]).sum(), [2.0], 1e-4)
    assert slope == pytest.approx(exact, rel=1e-5)
