"""Awkward data, bounds, flags and errors, on curves with a closed form.

Nearly all share one compiled solve: two decays, with a third parameter that `observe`
or `y0` may use.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import spidec_jax as sp
from spidec_jax._fit.search import multistart as search

matplotlib.use("Agg")

TS = np.linspace(0.5, 8, 16)
NOISE = np.random.default_rng(0).normal(size=(16, 2))
GUESS = {"a": 1.0, "b": 2.0, "c": 1.0}
SIGNED = (-np.inf, np.inf)


TRACES = []


def decays(t, y, p):
    TRACES.append(None)
    return [-p["a"] * y[0], -p["b"] * y[1]]


def start(p):
    return [p["c"], 5]


def curves(a, b, c):
    return np.column_stack([c * np.exp(-a * TS), 5 * np.exp(-b * TS)])


OBSERVED = curves(0.3, 0.8, 10) + NOISE * [0.2, 0.02]


def fit(observed=OBSERVED, guess=GUESS, *, ts=TS, y0=start, observe=None, **options):
    data = sp.Experiment(ts, observed, y0, t0=0, observe=observe)
    return sp.fit(decays, data, guess, **options)


def values(params):
    return np.hstack(list(params.values()))


def curve_fit(function, observed, guess, **options):
    estimates, covariance = scipy.optimize.curve_fit(
        lambda _, *p: function(*p).ravel(),
        np.arange(observed.size),
        observed.ravel(),
        guess,
        xtol=1e-13,
        ftol=1e-13,
        **options,
    )
    return estimates, np.sqrt(np.diag(covariance))


def assert_agrees(result, estimates, errors):
    assert result.success
    np.testing.assert_allclose(values(result.params), estimates, rtol=1e-5)
    np.testing.assert_allclose(values(result.stderr), errors, rtol=1e-3)


SHUFFLE = np.random.default_rng(1).permutation(16)
FRAME = pd.DataFrame(OBSERVED, columns=["slow", "fast"])


@pytest.mark.parametrize(
    "given",
    [
        {"ts": TS.tolist(), "observed": OBSERVED.tolist()},
        {"ts": jnp.asarray(TS), "observed": jnp.asarray(OBSERVED)},
        {"ts": pd.Series(TS)[SHUFFLE], "observed": FRAME.iloc[SHUFFLE]},
        {"observed": FRAME.to_dict("list")},
        {"observed": FRAME, "observe": lambda t, y, p: {"fast": y[1], "slow": y[0]}},
    ],
    ids=["lists", "jax", "unsorted pandas", "dict", "columns by name"],
)
def test_data_in_any_form_match_curve_fit(given):
    assert_agrees(fit(**given), *curve_fit(curves, OBSERVED, [0.3, 0.8, 10]))


@pytest.mark.parametrize("kind", ["nan", "pandas NA", "masked", "None"])
def test_missing_values_are_left_out(kind):
    missing = NOISE > 0.8
    missing[-1] = True
    observed = {
        "nan": np.where(missing, np.nan, OBSERVED),
        "pandas NA": FRAME.astype("Float64").mask(missing),
        "masked": np.ma.array(OBSERVED, mask=missing),
        "None": np.where(missing, None, OBSERVED).tolist(),
    }[kind]
    expected = curve_fit(lambda *p: curves(*p)[~missing], OBSERVED[~missing], [1, 1, 9])
    assert_agrees(fit(observed), *expected)


def test_other_data_new_functions_and_predictions_reuse_the_compiled_solve():
    fit()
    TRACES.clear()
    observed = np.where(NOISE > 1, np.nan, curves(0.2, 0.4, 3))
    result = fit(observed, y0=lambda p: [p["c"], 5], noise="lognormal", starts=2)
    np.testing.assert_allclose(result.predict(30), np.exp([-6, -12]) * [3, 5], 1e-5)
    assert not TRACES


def test_a_dropped_row_and_a_fixed_parameter_reuse_the_compiled_solve():
    fit()
    TRACES.clear()
    first, *others = GUESS
    assert fit(OBSERVED[:-1], ts=TS[:-1]).success
    result = fit(fixed=first)
    assert not TRACES
    expected = curve_fit(lambda *p: curves(GUESS[first], *p), OBSERVED, [0.8, 10])[0]
    np.testing.assert_allclose([result.params[x] for x in others], expected, 1e-5)


@pytest.mark.parametrize(
    ("f", "held"),
    [
        (lambda t, y, p: -sum(p["k"] * y / 2 for _ in range(p["n"])), 2),
        (lambda t, y, p: -(p["k"] + p["n"] ** 0.5) * y, 0.0),
    ],
    ids=["its value is needed", "it has no derivative"],
)
def test_any_parameter_can_be_fixed(f, held):
    data = sp.Experiment([0, 1, 2], np.exp([0, -0.5, -1]), 1.0)
    result = sp.fit(f, data, {"k": 1.0, "n": held}, fixed="n")
    assert result.params == pytest.approx({"k": 0.5, "n": held}, rel=1e-5)


def test_a_fixed_parameter_may_lose_its_derivative_away_from_the_guess():
    def power(t, y, p):
        return (y - p["c"]) ** p["n"]

    data = sp.Experiment(TS, (10 * np.exp(-TS / 2) - 3) ** 2, 10.0, t0=0, observe=power)
    guess = {"k": 0.1, "c": 1.0, "n": 2}
    result = sp.fit(lambda t, y, p: -p["k"] * y, data, guess, fixed="n")
    assert result.params == pytest.approx({"k": 0.5, "c": 3, "n": 2}, rel=1e-5)


def test_options_may_be_numpy_scalars():
    assert fit(max_steps=np.int64(10_000)).params == fit().params


def test_replicates_each_count():
    rows = np.tile(np.arange(0, 16, 2), 2)
    observed = curves(0.3, 0.8, 10)[rows] + 0.1 * NOISE
    expected = curve_fit(lambda *p: curves(*p)[rows], observed, [1, 1, 9])
    assert_agrees(fit(observed, ts=TS[rows]), *expected)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_data_does_not_matter(unit):
    result = fit(OBSERVED * unit, observe=lambda t, y, p: y * unit)
    assert_agrees(result, *curve_fit(curves, OBSERVED, [0.3, 0.8, 10]))


def test_data_free_of_noise_are_met_exactly():
    result = fit(curves(0.3, 0.8, 10))
    assert result.success and not result.flags
    np.testing.assert_allclose(values(result.params), [0.3, 0.8, 10], rtol=1e-7)


@pytest.mark.parametrize(
    "scale", [0.1, [0.2, 0.02], 0.1 + 0.05 * OBSERVED], ids=["one", "outputs", "each"]
)
def test_a_given_scale_is_an_absolute_error(scale):
    sigma = np.broadcast_to(scale, OBSERVED.shape).ravel()
    expected = curve_fit(curves, OBSERVED, [1, 1, 9], sigma=sigma, absolute_sigma=True)
    assert_agrees(fit(scale=scale), *expected)


def test_a_scale_for_each_output_is_the_most_likely_one():
    result = fit(scale="per_output")
    # The two outputs share no parameter, so weights cannot move the estimates.
    estimates, _ = curve_fit(curves, OBSERVED, [1, 1, 9])
    scales = np.sqrt(np.mean((curves(*estimates) - OBSERVED) ** 2, axis=0))
    np.testing.assert_allclose(result.scale, scales, rtol=1e-6)
    sigma = np.tile(scales, 16)
    assert_agrees(result, *curve_fit(curves, OBSERVED, estimates, sigma=sigma))


def oral_dose(t, y, p):
    """The level of a drug that is absorbed at the rate b and eliminated at a."""
    return p["c"] * p["b"] / (p["b"] - p["a"]) * (y[0] - y[1])


def test_intervals_and_bands_cover_the_truth_as_often_as_they_claim():
    # A range that is too wide shows at the lower level. At 95% few fits miss anyway.
    levels, fits = np.array([0.6, 0.95]), 50
    rng, truth = np.random.default_rng(0), {"a": 0.2, "b": 1.2, "c": 3.0}
    exact = oral_dose(TS, np.exp(-np.outer([0.2, 1.2], TS)), truth)
    covered = []
    for _ in range(fits):
        observed = exact * rng.lognormal(0, 0.1, exact.shape)
        result = fit(
            observed,
            GUESS | {"a": 0.1},
            y0=[1, 1],
            observe=oral_dose,
            noise="lognormal",
        )
        ends = [
            [
                *result.interval(level).values(),
                *result.interval(level, "profile", "b").values(),
                result.band(TS[7], level=level),
                result.band(TS[7], level=level, prediction=True),
            ]
            for level in levels
        ]
        lower, upper = np.moveaxis(ends, -1, 0)
        new = exact[7] * rng.lognormal(0, 0.1)
        target = [*truth.values(), truth["b"], exact[7], new]
        covered.append((lower <= target) & (target <= upper))
    hits = np.sum(covered, axis=0)
    fewest, most = scipy.stats.binom.interval(0.995, fits, levels[:, None])
    assert ((fewest <= hits) & (hits <= most)).all(), hits


def shifted(t, y, p):
    return y + p["c"]


def test_a_signed_parameter_crosses_zero():
    def offset(a, b, c):
        return curves(a, b, 10) + c

    observed = offset(0.3, 0.8, -2) + 0.1 * NOISE
    result = fit(observed, y0=[10, 5], observe=shifted, bounds={"c": SIGNED})
    assert_agrees(result, *curve_fit(offset, observed, [1, 1, 1]))


@pytest.mark.parametrize(
    ("bounds", "c", "side", "optimizer"),
    [
        (None, 0.0, "lower", None),
        ({"c": (0.5, 3)}, 0.5, "lower", None),
        ({"c": (0.5, 3)}, 0.5, "lower", optax.lbfgs()),
        ({"c": (None, -1)}, -1.0, "upper", None),
    ],
)
def test_a_parameter_on_its_bound_is_flagged(bounds, c, side, optimizer):
    observed = curves(0.3, 0.8, 10) - 0.5 + 0.1 * NOISE
    result = fit(
        observed,
        GUESS | {"c": 2 * c or 1},
        y0=[10, 5],
        observe=shifted,
        bounds=bounds,
        optimizer=optimizer,
    )
    estimates, errors = curve_fit(lambda a, b: curves(a, b, 10) + c, observed, [1, 1])
    assert result.flags == {"c": f"on its {side} bound"} and result.params["c"] == c
    assert result.success and f"on its {side} bound" in str(result)
    np.testing.assert_allclose(values(result.params)[:2], estimates, rtol=1e-4)
    np.testing.assert_allclose(values(result.stderr), [*errors, np.nan], rtol=1e-3)
    ends = result.interval(method="profile", names="c")["c"]
    assert ends[side == "upper"] == c and 0 < ends[1] - ends[0] < 0.2


def test_a_product_is_flagged_and_the_rest_keep_their_errors():
    data = sp.Experiment(
        TS,
        OBSERVED[:, 0],
        lambda p: [p["b"] * p["c"], 5],
        t0=0,
        observe=lambda t, y, p: y[0],
    )
    result = sp.fit(decays, data, GUESS)
    (a, product), (error, both) = curve_fit(
        lambda a, c: c * np.exp(-a * TS), OBSERVED[:, 0], [1, 9]
    )
    assert result.success and set(result.flags) == {"b", "c"}
    assert result.params["a"] == pytest.approx(a, rel=1e-5)
    assert result.params["b"] * result.params["c"] == pytest.approx(product, rel=1e-5)
    np.testing.assert_allclose(
        values(result.stderr), [error, np.nan, np.nan], rtol=1e-3
    )
    assert np.isnan(result.correlation[0, 1:]).all()
    assert result.derived(lambda p: p["b"] * p["c"]).stderr == pytest.approx(both, 1e-3)
    assert np.isnan(result.derived(lambda p: p["b"] / p["c"]).stderr)
    assert result.interval(method="profile", names="b")["b"] == (0, np.inf)


def saturating(t, y, p):
    return 1 / (1 / y + 1 / p["c"])


def test_an_estimate_that_runs_off_keeps_its_lower_end_and_widens_the_band():
    observed = curves(0.3, 0.8, 10) * 1.01 + 0.1 * NOISE
    result = fit(observed, GUESS | {"c": 50}, y0=[10, 5], observe=saturating)
    lower, upper = result.interval(method="profile", names="c")["c"]
    assert result.params["c"] > 1e6 and upper == np.inf

    def residuals(x):
        return (saturating(None, curves(*x, 10), {"c": lower}) - observed).ravel()

    sse = 2 * scipy.optimize.least_squares(residuals, [0.3, 0.8]).cost
    rise = scipy.stats.f.ppf(0.95, 1, 30) / 30
    assert sse / result.sse - 1 == pytest.approx(rise, rel=0.05)
    # At the start, the curve depends on c alone.
    assert result.band(0)[0][0] < saturating(None, 10, {"c": lower})


def test_a_band_is_unknown_where_it_rests_on_what_the_data_do_not_show():
    def late(t, y, p):
        return y * jnp.where(t > 10, p["c"], 1)

    lower, _ = fit(y0=[10, 5], observe=late).band([9, 11])
    assert (lower[0] > 0).all() and np.isnan(lower[1]).all()


def test_proportional_noise_finds_the_data_from_decades_away():
    observed = 1e9 * curves(0.3, 0.8, 10) * (1 + 0.1 * NOISE)
    result = fit(observed, y0=lambda p: [p["c"], p["c"] / 2], noise="proportional")
    assert result.success and not result.flags
    np.testing.assert_allclose(values(result.params), [0.3, 0.8, 1e10], rtol=0.1)


def test_scales_for_each_output_follow_their_names_when_given_back():
    def named(t, y, p):
        return {"slow": y[0], "fast": y[1]}

    # Five experiments share the compiled solve of five vectorized starts.
    frames = [FRAME, *[FRAME.iloc[:, ::-1]] * 4]
    data = [sp.Experiment(TS, x, start, t0=0, observe=named) for x in frames]
    result = sp.fit(decays, data, GUESS, scale="per_output")
    assert sp.fit(decays, data, GUESS, scale=result.scale).nll == pytest.approx(
        result.nll
    )


def test_an_unused_parameter_is_flagged():
    result = fit(y0=[10, 5])
    assert result.success and result.flags == {"c": "not identified by the data"}


@pytest.mark.parametrize("a", [1e-12, 500.0])
def test_a_rate_too_small_or_too_large_to_matter_recovers(a):
    assert_agrees(fit(guess=GUESS | {"a": a}), *curve_fit(curves, OBSERVED, [1, 1, 9]))


def test_equal_guesses_for_interchangeable_rates_come_apart():
    observed = curves(0.2, 1.5, 5).sum(axis=1)
    guess = {"a": 1, "b": 1, "c": 1}
    result = fit(observed, guess, y0=[5, 5], observe=lambda t, y, p: p["c"] * y.sum())
    np.testing.assert_allclose(np.sort(values(result.params)), [0.2, 1, 1.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("factor", "onset", "fault"),
    [
        (lambda t, c: t > c, 3, "zero"),
        (lambda t, c: c * jax.lax.stop_gradient(c), 0, "wrong"),
        (lambda t, c: 1 + jax.lax.stop_gradient(c) * t / 8, 0, "zero"),
        (lambda t, c: c + jnp.round(1000 * c) * t / 8000, 0, "wrong"),
    ],
    ids=["comparison", "half", "none", "rounded"],
)
def test_a_wrong_derivative_is_no_success_and_no_fault_of_the_data(
    factor, onset, fault
):
    observed = curves(0.3, 0.8, 10) * (onset < TS)[:, None] if onset else OBSERVED
    result = fit(observed, y0=[10, 5], observe=lambda t, y, p: y * factor(t, p["c"]))
    assert not result.success and not result.flags
    assert f"'c', but its derivative is {fault}" in result.message


def fragile_start(p):
    """The solve fails above c = 10.5, just past the optimum."""
    return [jnp.where(p["c"] > 10.5, -1, p["c"]), 5]


def test_failed_solves_are_rejected_steps_and_lost_starts():
    expected = curve_fit(curves, OBSERVED, [1, 1, 9])
    assert_agrees(fit(y0=fragile_start), *expected)
    result = fit(guess=GUESS | {"c": 12}, y0=fragile_start, starts=8)
    assert_agrees(result, *expected)
    assert np.isinf(result.start_nlls[0]) and "could not be solved" in str(result)
    with pytest.raises(ValueError, match="cannot be solved at the guess.*negative"):
        fit(guess=GUESS | {"c": 12}, y0=fragile_start)


def test_vectorized_starts_match_sequential_ones(monkeypatch):
    options = {"guess": GUESS | {"c": 9}, "y0": fragile_start, "starts": 5}
    sequential = fit(**options)
    monkeypatch.setattr(search, "_vectorize", lambda searches: searches > 1)
    np.testing.assert_allclose(fit(**options).start_nlls, sequential.start_nlls)


def test_fixed_steps_a_fixed_parameter_and_a_dict_state():
    def model(t, y, p):
        return {"slow": -p["a"] * y["slow"], "fast": -p["b"] * y["fast"]}

    data = sp.Experiment(TS, FRAME, lambda p: {"slow": p["c"], "fast": 5}, t0=0)
    result = sp.fit(model, data, GUESS | {"c": 10}, fixed="c", dt=0.25)
    estimates, errors = curve_fit(lambda a, b: curves(a, b, 10), OBSERVED, [1, 1])
    assert_agrees(result, [*estimates, 10], [*errors, 0])
    assert result.names == ("a", "b")


def test_progress_shows_a_bar(capsys):
    fit(starts=3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_plot_draws_the_data_the_curve_and_the_band():
    result = fit(FRAME)
    figure = result.plot()
    assert [panel.get_ylabel() for panel in figure.axes] == ["slow", "fast"]
    curve, points = figure.axes[1].lines
    np.testing.assert_array_equal(points.get_ydata(), OBSERVED[:, 1])
    expected = 5 * np.exp(-result.params["b"] * curve.get_xdata())
    np.testing.assert_allclose(curve.get_ydata(), expected, rtol=1e-6)
    assert len(figure.axes[1].collections) == 1
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "bands"),
    [({}, ["95% of new data", "95% band"]), ({"max_iterations": 1}, [])],
    ids=["converged", "not converged"],
)
def test_the_legend_lists_only_the_bands_that_exist(options, bands):
    figure = fit(**options).plot(prediction=True)
    legend = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert legend == ["data", "fit", *bands]
    plt.close(figure)


def test_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit().plot()


def with_value(value):
    observed = np.round(OBSERVED) + 1
    observed[3, 1] = value
    return pd.DataFrame(observed, columns=FRAME.columns)


ROW = r"row 3 \(t = 2\), column 'fast'"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"observed": with_value(0), "noise": "lognormal"}, "above zero.*" + ROW),
        ({"observed": with_value(-1), "noise": "poisson"}, "whole counts.*" + ROW),
        ({"observed": with_value(1.5), "noise": "negative_binomial"}, ROW),
        ({"observed": with_value(np.inf)}, "infinite in " + ROW),
        ({"observed": with_value(1), "noise": "poisson", "y0": [1, 0]}, "predicts 0"),
        ({"observed": with_value(1), "noise": "poisson", "scale": 2}, "no `scale`"),
        ({"observed": OBSERVED.T}, "Transpose"),
        ({"observed": OBSERVED * np.nan}, "every value is missing"),
        ({"observed": OBSERVED[:, 0]}, "state has 2 values.*Pass an `observe"),
        ({"observed": ["low"] * 16}, "array of numbers"),
        ({"observed": OBSERVED[:1], "ts": [1]}, "cannot determine 3 parameters"),
        ({"observe": lambda t, y, p: {"u": y[0], "v": y[1]}}, "columns named after"),
        ({"observe": 1}, "must be a function"),
        ({"ts": np.where(TS == 2, np.nan, TS)}, "nan in row 3"),
        ({"ts": pd.date_range("2020-01-01", periods=16)}, "`t0` must be a date"),
        ({"ts": TS - 1}, "no later than the first"),
        ({"guess": [1, 2, 3]}, "must be a dict"),
        ({"guess": GUESS | {"a": 0}}, "positive unless `bounds`"),
        ({"guess": GUESS | {"a": np.nan}}, "must be finite"),
        ({"bounds": {"a": (2, 3)}}, "within its bounds"),
        ({"bounds": {"a": (1, 1)}}, "name it in `fixed`"),
        ({"bounds": {"a": 3}}, "must be a pair"),
        ({"bounds": {"z": (0, 1)}}, "`bounds` names 'z'"),
        ({"fixed": ["z"]}, "`fixed` names 'z'"),
        ({"fixed": list(GUESS)}, "Nothing is left"),
        ({"noise": "gauss"}, "must be one of"),
        ({"scale": [1, 2, 3]}, "one number for each output"),
        ({"scale": [1, 0]}, "positive and finite"),
        ({"starts": 0}, "`starts` must be"),
        ({"optimizer": "adam"}, "Optax optimizer"),
        ({"doses": ([1], [[1, 0]])}, "pass it to `Experiment`"),
        ({"nonsense": 1}, r"^fit\(\) got an unexpected keyword argument 'nonsense'"),
    ],
)
def test_bad_input_names_its_cause(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**given)


def test_other_misuse_names_its_cause():
    with pytest.raises(ValueError, match="both `params` and `constants`"):
        sp.fit(decays, sp.Experiment(TS, OBSERVED, start, constants={"a": 1}), GUESS)
    with pytest.raises(ValueError, match="Pass `t0=0`"):
        sp.Experiment(TS, OBSERVED, [0, 0], doses=([0], [[1, 0]]))
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(lambda observed: sp.Experiment(TS, observed, start).t0)(OBSERVED)
    with pytest.raises(TypeError, match="must be an `Experiment"):
        sp.fit(decays, OBSERVED, GUESS)
    data = sp.Experiment(TS, OBSERVED, start, t0=0)
    with pytest.raises(TypeError, match="`y0` is not an option of `fit`"):
        sp.fit(decays, data, GUESS, y0=[1, 1])
    with pytest.raises(TypeError, match=r"^negative_log_likelihood\(\).*'nonsense'"):
        sp.negative_log_likelihood(decays, data, GUESS, nonsense=1)
    with pytest.raises(ValueError, match="the model starts at t0 = 0"):
        fit().predict([-1])
