"""The methods that the paper compares with are what their names say."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from benchmarks.paper import positivity, published
from benchmarks.paper.diffusion import solve_diffusion
from benchmarks.paper.pattern_runs import cases
from benchmarks.paper.preconditioner import uniform_state_preconditioner
from benchmarks.paper.runge_kutta import CLASSICAL, runge_kutta_step
from benchmarks.paper.splitting import splitting_step

CASES = pytest.mark.parametrize("case", cases(toy=True), ids=lambda case: case.slug)


def laplacian(case, w):
    mode = {"mirrored": "mirror", "periodic": "wrap"}[case.edges]
    return ndimage.laplace(w, mode=mode) / case.problem.args.spacing**2


def rooted_trees(size):
    """Every rooted tree with `size` nodes, as a sorted tuple of its subtrees."""
    if size == 1:
        return {()}
    return {
        tuple(sorted((branch, *trunk)))
        for branch_size in range(1, size)
        for branch in rooted_trees(branch_size)
        for trunk in rooted_trees(size - branch_size)
    }


def order_condition_residual(tableau, tree):
    """Butcher's elementary weight of `tree`, times the tree's density, less 1."""
    stages = len(tableau.weights)
    matrix = np.array(
        [[*row, *[0] * (stages - len(row))] for row in [[], *tableau.rows]]
    )

    def visit(tree):
        product, size = np.ones(stages), 1
        for branch_product, branch_size in map(visit, tree):
            product, size = product * (matrix @ branch_product), size + branch_size
        return size * product, size

    return tableau.weights @ visit(tree)[0] - 1


@pytest.mark.parametrize("name", CLASSICAL)
def test_classical_method_meets_the_order_conditions_of_its_order_and_no_more(name):
    tableau = CLASSICAL[name]
    residuals = [
        max(abs(order_condition_residual(tableau, tree)) for tree in rooted_trees(size))
        for size in range(1, tableau.order + 2)
    ]
    assert max(residuals[:-1]) < 1e-12
    assert residuals[-1] > 1e-3


@pytest.mark.parametrize("name", CLASSICAL)
def test_classical_method_converges_at_its_order(name):
    tableau = CLASSICAL[name]

    def error(steps):
        # y' = −y² + i y winds and decays, and its reciprocal is linear.
        y = np.complex128(1)
        for _ in range(steps):
            y = runge_kutta_step(tableau, lambda y: y * (1j - y), y, 2 / steps)
        return abs(y - 1 / (-1j + (1 + 1j) * np.exp(-2j)))

    # No upper bound: DOPRI5's leading error is so small that the next still shows.
    assert np.log2(error(64) / error(128)) > tableau.order - 0.2


@pytest.mark.parametrize("name", ["Heun", "RK3", "RK4", "Verner6"])
def test_classical_threshold_matches_the_paper(name):
    summary = positivity.summarize(positivity.classical_orbits(CLASSICAL[name]))
    assert summary.threshold == published.CLASSICAL_THRESHOLDS[name]


@CASES
def test_diffusion_solve_inverts_the_laplacian(case):
    rhs = np.random.default_rng(0).normal(size=case.problem.y0.shape[1:])
    w = np.asarray(solve_diffusion(case.modes, 1.5, 0.1, rhs))
    assert_allclose(1.5 * w - 0.1 * laplacian(case, w), rhs, atol=1e-12)


@CASES
@pytest.mark.parametrize("implicit_u", [False, True], ids=["SE", "IMSP_IE"])
def test_splitting_step_satisfies_its_defining_equations(case, implicit_u):
    problem, h, args = case.problem, case.h, case.problem.args
    u, v = y = np.random.default_rng(0).uniform(1, 2, size=problem.y0.shape)
    step = functools.partial(splitting_step, problem, case.modes, implicit_u=implicit_u)
    new_u, new_v = np.asarray(jax.jit(step)(y, h))
    assert_allclose(
        (1 + h * args.k2) * new_v - h * args.diffusion_v * laplacian(case, new_v),
        v + h * (args.k1 * u + args.c),
        atol=1e-12,
    )
    rest = problem.f(0.0, np.stack([u, new_v]), args._replace(diffusion_u=0.0))[0]
    diffusion = args.diffusion_u * laplacian(case, new_u if implicit_u else u)
    assert_allclose(new_u, u + h * (diffusion + rest), atol=1e-12)


@CASES
def test_preconditioner_inverts_the_damped_jacobian_of_a_uniform_state(case):
    f, args, shift = case.problem.f, case.problem.args, 0.7
    y = np.full_like(case.problem.y0, 2.0)
    rhs = np.random.default_rng(0).normal(size=y.shape)
    x = jax.jit(uniform_state_preconditioner(f, case.modes))(0.0, y, args, shift, rhs)
    change = jax.jit(lambda x: jax.jvp(lambda y: f(0.0, y, args), [y], [x])[1])(x)
    damped = change.at[0].add(-args.q * y[0] * x[0])
    assert_allclose(x - shift * damped, rhs, atol=1e-10)
