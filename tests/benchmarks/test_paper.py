"""The solvers reproduce the results of Pezzella (2026)."""

import dataclasses
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spidec_jax as sp
from benchmarks.paper import contractivity, convergence, published, semigroup
from benchmarks.paper.marching import FAMILIES, paper_scheme
from benchmarks.paper.pattern_runs import METHODS, cases


@pytest.mark.parametrize(
    ("nodes", "order"),
    list(zip(itertools.cycle(FAMILIES), published.CONVERGENCE_ORDERS)),
)
def test_errors_match_tables_1_and_2(nodes, order):
    theirs = convergence.published_errors(nodes, order)
    ours = convergence.mean_errors(paper_scheme(nodes, order))
    above_rounding = theirs > 1e-12
    assert above_rounding.sum() >= 3
    assert_allclose(ours[above_rounding], theirs[above_rounding], rtol=0.01)


@pytest.mark.parametrize(("order", "h"), [(2, 1), (5, 10)])
def test_diagonal_decay_is_exact_although_y_underflows(order, h):
    decay = semigroup.decay(order, h)
    assert decay.exact_log_ys[-1, -1] == pytest.approx(-2000 / h)
    assert_allclose(decay.log_ys, decay.exact_log_ys, rtol=1e-14)


def test_contractivity_constants_match_the_paper():
    constants = contractivity.local_constants(np.ones(2))
    assert constants == pytest.approx((1.461, -0.767), abs=5e-4)


@pytest.mark.parametrize("nodes", FAMILIES)
def test_implicit_step_equals_the_limit_of_many_sweeps(nodes):
    implicit = sp.ImplicitSPIDeC(nodes=nodes, num_nodes=5)
    swept = sp.SPIDeC(nodes=nodes, num_nodes=5, num_sweeps=100)
    assert_allclose(
        contractivity.one_step(implicit, [2.0]),
        contractivity.one_step(swept, [2.0]),
        atol=1e-11,
    )


def test_implicit_steps_contract_where_the_predictor_does_not():
    step_sizes = np.geomspace(0.01, 10, 31).tolist()
    predictor = sp.SPIDeC(nodes="lobatto", num_nodes=2, num_sweeps=0)
    assert np.all(contractivity.contraction(sp.ImplicitSPIDeC(), step_sizes) < 1)
    assert contractivity.contraction(predictor, step_sizes)[-1] > 1


def growing_mode(case):
    """The uniform state, its fastest-growing disturbance, and the growth rate."""
    p = case.problem.args
    if case.slug == "momos":
        u = np.sqrt(p.c / p.q)
        reaction_by_u, reaction_by_v = -p.k1 - 2 * p.q * u, p.k2
    else:
        u, reaction_by_u, reaction_by_v = 1.0, -p.q, 0.0
    uniform = np.array([u, (p.k1 * u + p.c) / p.k2])[:, None, None]

    def dominant(k2):
        rates, vectors = np.linalg.eig(
            [
                [reaction_by_u - p.diffusion_u * k2, reaction_by_v + p.beta * u * k2],
                [p.k1, -p.k2 - p.diffusion_v * k2],
            ]
        )
        return rates.real.max(), vectors[:, rates.real.argmax()].real

    waves, _, k2 = case.modes
    i, j = max(np.ndindex(k2.shape), key=lambda index: dominant(k2[index])[0])
    rate, vector = dominant(k2[i, j])
    return uniform, np.multiply.outer(vector, np.outer(waves[:, i], waves[:, j])), rate


@pytest.mark.parametrize("case", cases(toy=True), ids=lambda case: case.slug)
def test_one_mode_grows_as_linear_stability_theory_predicts(case):
    uniform, mode, rate = growing_mode(case)
    assert rate > 0
    problem = dataclasses.replace(
        case.problem, y0=uniform + 1e-6 * mode, t1=round(1 / rate)
    )
    h = {"mimura": case.h, "momos": 0.07}[case.slug]  # Near the limit of stability.
    y1, _ = METHODS["GR(5)"](case._replace(problem=problem, h=h))
    assert_allclose((y1 - uniform) / 1e-6, np.exp(rate * problem.t1) * mode, atol=1e-4)
