"""The quadrature, the orders of convergence, and the paper's theorems."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qmat import genQCoeffs

import spidec_jax as sp
from spidec_jax import problems
from spidec_jax._step.quadrature import Quadrature

from ..common import both_solvers, relative_error, scipy_solution


@pytest.mark.parametrize("family", ["radau", "lobatto"])
@pytest.mark.parametrize("count", [2, 5, 12, 40])
def test_quadrature_equals_qmat(family, count):
    kind = {"radau": "RADAU-RIGHT", "lobatto": "LOBATTO"}[family]
    nodes, _, matrix = genQCoeffs(
        "Collocation", nNodes=count, nodeType="LEGENDRE", quadType=kind
    )
    rule = Quadrature(family, count)
    np.testing.assert_allclose(rule.grid[-count:], nodes, atol=1e-14)
    np.testing.assert_allclose(
        rule.matrix[:, -count:], matrix[-rule.size :], atol=1e-13
    )


@pytest.mark.parametrize("family", ["radau", "lobatto"])
def test_quadrature_integrates_a_cosine_with_201_nodes(family):
    rule = Quadrature(family, 201)
    integrals = rule.matrix @ np.cos(90 * rule.grid)
    np.testing.assert_allclose(integrals, np.sin(90 * rule.grid[1:]) / 90, atol=1e-14)


def forced_logistic(t, y, args):
    return y * (2 * jnp.cos(2 * t) - y * jnp.exp(-jnp.sin(2 * t)) * 3)


def forced_logistic_exact(t):
    return np.exp(np.sin(2 * t)) / (1 + 3 * t)


@pytest.mark.parametrize(
    ("solver", "order", "steps"),
    [
        (sp.SPIDeC.radau(1), 1, 256),
        (sp.SPIDeC.radau(4), 4, 128),
        (sp.SPIDeC.lobatto(3), 3, 128),
        (sp.SPIDeC(nodes="radau", num_nodes=3, num_sweeps=4), 5, 64),
        (sp.SPIDeC(nodes="radau", num_nodes=2, num_sweeps=8), 3, 128),
        (sp.SPIDeC(nodes="lobatto", num_nodes=3, num_sweeps=8), 4, 128),
        (sp.SPIDeC(nodes="lobatto", num_nodes=4, num_sweeps=5), 6, 32),
        (sp.ImplicitSPIDeC(2), 3, 64),
        (sp.ImplicitSPIDeC(3), 5, 32),
        (sp.ImplicitSPIDeC(4), 7, 16),
        (sp.ImplicitSPIDeC(3, nodes="lobatto"), 4, 32),
    ],
)
def test_order_of_convergence(solver, order, steps):
    def error(count):
        y = 1.0
        for t in np.arange(count) / count:
            y = sp.spidec_step(
                forced_logistic, t, np.float64(y), 1 / count, solver=solver
            )
        return abs(y / forced_logistic_exact(1.0) - 1)

    coarse, fine = error(steps), error(2 * steps)
    assert solver.order(None) == order
    assert fine > 1e-14, "Rounding would blur the order: take fewer steps."
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    ("solver", "order"), [(sp.SPIDeC(order=7), 7), (sp.SPIDeC(), 8)]
)
def test_order_of_the_tuned_arrangements(solver, order):
    problem = problems.replicator()

    def error(count):
        y = problem.y0
        for _ in range(count):
            y = sp.spidec_step(
                problem.f, 0, y, 0.125 / count, problem.args, solver=solver
            )
        return np.abs(y - problem.exact(0.125)).max()

    assert solver.order(None) == order
    assert np.log2(error(8) / error(16)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("family", ["radau", "lobatto"])
def test_step_equals_the_papers_equation(family):
    problem, h = problems.contractive(), 0.7
    rule, y0 = Quadrature(family, 4), np.array([0.3, 0.2])

    def rates(ys):
        return np.array([problem.f(0, y, problem.args) / y for y in ys])

    ys = y0 * np.exp(h * rule.grid[:, None] * rates([y0]))
    for _ in range(3):
        ys[1:] = y0 * np.exp(h * rule.matrix @ rates(ys))
    solver = sp.SPIDeC(nodes=family, num_nodes=4, num_sweeps=3)
    step = sp.spidec_step(problem.f, 0, y0, h, problem.args, solver=solver)
    np.testing.assert_allclose(step, ys[-1], rtol=1e-13)


@pytest.mark.parametrize("dt", [0.01, 0.25])
def test_a_large_state_takes_the_steps_of_its_parts(dt):
    # Short steps of a large state use a shorter exponential.
    def solve(y0):
        return sp.solve(
            lambda t, y, _: 3 * y * (1 - y),
            y0,
            [0, 1],
            solver=sp.SPIDeC.radau(5),
            dt=dt,
        ).ys[-1]

    y0 = np.geomspace(0.01, 1.5, 600)
    np.testing.assert_allclose(solve(y0)[::60], solve(y0[::60]), rtol=1e-13)


@pytest.mark.parametrize(
    ("solver", "step_sizes"),
    [(sp.SPIDeC.lobatto(2), [0.5, 2.0, 5.0]), (sp.SPIDeC(), [5.0])],
)
def test_stages_steps_and_dense_output_stay_positive(solver, step_sizes):
    problem, seen = problems.holling(), []

    def watched(t, y, args):
        jax.debug.callback(lambda y: seen.append(np.min(y)), y)
        return problem.f(t, y, args)

    @jax.jit
    def run(h):
        saveat = diffrax.SaveAt(ts=jnp.linspace(0, 100, 1001))
        term = diffrax.ODETerm(watched)
        return diffrax.diffeqsolve(
            term, solver, 0, 100, h, problem.y0, problem.args, saveat=saveat
        ).ys

    for h in step_sizes:
        ys = run(h)
        assert np.isfinite(ys).all() and ys.min() > 0
    assert all(y > 0 for y in seen) and len(seen) > 500


@both_solvers
def test_equilibria_stay_fixed(solver):
    problem, rest = problems.lotka_volterra(), np.array([3.0, 1.5])
    sol = sp.solve(problem.f, rest, [0, 7, 100], problem.args, solver=solver, dt=5)
    assert (sol.ys == rest[None]).all()


@pytest.mark.parametrize(
    "options",
    [{"solver": sp.ImplicitSPIDeC(), "dt": 1.0}, {}],
    ids=["implicit-fixed", "explicit-adaptive"],
)
def test_diagonal_decay_is_exact_far_below_the_float_range(options):
    problem, ts = problems.diagonal(-100.0), np.linspace(0, 20, 31)
    exact = np.outer(ts, problem.f(0, np.ones(4), problem.args))
    sol = sp.solve(problem.f, np.ones(4), ts, problem.args, **options)
    np.testing.assert_allclose(sol.log_ys, exact, rtol=1e-12)
    assert sol.ys[-1, -1] == 0


@pytest.mark.main_path
def test_steps_in_log_form_equal_the_fixed_step_solve_and_diffrax():
    problem = problems.lotka_volterra()
    log_y = np.log(problem.y0)
    for t in np.arange(8) / 4:
        log_y = sp.spidec_step(problem.f, t, log_y, 0.25, problem.args, log=True)
    fixed = sp.solve(problem.f, problem.y0, [0, 2], problem.args, dt=0.25)
    term = diffrax.ODETerm(problem.f)
    other = diffrax.diffeqsolve(term, sp.SPIDeC(), 0, 2, 0.25, problem.y0, problem.args)
    np.testing.assert_allclose(np.exp(log_y), fixed.ys[-1], rtol=1e-13)
    np.testing.assert_allclose(other.ys[-1], fixed.ys[-1], rtol=1e-13)


def test_save_times_need_not_fall_on_fixed_steps():
    problem = problems.lotka_volterra()
    ts = np.concatenate([[0], np.geomspace(1e-4, 9.99, 60)])
    sol = sp.solve(problem.f, problem.y0, ts, problem.args, dt=0.03)
    exact = scipy_solution(problem.f, problem.y0, ts, problem.args)
    assert relative_error(sol.ys, exact) < 1e-9
    assert sol.stats["num_steps"] == 333
