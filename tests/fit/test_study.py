"""A drug study with dose rows, against SciPy on the closed form.

All tests share one compiled solve of four subjects.
"""

import math
import pickle
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import spidec_jax as sp

matplotlib.use("Agg")

HOURS = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 11, 13, 18, 26, 36])
DOSES = {"a": [100], "b": [50, 80], "c": [120, 60, 30], "d": [150]}
GUESS = {"ka": 2.0, "ke": 0.1, "volume": 20.0}
TRACES = []


def oral(t, y, p):
    TRACES.append(None)
    return [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]]


def level(t, y, p):
    return y[1] / p["volume"]


def levels(ka, ke, volume, ts=HOURS):
    """Shape (subjects, times)."""
    ka, volume = (np.broadcast_to(x, 4)[:, None, None] for x in (ka, volume))
    amounts = np.array([[*x, 0, 0][:3] for x in DOSES.values()])[:, None]
    since = np.maximum(np.subtract.outer(ts, [0, 12, 24]), 0)[None]
    each = (
        amounts / volume * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))
    )
    return each.sum(axis=-1)


def table(observed):
    rows = []
    for (name, amounts), own in zip(DOSES.items(), observed, strict=True):
        rows += [(name, 12.0 * k, x, None) for k, x in enumerate(amounts)]
        rows += [(name, t, None, x) for t, x in zip(HOURS, own, strict=True)]
    return pd.DataFrame(rows, columns=["id", "hour", "mg", "level"])


def study(observed, **options):
    options = {"y0": [0, 0], "observe": level} | options
    return sp.Experiment.from_table(
        table(observed), "hour", "level", by="id", dose="mg", **options
    )


NOISE = np.random.default_rng(0).normal(size=(4, 12))
EXACT = levels(1.2, 0.15, 30)
SCATTERED = EXACT + np.hypot(0.05, 0.1 * EXACT) * NOISE
VARIED = levels([0.8, 1.2, 2, 1.5], 0.15, [25, 30, 40, 35]) * np.exp(0.1 * NOISE)


def values(params):
    return np.hstack(list(params.values()))


def minimum(loss, start):
    found = scipy.optimize.minimize(
        lambda x: loss(np.exp(x)), np.log(start), method="BFGS", jac="3-point", tol=1e-9
    )
    return np.exp(found.x), found.fun


def covariance(loss, x):
    steps = np.diag(1e-4 * x)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * loss(x + i * a + j * b) for i, j in signs) for a in steps]
        for b in steps
    ]
    return np.linalg.inv(hessian / np.outer(2e-4 * x, 2e-4 * x))


def test_a_subject_is_not_mistaken_for_another():
    rows = table(VARIED).replace({"id": dict(zip(DOSES, "1234", strict=True))})
    data = sp.Experiment.from_table(
        rows, "hour", "level", by="id", dose="mg", y0=[0, 0], observe=level
    )
    result = sp.fit(oral, data, GUESS, noise="lognormal", individual=["ka", "volume"])
    with pytest.warns(
        UserWarning, match="2 is a position, so this is for '3', not '2'"
    ):
        assert result.predict(6, np.int64(2)) == result.predict(6, "3")
    assert result.predict(6) == result.predict(6, 0) == result.predict(6, "1")

    lower, upper = result.interval()["volume"]
    assert result.interval(names="volume['3']") == {"volume['3']": (lower[2], upper[2])}
    (ends,) = result.interval(method="profile", names="volume['3']").values()
    np.testing.assert_allclose(ends, (lower[2], upper[2]), rtol=0.02)


def test_subjects_with_different_doses_and_times_match_curve_fit():
    rows, measured = table(SCATTERED), np.ones((4, 12), bool)
    rows = rows[(rows["id"] != "b") | ~rows["hour"].isin(HOURS[:2])]
    measured[1, :2] = False
    data = sp.Experiment.from_table(
        rows, "hour", "level", by="id", dose="mg", y0=[0, 0], observe=level
    )
    result = sp.fit(oral, data, GUESS)

    truth = [1.2, 0.15, 30]
    expected, matrix = scipy.optimize.curve_fit(
        lambda _, *p: levels(*p)[measured], None, SCATTERED[measured], truth
    )
    errors = np.sqrt(np.diag(matrix))
    np.testing.assert_allclose(values(result.params), expected, rtol=1e-5)
    np.testing.assert_allclose(values(result.stderr), errors, rtol=1e-3)
    np.testing.assert_allclose(
        result.correlation, matrix / np.outer(errors, errors), atol=1e-3
    )
    assert (np.abs(expected - truth) < 3 * errors).all()
    ts = np.linspace(30, 0, 50)
    np.testing.assert_allclose(
        result.predict(ts, experiment=1), levels(*expected, ts)[1], rtol=1e-4
    )


def test_individual_parameters_match_curve_fit():
    def logs(_, *p):
        return np.log(levels(p[:4], p[4], p[5:])).ravel()

    data = study(VARIED)
    result = sp.fit(oral, data, GUESS, noise="lognormal", individual=["ka", "volume"])
    start = [1] * 4 + [0.1] + [30] * 4
    expected, matrix = scipy.optimize.curve_fit(
        logs, None, np.log(VARIED).ravel(), start
    )
    assert result.success and result.names[1:6:3] == ("ka['b']", "ke")
    np.testing.assert_allclose(values(result.params), expected, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, matrix, rtol=1e-3, atol=1e-9)
    fitted = levels(*result.params.values())
    np.testing.assert_allclose(result.residuals, np.log(VARIED / fitted), atol=1e-6)
    np.testing.assert_allclose(result.predict(HOURS, "c"), fitted[2], rtol=1e-6)
    assert result.aic == pytest.approx(2 * result.nll + 2 * 10)

    clearance = result.derived(lambda p: p["ke"] * p["volume"])
    gradient = np.column_stack(
        [np.zeros((4, 4)), expected[5:], expected[4] * np.eye(4)]
    )
    errors = np.sqrt(np.diag(gradient @ matrix @ gradient.T))
    np.testing.assert_allclose(clearance.stderr, errors, rtol=1e-3)

    # A value for each subject may be held too, and given by name.
    volumes = pd.Series(result.params["volume"], index=list(DOSES))[::-1]
    options = {"noise": "lognormal", "individual": ["ka", "volume"]}
    loss = jax.value_and_grad(
        lambda ka: sp.negative_log_likelihood(
            oral, data, result.params | {"ka": ka, "volume": volumes}, **options
        )
    )
    value, slopes = loss(result.params["ka"])
    assert value == pytest.approx(result.nll) and np.abs(slopes).max() < 1e-3


DEVIATIONS = {
    "normal": lambda mean, s: s[0],
    "lognormal": lambda mean, s: s[0],
    "proportional": lambda mean, s: s[0] * mean,
    "combined": lambda mean, s: np.hypot(s[0], s[1] * mean),
}


@pytest.mark.parametrize(
    ("noise", "limit", "own"),
    [
        ("proportional", None, 1),
        ("combined", None, 1),
        ("combined", 0.3, 4),
        ("normal", 1.0, 1),
        ("lognormal", 1.0, 4),
        ("proportional", 1.0, 1),
    ],
)
def test_error_models_and_limits_match_the_likelihood_written_out(noise, limit, own):
    observed = np.abs(SCATTERED)
    below = observed < (limit or 0)
    scaled = np.log if noise == "lognormal" else np.asarray

    def loss(x):
        mean = levels(x[0], x[1], x[2 : 2 + own])
        normal = scaled(mean), DEVIATIONS[noise](mean, x[2 + own :])
        density = scipy.stats.norm.logpdf(scaled(observed), *normal)
        density -= scaled(observed) * (scaled is np.log)
        tail = scipy.stats.norm.logcdf(scaled(limit or 1), *normal)
        return -np.where(below, tail, density).sum()

    cells = np.where(below, f"<{limit}", observed.astype(object))
    individual = ["volume"] * (own > 1)
    result = sp.fit(oral, study(cells), GUESS, noise=noise, individual=individual)
    start = [1, 0.2, *[30] * own, *[0.1] * (1 + (noise == "combined"))]
    expected, least = minimum(loss, start)
    assert result.success and result.nll == pytest.approx(least, abs=1e-6)
    found = np.append(values(result.params), result.scale)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    variances = np.diag(covariance(loss, expected))[: 2 + own] * 48 / (46 - own)
    np.testing.assert_allclose(values(result.stderr), variances**0.5, rtol=3e-3)
    assert np.isnan(result.residuals).sum() == below.sum()


def test_the_public_loss_takes_limits_and_both_parts_of_an_error():
    data = study(SCATTERED, detection_limit=0.5)
    for noise, given in [("proportional", False), ("combined", True)]:
        result = sp.fit(oral, data, GUESS, noise=noise, individual=["ka"])
        options = {"noise": noise, "scale": result.scale if given else None}

        def loss(ka, result=result, options=options):
            params = result.params | {"ka": ka}
            each = {"individual": ["ka", "volume"]}
            return sp.negative_log_likelihood(oral, data, params, **each, **options)

        value, slopes = jax.value_and_grad(loss)(result.params["ka"])
        assert value == pytest.approx(result.nll) and np.abs(slopes).max() < 1e-2


def test_a_combined_error_with_one_part_is_flagged():
    observed = EXACT + 0.05 * np.sign(NOISE) / (1 + EXACT)
    result = sp.fit(oral, study(observed), GUESS, noise="combined")
    assert result.success and "b = 0" in result.flags["scale"] in result.message


def test_profile_intervals_end_where_the_f_test_does():
    result = sp.fit(oral, study(SCATTERED), GUESS, individual="ka")
    threshold = result.sse * (1 + scipy.stats.f.ppf(0.9, 1, 42) / 42)

    def least_sse(complete):
        def residuals(x):
            p = complete(np.exp(x))
            return (levels(p[:4], p[4], p[5]) - SCATTERED).ravel()

        start = np.log(values(result.params))
        return 2 * scipy.optimize.least_squares(residuals, start, method="lm").cost

    intervals = result.interval(0.9, "profile", ["ka", "ke"])
    for place, ends in [(2, np.array(intervals["ka"])[:, 2]), (4, intervals["ke"])]:
        for end in ends:
            sse = least_sse(lambda x, k=place, end=end: [*x[:k], end, *x[k + 1 :]])
            assert sse == pytest.approx(threshold, rel=1e-4)
    clearance = result.derived(lambda p: p["ke"] * p["volume"], 0.9, "profile")
    for end in clearance.interval:
        sse = least_sse(lambda x, end=end: [*x[:5], end / x[4]])
        assert sse == pytest.approx(threshold, rel=1e-4)

    profile = result.profile("ke", 0.9)
    kes, nll = profile
    assert kes[0] < intervals["ke"][0] < intervals["ke"][1] < kes[-1]
    assert profile.interval == pytest.approx(intervals["ke"], rel=1e-4)
    sse = least_sse(lambda x: [*x[:4], kes[2], x[5]])
    assert nll[2] - result.nll == pytest.approx(24 * np.log(sse / result.sse), abs=1e-4)
    figure = profile.plot()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), kes)
    plt.close(figure)


def test_a_profile_that_stays_low_ends_at_infinity():
    observed = levels([1, 1, 1, 14], 0.15, 30) + 0.25 * NOISE
    result = sp.fit(oral, study(observed), GUESS, individual="ka")
    lower, upper = result.profile("ka['d']").interval
    assert 2 < lower < 14 and upper == np.inf


def test_a_derived_quantity_is_on_a_log_scale_only_if_it_has_no_sign():
    result = sp.fit(oral, study(SCATTERED), GUESS)
    ke, error = result.params["ke"], result.stderr["ke"]
    half_life = result.derived(lambda p: math.log(2) / p["ke"])
    assert half_life.stderr == pytest.approx(math.log(2) * error / ke**2, rel=1e-5)
    expected = math.log(2) / np.array(result.interval()["ke"])[::-1]
    np.testing.assert_allclose(half_life.interval, expected, rtol=1e-6)
    excess = result.derived(lambda p: p["ke"] - (ke - error))
    reach = scipy.stats.t.ppf(0.975, 45) * np.array([-1, 1])
    np.testing.assert_allclose(excess.interval, error * (1 + reach), rtol=1e-6)


def test_bands_are_positive_unless_the_quantity_has_a_sign():
    late = np.array([36.0, 200])
    result = sp.fit(oral, study(np.abs(EXACT + 0.5 * NOISE)), GUESS)
    lower, upper = result.band(late)
    assert (0 < lower).all() and (lower < result.predict(late)).all()
    assert (result.band(late, prediction=True)[0] == 0).all()

    def signed(t, y, p):
        return level(t, y, p) - 1

    result = sp.fit(oral, study(SCATTERED - 1, observe=signed), GUESS)
    ts = np.linspace(7, 12, 30)
    mean, (lower, upper) = result.predict(ts), result.band(ts)
    assert ((mean > 0) & (lower < 0)).any()
    np.testing.assert_allclose(upper - mean, mean - lower)


def test_functions_made_in_a_loop_are_traced_as_one():
    calls = []

    def subject(name, observed, share):
        def observe(t, y, p):
            calls.append(None)
            return share * y[1] / p["volume"]

        amounts = [[x, 0] for x in [*DOSES[name], 0, 0][:3]]
        doses = [0, 12, 24], amounts
        return sp.Experiment(
            HOURS, share * observed, [0, 0], t0=0, observe=observe, doses=doses
        )

    expected = sp.fit(oral, study(VARIED), GUESS, noise="lognormal")
    counts = []
    for shares in [1.0] * 4, [1.0, 2, 3, 4], [np.ones(())] * 4:
        data = list(map(subject, DOSES, VARIED, shares))
        calls.clear(), TRACES.clear()
        result = sp.fit(oral, data, GUESS, noise="lognormal")
        np.testing.assert_allclose(values(result.params), values(expected.params), 1e-5)
        counts.append(len(calls))
        assert not TRACES
    # Apart, each of the four would be traced twice.
    assert max(counts) < 8


def test_each_subject_has_a_named_panel():
    result = sp.fit(oral, study(SCATTERED, detection_limit=0.2), GUESS)
    figure = result.plot(prediction=True)
    assert [panel.get_title() for panel in figure.axes] == list(DOSES)
    curve, _, limits = figure.axes[3].lines
    expected = levels(*result.params.values(), curve.get_xdata())[3]
    np.testing.assert_allclose(curve.get_ydata(), expected, rtol=1e-5)
    np.testing.assert_array_equal(limits.get_xdata(), HOURS[SCATTERED[3] < 0.2])
    plt.close(figure)
    with pytest.raises(ValueError, match="'e' does not name one experiment"):
        result.predict([1], "e")


def test_a_result_with_a_lambda_survives_pickling():
    data = study(VARIED, observe=lambda t, y, p: y[1] / p["volume"])
    result = sp.fit(oral, data, GUESS, individual="volume")
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    np.testing.assert_array_equal(copy.band([4, 40], "b"), result.band([4, 40], "b"))


def stored_fit():
    """The fit in `format_1.pickle`."""
    dated = table(SCATTERED).to_dict("list")
    dated["hour"] = [
        np.datetime64("2024-01-01") + np.timedelta64(int(60 * x), "m")
        for x in dated["hour"]
    ]
    options = {"by": "id", "dose": "mg", "y0": [0, 0], "observe": level}
    options |= {"time_unit": "h", "detection_limit": 0.2}
    data = sp.Experiment.from_table(dated, "hour", "level", **options)
    return sp.fit(oral, data, GUESS, noise="combined", individual="volume")


def overflows(t, y, p):
    return y[1] - 1e6


def stored_with_options():
    """The fit in `format_1_options.pickle`, with each class that may be pickled."""
    doses = [0], pd.DataFrame({"gut": [100], "body": [0]})
    data = sp.Experiment(HOURS, SCATTERED[0], [0, 0], t0=0, observe=level, doses=doses)
    solver, unused = sp.ImplicitSPIDeC(), {"spare": (sp.SPIDeC(), sp.PerCapita(oral))}
    options = {"solver": solver, "events": [sp.Event(overflows)], "fixed": "spare"}
    return sp.fit(oral, data, GUESS | unused, **options)


def test_solvers_events_and_labels_stored_in_format_1_open():
    path = Path(__file__).with_name("format_1_options.pickle")
    stored = pickle.loads(path.read_bytes())
    assert stored.params["spare"][0] == sp.SPIDeC()
    assert stored._problem.options["solver"] == sp.ImplicitSPIDeC()
    assert stored._problem.options["events"] == [sp.Event(overflows)]
    fitted = levels(*map(stored.params.get, GUESS))[0]
    np.testing.assert_allclose(stored.residuals, SCATTERED[0] - fitted, atol=1e-6)


def test_a_result_stored_in_format_1_opens_whole():
    stored = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    fresh = stored_fit()
    np.testing.assert_allclose(values(stored.params), values(fresh.params), rtol=1e-4)
    np.testing.assert_allclose(
        stored.covariance, fresh.covariance, rtol=1e-2, atol=1e-7
    )
    ours, theirs = (
        [
            *x.band("2024-01-02", "c", prediction=True),
            *x.interval(method="profile", names="ke")["ke"],
        ]
        for x in (stored, fresh)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
