"""Doses, jumps, conserved totals, signed components, and input as people write it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import spidec_jax as sp
from spidec_jax import problems

from .common import (
    RATES,
    absorption,
    absorption_exact,
    relative_error,
    scipy_solution,
    through_diffrax,
)


@pytest.mark.parametrize(
    ("solver", "options"),
    [(sp.ImplicitSPIDeC(), {"rtol": 1e-9}), (sp.SPIDeC(), {"dt": 0.07})],
    ids=["implicit-adaptive", "explicit-fixed"],
)
def test_repeated_oral_doses_match_the_closed_form(solver, options):
    # Unsorted, two at once, one at each end, and one outside the span on each side.
    times = np.array([24, 0, 12, 36, 12, 48, 60, -1])
    amounts = np.outer([1, 2, 3, 4, 5, 6, 7, 8], [1, 0])
    ts = np.linspace(0, 48, 33)
    sol = sp.solve(
        absorption, [0, 0], ts, RATES, solver=solver, doses=(times, amounts), **options
    )
    exact = sum(
        (ts >= time)[:, None] * absorption_exact(np.maximum(ts - time, 0), amount)
        for time, amount in zip(times[:6], amounts, strict=False)
    )
    assert relative_error(sol.ys, exact) < 1e-7


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
def test_f_is_never_called_on_the_wrong_side_of_a_jump(options):
    def f(t, y, closed):
        return jnp.where(jnp.where(closed, t >= 1900.3, t > 1900.3), -2.0, 1.0) * y

    for closed in np.array([True, False]):
        sol = sp.solve(f, 1.0, [1900, 1901], closed, jump_ts=[1900.3], **options)
        assert sol.log_ys[-1] == pytest.approx(0.3 - 1.4, abs=1e-11)
        assert sol.stats["num_rejected_steps"] == 0


def enzyme(t, y, args):
    binding, release = 3 * y[0] * y[1] - y[2], 2 * y[2]
    return jnp.array([-binding, release - binding, binding - release, release])


TOTALS = np.array([[1, 0, 1, 1], [0, 1, 1, 0]])


def test_two_totals_hold_to_rounding_at_a_loose_tolerance():
    y0, ts = np.array([2.0, 0.5, 0, 0]), np.linspace(0, 20, 77)
    explicit, implicit = sp.SPIDeC(conserve=TOTALS), sp.ImplicitSPIDeC(conserve=TOTALS)
    exact = scipy_solution(enzyme, y0, ts)
    for ys in [
        sp.solve(enzyme, y0, ts, solver=implicit, rtol=1e-3).ys,
        sp.solve(enzyme, y0, ts, solver=explicit, dt=0.1).ys,
        through_diffrax(enzyme, y0, ts, solver=explicit, rtol=1e-3, atol=1e-12).ys,
    ]:
        assert relative_error(ys @ TOTALS.T, TOTALS @ y0) < 1e-13
        assert ys.min() >= 0 and relative_error(ys, exact) < 1e-2


@pytest.mark.main_path
def test_a_conserved_sum_follows_the_doses():
    problem, ts = problems.seir(), np.linspace(0, 60, 13)
    solver, doses = sp.SPIDeC(conserve="sum"), ([30], [[0.5, 0, 0, 0]])
    sol = sp.solve(
        problem.f, problem.y0, ts, problem.args, solver=solver, doses=doses, rtol=1e-3
    )
    assert relative_error(sol.ys.sum(axis=1), 1 + 0.5 * (ts >= 30)) < 1e-14


def reactor(t, y, args):
    burn = jnp.exp(0.3 * y["heat"][0]) * y["fuel"]
    return {"fuel": -burn, "heat": jnp.array([y["heat"][1], burn - y["heat"][0]])}


def test_signed_components_live_beside_positive_ones_in_a_pytree():
    def flat(t, y, args):
        rates = reactor(t, {"fuel": y[0], "heat": y[1:]}, args)
        return jnp.append(rates["fuel"], rates["heat"])

    ts = np.linspace(0, 40, 21)
    solver = sp.ImplicitSPIDeC(positive={"fuel": True, "heat": False})
    exact = scipy_solution(flat, [1, -2, 0], ts)
    sol = sp.solve(reactor, {"fuel": 1, "heat": [-2, 0]}, ts, solver=solver, rtol=1e-8)
    assert relative_error(sol.ys["fuel"], exact[:, 0]) < 1e-6
    np.testing.assert_allclose(sol.ys["heat"], exact[:, 1:], atol=1e-6)


def test_a_tuple_state_takes_one_flag_and_one_atol_for_each_leaf():
    def f(t, y, args):
        return [-y[0], -jnp.ones(3)]

    y0, solver = (np.ones(2), np.zeros(3)), sp.SPIDeC(positive=(True, False))
    sol = sp.solve(f, y0, [0, 1], solver=solver, atol=(0, 1e-9))
    np.testing.assert_allclose(np.hstack(sol.ys)[-1], [1 / np.e] * 2 + [-1] * 3)


def test_doses_for_a_pytree_state_may_be_stacked_or_listed():
    def f(t, y, args):
        return {"gut": -y["gut"], "blood": y["gut"] - 0.1 * y["blood"]}

    exact = absorption_exact(3, [1, 0]) + absorption_exact(2, [2, 1])
    stacked = {"gut": [1, 2], "blood": [0, 1]}
    for amounts in [stacked, [{"gut": 1, "blood": 0}, {"gut": 2, "blood": 1}]]:
        sol = sp.solve(f, {"gut": 0, "blood": 0}, [0, 3], doses=([0, 1], amounts))
        assert relative_error([sol.ys["gut"][-1], sol.ys["blood"][-1]], exact) < 1e-5


def listed(t, y, k):
    return [-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]


def test_lists_integers_numpy_and_pandas_equal_clean_input():
    clean = sp.solve(listed, jnp.array([2.0, 0.0]), jnp.array([0.0, 1, 3]), [1.0, 0.1])
    for y0, ts in [
        ([2, 0], [0, 1, 3]),
        ((2, 0.0), (0, 1, 3)),
        (np.array([2, 0]), np.array([0, 1, 3])),
        (pd.Series([2, 0]), pd.Series([0, 1, 3], index=[7, 8, 9])),
    ]:
        sol = sp.solve(listed, y0, ts, [1.0, 0.1])
        np.testing.assert_allclose(sol.ys, clean.ys, rtol=1e-12)
    assert (clean.ys[0] == np.array([2, 0])).all()
    assert (
        relative_error(clean.ys, absorption_exact(np.array([0, 1, 3]), [2, 0])) < 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
def test_scalar_states_and_repeated_or_decreasing_times(options):
    def f(t, y, args):
        return t * y * (1 - y)

    for ts in np.array([[0, 0, 1, 1, 2, 2], [2, 2, 1, 0.5, 0, 0], [1, 1, 1, 1, 1, 1]]):
        exact = 1 / (1 + np.exp(-(ts**2) / 2))
        sol = sp.solve(f, exact[0], ts, **options)
        assert sol.ys.shape == (6,) and relative_error(sol.ys, exact) < 1e-6


def test_a_single_time_and_a_matrix_state():
    def decay(t, y, args):
        return -y

    y0 = np.arange(6.0).reshape(2, 3)
    assert (sp.solve(decay, y0, [3]).ys == y0[None]).all()
    assert relative_error(sp.solve(decay, y0, [0, 1]).ys[1], y0 / np.e) < 1e-12


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}])
def test_progress_bar_fills(options, capsys):
    sp.solve(absorption, [1, 0], [0, 5], RATES, progress=True, **options)
    jax.effects_barrier()
    assert "100/100" in capsys.readouterr().err
