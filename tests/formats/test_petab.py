"""PEtab problems against a closed form, with SciPy's densities and optimizer."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import numpy as np
import optax
import pytest
import scipy.optimize
from scipy import stats

import spidec_jax as sp

from .problems import a_at, write_problem

matplotlib.use("agg")
EXAMPLES = Path(__file__).parents[2] / "docs/examples"
STORED = Path(__file__).parent / "format_2.pickle"

TABLES = {
    "conditions": """
        conditionId | forward | A   | B   | shift
        plain       |         |     |     | 0
        quick       | fast    | 3   |     | 0.25
        rest        | 0.2     |     |     | 0
        washed      |         |     | b1  | offset
    """,
    "observables": """
        observableId | observableFormula | noiseFormula | """
    + """observableTransformation | noiseDistribution
        a | observableParameter1_a * A + shift | noiseParameter1_a + 0.1 * A | lin |
        b   | B          | sigma | log10 | normal
        net | r0 + 5 * time | 0.3   | log   | laplace
    """,
    "measurements": """
        observableId | preequilibrationConditionId | simulationConditionId | """
    + """time | measurement | observableParameters | noiseParameters
        a   |      | quick  | 1   | 2.0 | gain | 0.2
        b   |      | plain  | 2   | 1.5 |      |
        a   |      | plain  | 0   | 4.1 | 2    | sigma
        a   | rest | washed | 0.5 | 2.5 | gain | 0.3
        a   |      | quick  | 1   | 1.8 | gain | 0.4
        b   |      | quick  | inf | 2.6 |      |
        net |      | plain  | 1   | 5.2 |      |
    """,
    "parameters": """
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
        back   | log10 | 0.01 | 10 | 0.5 | 1
        fast   | log   | 0.01 | 10 | 2   | 1
        a0     | lin   | 0    | 10 | 1.5 | 1
        b1     | lin   | 0    | 10 | 0.1 | 1
        gain   | log10 | 0.1  | 10 | 1.2 | 1
        offset | lin   | -1   | 1  | 0.1 | 0
        sigma  | log10 | 0.01 | 10 | 0.2 | 1
    """,
}


def by_hand(p):
    """The rows of `TABLES`, and their likelihood."""
    back, a0, gain = p["back"], p["a0"], p["gain"]
    quick = gain * a_at(1, p["fast"], back, 3, 0.5) + 0.25
    at_rest = a_at(np.inf, 0.2, back, a0, 0.5)
    plain = a_at([2, 1], 0.8, back, a0, 0.5)
    rows = [
        quick,
        a0 + 0.5 - plain[0],
        2 * a0,
        gain * a_at(0.5, 0.8, back, at_rest, p["b1"]) + 0.1,
        quick,
        3.5 - a_at(np.inf, p["fast"], back, 3, 0.5),
        0.8 * plain[1] - back * (a0 + 0.5 - plain[1]) + 5,
    ]
    a, b = np.array(rows)[[0, 2, 3, 4]], np.array(rows)[[1, 5]]
    levels = (a - [0.25, 0, 0.1, 0.25]) / [gain, 2, gain, gain]
    spreads = np.array([0.2, p["sigma"], 0.3, 0.4]) + 0.1 * levels
    logs = stats.norm(a, spreads).logpdf([2.0, 4.1, 2.5, 1.8]).sum()
    logs += stats.lognorm(p["sigma"] * np.log(10), scale=b).logpdf([1.5, 2.6]).sum()
    return rows, -logs - stats.loglaplace(1 / 0.3, scale=rows[6]).logpdf(5.2)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return sp.read_petab(write_problem(tmp_path_factory.mktemp("petab"), **TABLES))


def test_simulations_and_likelihood(problem):
    assert list(problem.nominal) == ["back", "fast", "a0", "b1", "gain", "sigma"]
    for changes in {}, {"back": 3, "b1": 0.0, "sigma": 1.0}:
        rows, nll = by_hand(problem.nominal | changes)
        np.testing.assert_allclose(problem.simulate(changes), rows, 1e-7)
        np.testing.assert_allclose(problem.nll(changes), nll, 1e-7)
    assert problem.nll({"a0": -1.0}) == np.inf
    with pytest.raises(ValueError, match=r"pre-equilibration of .*'washed'.*y\['A'\]"):
        problem.simulate({"a0": -1.0})


def differences(fn, params):
    def step(name, h):
        return np.asarray(fn(params | {name: params[name] + h}))

    return np.array([(step(name, 1e-6) - step(name, -1e-6)) / 2e-6 for name in params])


def test_the_gradient(problem):
    gradient = jax.grad(problem.nll)(problem.nominal)
    exact = differences(lambda p: by_hand(p)[1], problem.nominal)
    np.testing.assert_allclose(
        [gradient[name] for name in problem.nominal], exact, 1e-5
    )


def test_a_fit_has_the_jacobian_although_each_condition_gets_only_its_own_tangents(
    problem,
):
    result = problem.fit(max_iterations=1)
    objective, params = result._problem.objective, problem.nominal
    point = objective(np.array(list(params.values())))
    rows, losses = (differences(lambda p, k=k: by_hand(p)[k], params) for k in (0, 1))
    np.testing.assert_allclose(point.slopes[::2].T, rows, 1e-5, 1e-8)
    np.testing.assert_allclose(point.gradient, losses, 1e-5)
    assert len(result.plot(ts=[0, 1]).axes) == 3


TS = np.linspace(0.25, 4, 16)
MEASURED = a_at(TS, 0.8, 0.4, 2, 0.5) + 0.05 * np.random.default_rng(0).normal(size=16)


def decay(folder, noise="normal", priors=("|", "|"), nominal=1):
    rows = "".join(f"\na | c | {t} | {x}" for t, x in zip(TS, MEASURED, strict=True))
    return write_problem(
        folder,
        conditions="conditionId\nc",
        observables="observableId | observableFormula | noiseFormula | "
        f"noiseDistribution\na | A | sigma | {noise}",
        measurements="observableId | simulationConditionId | time | measurement" + rows,
        parameters="parameterId | parameterScale | lowerBound | upperBound | "
        f"""nominalValue | estimate | objectivePriorType | objectivePriorParameters
            forward | log10 | 1e-3 | 1e3 | {nominal} | 1 | {priors[0]}
            back    | log10 | 1e-3 | 1e3 | {nominal} | 1 | {priors[1]}
            sigma   | log10 | 1e-3 | 1e3 | {nominal} | 1 | |
        """,
    )


@pytest.mark.parametrize(
    ("noise", "priors", "density"),
    [
        ("laplace", ("|", "|"), lambda x: 0),
        (
            "normal",
            ("parameterScaleNormal | 0;0.05", "logNormal | -1;0.2"),
            lambda x: (
                stats.norm(0, 0.05).logpdf(np.log10(x[0]))
                + stats.lognorm(0.2, scale=np.exp(-1)).logpdf(x[1])
            ),
        ),
        (
            "normal",
            ("laplace | 1;0.05", "uniform | 0.6;5"),
            lambda x: (
                stats.laplace(1, 0.05).logpdf(x[0])
                + stats.uniform(0.6, 4.4).logpdf(x[1])
            ),
        ),
    ],
    ids=["laplace noise", "priors on a log scale", "laplace and uniform priors"],
)
def test_a_fit_finds_the_mode(tmp_path, noise, priors, density):
    def nll(x):
        family = stats.norm if noise == "normal" else stats.laplace
        return -family(a_at(TS, *x[:2], 2, 0.5), x[2]).logpdf(MEASURED).sum()

    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    best = scipy.optimize.minimize(
        lambda x: nll(np.exp(x)) - density(np.exp(x)),
        np.log([1, 0.7, 0.1]),
        method="Nelder-Mead",
        bounds=[
            (-3, 3),
            (np.log(0.6) + 1e-12 if "uni" in priors[1] else -3, 3),
            (-9, 3),
        ],
        options=options,
    )
    result = sp.read_petab(decay(tmp_path, noise, priors)).fit()
    found = list(result.params.values())
    assert result.success
    np.testing.assert_allclose(found, np.exp(best.x), 5e-3)
    np.testing.assert_allclose(result.nll, nll(found), 1e-6)
    if noise == "laplace":  # Fisher's information for its scale is n / scale².
        np.testing.assert_allclose(result.stderr["sigma"], found[2] / 4, 0.3)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """From no guess, and in float32, which a fit overrides."""
    with jax.enable_x64(False):
        problem = sp.read_petab(decay(tmp_path_factory.mktemp("fit"), nominal=""))
        result = problem.fit(starts=4)
        np.testing.assert_allclose(problem.nll(result.params), result.nll, 1e-4)
    return result


def test_estimates_errors_and_bands_match_least_squares(result):
    def curve(t, forward, back):
        return a_at(t, forward, back, 2, 0.5)

    best, covariance = scipy.optimize.curve_fit(curve, TS, MEASURED)
    covariance *= 14 / 16  # The most likely variance, and not the unbiased one.
    assert isinstance(result, sp.FitResult) and result.success
    np.testing.assert_allclose(list(result.params.values())[:2], best, 1e-4)
    np.testing.assert_allclose(result.covariance[:2, :2], covariance, 1e-3)
    np.testing.assert_allclose(result.residuals, MEASURED - curve(TS, *best), atol=1e-5)
    np.testing.assert_allclose(result.params["sigma"] ** 2, result.sse / 16, 1e-3)

    ts = np.linspace(6, 0.1, 40)
    np.testing.assert_allclose(result.predict(ts, "c")["a"], curve(ts, *best), 1e-4)
    slopes = differences(
        lambda p: curve(ts, **p), dict(zip(["forward", "back"], best, strict=True))
    )
    variance = (slopes * (covariance @ slopes)).sum(axis=0)
    for prediction in False, True:
        lower, upper = (x["a"] for x in result.band(ts, prediction=prediction))
        total = variance + prediction * result.sse / 16
        np.testing.assert_allclose((upper - lower) / 2, 1.959964 * np.sqrt(total), 2e-3)
    lower, upper = result.interval(method="profile", names="back")["back"]
    np.testing.assert_allclose([lower, upper], result.interval()["back"], 0.03)
    total = result.derived(lambda p: p["forward"] + p["back"])
    np.testing.assert_allclose(total.stderr**2, covariance.sum(), 1e-3)
    assert "16 measurements" in repr(result)
    assert len(result.plot().axes[0].lines) == 2


def test_a_fit_holds_what_is_fixed_and_takes_an_optimizer(tmp_path):
    problem = sp.read_petab(decay(tmp_path))
    result = problem.fit({"back": 0.4}, fixed="back", optimizer=optax.lbfgs())
    best, _ = scipy.optimize.curve_fit(
        lambda t, k: a_at(t, k, 0.4, 2, 0.5), TS, MEASURED
    )
    assert result.success and result.params["back"] == 0.4
    np.testing.assert_allclose(result.params["forward"], best, 2e-3)


def test_a_result_is_stored_whole(result):
    again = pickle.loads(pickle.dumps(result))
    assert repr(again) == repr(result)
    np.testing.assert_array_equal(again.residuals, result.residuals)


def test_a_stored_result_of_format_2_opens_and_predicts():
    result = pickle.loads(STORED.read_bytes())
    assert result.success and "16 measurements in 2 conditions" in repr(result)
    measured = np.loadtxt(EXAMPLES / "measurements.tsv", skiprows=1, usecols=(2, 3))[8:]
    fitted = result.predict(measured[:, 0], "high")["signal"]
    np.testing.assert_allclose(measured[:, 1] - fitted, result.residuals[8:], atol=1e-5)


def test_the_package_and_a_stored_result_need_no_extra():
    code = f"""if True:
        import pickle, sys
        sys.modules["libsbml"] = sys.modules["petab"] = None
        import spidec_jax as sp
        print(pickle.load(open({str(STORED)!r}, "rb")))
        sp.read_sbml("model.xml")
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Converged" in run.stdout and "need the extra 'sbml'" in run.stderr


VERSION_2 = {
    "conditions": """
        conditionId | targetId | targetValue
        rest   | forward | 0.2
        washed | B       | 2 * b1
    """,
    "experiments": """
        experimentId | time | conditionId
        e | -inf | rest
        e | 0    | washed
    """,
    "observables": """
        observableId | observableFormula | noiseFormula | """
    + """noiseDistribution | observablePlaceholders
        a | factor * A | 0.5 * a | log-normal | factor
    """,
    "measurements": """
        observableId | experimentId | time | measurement | observableParameters
        a | e | 1 | 2.0 | 3
        a |   | 1 | 1.0 | b1
    """,
    "parameters": """
        parameterId | lowerBound | upperBound | nominalValue | estimate | """
    + """priorDistribution | priorParameters
        b1 | 0 | 10 | 0.7 | true | normal | 1;2
    """,
}


def test_version_2_in_which_a_change_lasts(tmp_path):
    problem = sp.read_petab(write_problem(tmp_path, 2, **VERSION_2))
    at_rest = a_at(np.inf, 0.2, 0.4, 2, 0.5)
    rows = [3 * a_at(1, 0.2, 0.4, at_rest, 1.4), 0.7 * a_at(1, 0.8, 0.4, 2, 0.5)]
    nll = -stats.lognorm(0.5 * np.array(rows), scale=rows).logpdf([2, 1]).sum()
    np.testing.assert_allclose(problem.nll(), nll, 1e-7)


EVENT = {"events": [{"when": "time > 1", "then": {"A": "1"}}]}


@pytest.mark.parametrize(
    ("version", "table", "old", "new", "message"),
    [
        (1, "observables", "| sigma |", "| sigma2 |", "sigma2"),
        (1, "measurements", "| gain | 0.2", "| gain;1 | 0.2", "[Mm]ismatch"),
        (1, "measurements", "| plain  | 2 ", "| other | 2", "other"),
        (1, "measurements", "| 1.5 |", "| -1.5 |", "positive"),
        (1, "measurements", "| 1   | 2.0", "| -1 | 2.0", "time"),
        (1, "observables", "r0 + 5", "__import__('os').getcwd()", "Error parsing"),
        (1, "conditions", "| 0.25", "|", "'shift', which has no value under 'quick'"),
        (1, "measurements", "|", ";", "tabs between cells"),
        (1, "model", "", EVENT, "Steady states .* with events"),
        (2, "experiments", "e | 0 ", "e | 5", "period from time 5"),
        (2, "parameters", "normal", "cauchy", "cauchy prior of 'b1'"),
        (2, "conditions", "2 * b1", "B + 1", "reads B"),
    ],
)
def test_a_problem_is_refused_with_its_cause(
    tmp_path, version, table, old, new, message
):
    tables = TABLES if version == 1 else VERSION_2
    changed = new if table == "model" else tables[table].replace(old, new)
    assert changed != tables.get(table)
    with pytest.raises(ValueError, match=message):
        sp.read_petab(write_problem(tmp_path, version, **tables | {table: changed}))


def test_nothing_from_a_file_is_compiled_as_python(tmp_path):
    sources, listening = [], [True]

    def listen(event, arguments):
        if listening and event == "compile":
            sources.append(str(arguments[0]))

    sys.addaudithook(listen)
    model = {
        "parameters": {"forward": None, "back": 0.4, "a0": 2.0, "canary": 1.0},
        "initial": {"A": "a0 * canary", "forward": "2 * canary"},
    }
    for version, tables in (1, TABLES), (2, VERSION_2):
        observables = tables["observables"].replace("* A", "* A * canary")
        tables = tables | {"observables": observables}
        problem = sp.read_petab(write_problem(tmp_path, version, model, **tables))
        jax.eval_shape(problem.nll)
    eval("'control'")
    listening.clear()
    assert "control" in sources[-1] and [x for x in sources if "canary" in x] == []


def test_tables_as_a_spreadsheet_saves_them(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("*.tsv"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    saved, clean = (
        sp.read_petab(x / "enzyme.yaml")._tables for x in (tmp_path, EXAMPLES)
    )
    np.testing.assert_equal(saved.as_record(), clean.as_record())


def test_bad_input_names_its_cause(problem):
    with pytest.raises(KeyError, match="no 'Gain'. Did you mean 'gain'"):
        problem.nll({"Gain": 1.0})
    with pytest.raises(TypeError, match=r"fit\(\) got an unexpected keyword"):
        problem.fit(nonsense=1)
