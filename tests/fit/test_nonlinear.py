"""Fits whose loss is far from what JᵀJ describes: the search, and the intervals."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import spidec_jax as sp
from spidec_jax._fit.search.objective import Objective

TS = np.linspace(0.5, 8, 16)


def series(t, y, p):
    """Only the noisy first output tells `a` from `b`, and `k` saturates."""
    return [
        -p["a"] * y[0],
        p["gain"] * y[0] - p["b"] * y[1],
        -p["k"] / (1 + p["k"]) * y[2],
    ]


def too_sharp(seed):
    """A narrower peak than `series` can make, which draws `a` and `b` together."""
    exact = [np.exp(-TS), TS**1.3 * np.exp(-TS * 1.3**0.8), np.exp(-1.01 * TS)]
    noise = np.random.default_rng(seed).normal(size=(16, 3))
    return np.column_stack(exact) + [0.5, 0.01, 0.02] * noise


def fit_series(*observed, **options):
    data = [sp.Experiment(TS, x, [1, 0, 1], t0=0) for x in observed]
    guess = {"a": 2.0, "b": 0.5, "gain": 1.0, "k": 1.0}
    options |= {"scale": "per_output", "bounds": {"k": (1e-5, 1e5)}}
    return sp.fit(series, data, guess, **options)


@pytest.fixture
def solves(monkeypatch):
    """A list that grows by one with each evaluation of a fit's model."""
    calls, linearize = [], Objective.linearize

    def counted(*args):
        calls.append(None)
        return linearize(*args)

    monkeypatch.setattr(Objective, "linearize", counted)
    return calls


@pytest.mark.parametrize("seed", [3, 5])
def test_nearly_equal_rates_do_not_hold_back_a_weak_parameter(seed, solves):
    observed = too_sharp(seed)

    def loss(x):
        a, b, gain = np.exp(x)
        peak = gain * (np.exp(-b * TS) - np.exp(-a * TS)) / (a - b)
        mean = np.column_stack([np.exp(-a * TS), peak, np.exp(-TS / (1 + 1e-5))])
        return 8 * (np.log(2 * np.pi * ((mean - observed) ** 2).mean(axis=0)) + 1).sum()

    least = scipy.optimize.minimize(loss, np.log([2, 0.5, 1]), jac="3-point").fun
    result = fit_series(observed)
    assert result.success and result.flags == {"k": "on its upper bound"}
    assert result.nll == pytest.approx(least, abs=1e-5)
    assert len(solves) < 200


def test_the_walls_of_a_bent_valley_are_not_taken_for_curvature_along_it(solves):
    def invasion(t, y, p):
        prey = p["r"] * (1 - y[0] / p["K"]) - p["c"] * y[1]
        return [prey * y[0], (p["s"] * y[0] - p["d"]) * y[1]]

    truth = {"r": 3.0, "K": 2.0, "c": 1.0, "s": 3.0, "d": 0.3}
    y0, ts = [1e-8, 1e-4], np.linspace(4, 16, 13)
    exact = sp.solve(invasion, y0, np.append(0, ts), truth).ys[1:, 1]
    observed = exact + 0.2 * np.random.default_rng(4).normal(size=13)
    data = sp.Experiment(ts, observed, y0, t0=0, observe=lambda t, y, p: y[1])
    result = sp.fit(invasion, data, {name: 1.1 * x for name, x in truth.items()})
    assert result.success and len(solves) < 200


def test_the_intervals_of_nearly_equal_rates_are_near_their_profiles():
    result = fit_series(too_sharp(0))
    assert result.success and not result.needs_profile and "*" not in str(result)
    for name, ends in result.interval(method="profile", names=["a", "b"]).items():
        np.testing.assert_allclose(result.interval()[name], ends, rtol=0.05)
    same = result.derived(lambda p: p["a"])
    assert same.stderr == pytest.approx(result.stderr["a"], rel=0.05)


def test_the_same_holds_for_individual_rates():
    result = fit_series(too_sharp(0), too_sharp(4), individual=["a", "b", "gain"])
    assert result.success and not result.needs_profile
    profile = result.interval(method="profile", names="a")["a"]
    np.testing.assert_allclose(result.interval()["a"], profile, rtol=0.05)


def test_an_interval_that_the_likelihood_does_not_support_is_marked(solves):
    result = fit_series(too_sharp(1))
    assert result.success and not result.flags and result.needs_profile == ("k",)
    (profile,) = result.interval(method="profile", names=result.needs_profile).values()
    assert profile[1] > 10 * result.interval()["k"][1]

    solves.clear()
    copy = pickle.loads(pickle.dumps(result))
    lines = str(copy).splitlines()
    assert copy.needs_profile == ("k",) and not solves
    assert [line.split()[0] for line in lines if line.endswith("*")] == ["k"]
    assert 'interval(method="profile"' in lines[-1]


def test_many_individual_intervals_are_tested_together(solves):
    count, fast = 200, [7, 150]
    rates = np.where(np.isin(np.arange(count), fast), 7.0, 1.0)
    noise = 0.02 * np.random.default_rng(0).normal(size=(count, 16))
    noise[fast, 0] = 0
    data = [
        sp.Experiment(TS, x, 1.0, t0=0) for x in np.exp(-np.outer(rates, TS)) + noise
    ]
    result = sp.fit(lambda t, y, p: -p["k"] * y, data, {"k": 2.0}, individual="k")
    assert result.needs_profile == ("k[7]", "k[150]")
    assert "2 marked *" in str(result) and len(solves) < 50


def test_a_result_stored_in_format_1_has_no_marks(solves):
    stored = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    assert stored.needs_profile == () and "*" not in str(stored) and not solves
