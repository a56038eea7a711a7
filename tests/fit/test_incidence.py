"""Counts for each day, of a process whose rises have a closed form."""

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import spidec_jax as sp

matplotlib.use("Agg")

DAYS = np.arange(1.0, 31)
DATES = pd.date_range("2020-03-01", periods=30)
GUESS = {"k": 0.1, "pool": 300.0}
CHANGE = 10.4


def onset(t, y, p):
    """A pool falls ill, twice as fast from one day on. The second state counts."""
    new = p["k"] * jnp.where(t < CHANGE, 1, 2) * y[0]
    return [-new, new]


def rises(k, pool, edges):
    return -np.diff(pool * np.exp(-k * (edges + np.maximum(edges - CHANGE, 0))))


def start(p):
    return [p["pool"], p["before"]]


def counter(t, y, p):
    return y[1]


def daily(ts, counts, before=0.0, **options):
    options = {"t0": 0, "observe": counter, "constants": {"before": before}} | options
    return sp.Experiment(ts, counts, start, incidence=True, **options)


COUNTS = np.random.default_rng(0).poisson(rises(0.15, 900, np.arange(31.0)))


def most_likely(log_density, edges=None):
    edges = np.arange(31.0) if edges is None else edges
    found = scipy.optimize.minimize(
        lambda x: -log_density(rises(*np.exp(x), edges)).sum(),
        np.log([0.15, 900]),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12},
    )
    return np.exp(found.x), found.fun


def values(params):
    return np.hstack(list(params.values()))


def test_dated_counts_with_gaps_match_the_closed_form():
    # A blank day still ends an interval. A day with no row is part of the next.
    counts, kept = COUNTS.astype(float), np.arange(30) != 7
    counts[3], counts[8] = np.nan, counts[7] + counts[8]
    table = pd.DataFrame({"date": DATES, "cases": counts})
    table.loc[~kept] = None
    table = table.sample(frac=1, random_state=0)
    table = pd.concat([table.dropna(how="all"), table[table["date"] == DATES[3]]])
    data = daily(table["date"], table["cases"], t0="2020-02-29")
    result = sp.fit(onset, data, GUESS, noise="poisson")
    expected, least = most_likely(
        lambda mean: np.nan_to_num(scipy.stats.poisson.logpmf(counts[kept], mean)),
        np.append(0, DAYS[kept]),
    )
    np.testing.assert_allclose(values(result.params), expected, rtol=1e-5)
    assert result.nll == pytest.approx(least)
    ahead = result.predict(["2020-04-09", "2020-03-02"])
    each = rises(*expected, np.arange(41.0))
    np.testing.assert_allclose(ahead, each[[39, 1]], rtol=1e-4)

    figure = result.plot()
    assert figure.axes[0].lines[0].get_xdata()[0] == DATES[0]
    plt.close(figure)


@pytest.mark.parametrize(
    ("x64", "before"), [(True, 1e18), (False, 1e7)], ids=["float64", "float32"]
)
def test_a_total_that_dwarfs_a_day_s_count_does_not_blur_it(x64, before):
    counts = COUNTS.astype(float)
    counts[10] = np.nan  # The rate jumps on this day, so only the total can tell it.
    expected, _ = most_likely(
        lambda mean: np.nan_to_num(scipy.stats.poisson.logpmf(counts, mean))
    )
    with jax.enable_x64(x64):
        result = sp.fit(onset, daily(DAYS, counts, before), GUESS, noise="poisson")
        late = result.predict(100)
    assert result.success
    np.testing.assert_allclose(values(result.params), expected, rtol=1e-4)
    assert late == pytest.approx(
        rises(*expected, np.array([99, 100]))[0], rel=1e-2, abs=0
    )


def test_a_total_written_as_what_has_left_is_as_accurate():
    data = daily(DAYS, COUNTS, observe=lambda t, y, p: p["pool"] - y[0])
    result = sp.fit(onset, data, GUESS)
    expected = rises(*result.params.values(), np.array([199, 200]))[0]
    assert result.predict(200) == pytest.approx(expected, rel=1e-5, abs=0)
    assert 0 < result.band(200)[0] < expected


@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_small_counts_that_are_withheld_count_as_such(noise):
    scale = None if noise == "poisson" else 20

    def log_density(mean):
        law = (
            scipy.stats.nbinom(20, 20 / (20 + mean))
            if scale
            else scipy.stats.poisson(mean)
        )
        return np.where(COUNTS < 5, law.logcdf(4), law.logpmf(COUNTS))

    data = daily(DAYS, [x if x >= 5 else "<5" for x in COUNTS])
    result = sp.fit(onset, data, GUESS, noise=noise, scale=scale)
    expected, least = most_likely(log_density)
    np.testing.assert_allclose(values(result.params), expected, rtol=1e-5)
    assert result.nll == pytest.approx(least)


def test_a_dispersion_on_its_limit_is_flagged():
    smooth = rises(0.15, 900, np.arange(31.0)).round()
    result = sp.fit(onset, daily(DAYS, smooth), GUESS, noise="negative_binomial")
    assert result.success and "noise='poisson'" in result.flags["dispersion"]
    assert "dispersion is on its upper limit" in str(result)


def test_the_profile_of_counts_ends_at_the_likelihood_ratio():
    result = sp.fit(onset, daily(DAYS, COUNTS), GUESS, noise="poisson")
    for k in result.interval(method="profile")["k"]:
        shares = rises(k, 1, np.arange(31.0))
        mean = shares / shares.sum() * COUNTS.sum()
        rise = -scipy.stats.poisson.logpmf(COUNTS, mean).sum() - result.nll
        assert rise == pytest.approx(scipy.stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)
    lower, upper = result.band(DAYS, prediction=True)
    own = scipy.stats.poisson.interval(0.95, result.predict(DAYS))
    assert (lower <= own[0]).all() and (upper >= own[1]).all() and upper[0] > own[1][0]
