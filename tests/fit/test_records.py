"""NONMEM's tables. Each is compared with its doses written out, in closed form."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import spidec_jax as sp

TRUTH = {"ka": 1.0, "ke": 0.1, "v": 20.0}
GUESS = {"ka": 1.5, "ke": 0.15, "v": 15.0}
NAMED = {"time": "TIME", "observed": "DV", "by": "ID", "dose": "AMT"}
HOURS = 0.5, 1, 2, 4, 8, 11


def oral(t, y, p):
    return [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]]


def level(t, y, p):
    return y[1] / p["v"]


def amounts(t, doses, ka=1.0, ke=0.1):
    """The state at t after `doses`: (time, amount[, component[, duration]])."""
    matrix, total = np.array([[-ka, 0], [ka, -ke]]), np.zeros(2)
    for time, amount, component, duration in ((*x, 0, 0)[:4] for x in doses):
        if time <= t:
            given, ran = amount * np.eye(2)[component], min(duration, t - time)
            if duration:
                given = np.linalg.solve(
                    matrix, (expm(matrix * ran) - np.eye(2)) @ given
                )
            total += expm(matrix * (t - time - ran)) @ given / (duration or 1)
    return total


def seen(doses, hours=HOURS, **columns):
    return [
        {"TIME": t, "DV": amounts(t, doses)[1] / 20, "EVID": 0} | columns for t in hours
    ]


def dose(time, amount=100, evid=1, **columns):
    return [{"TIME": time, "AMT": amount, "EVID": evid} | columns]


def every(interval, last, *rest):
    """Enough doses up to `last` for a steady state."""
    return [(last - interval * k, *rest) for k in range(int(300 / interval))]


def table(rows):
    return pd.DataFrame([{"ID": 1, "AMT": 0, "DV": 0} | x for x in rows])


def read(rows, **options):
    rows = table(rows) if isinstance(rows, list) else rows
    return sp.Experiment.from_table(rows, **{"y0": [0, 0], "observe": level} | options)


def assert_recovers(data, truth=TRUTH, guess=GUESS, f=oral):
    result = sp.fit(f, data, guess)
    assert result.success, result.message
    assert result.params == pytest.approx(truth, rel=1e-5)
    assert result.sse < 1e-11
    return result


ONE = dose(0) + seen([(0, 100)])
LATER = [12 + x for x in HOURS]
IV = [(0, 100), (12, 100, 1)]
TWO_PERIODS = dose(0, evid=4) + seen([(0, 100)]) + dose(0, 50, 4) + seen([(0, 50)])
TROUGH = ONE + seen([(0, 100)], [12]) + dose(12, CMT=2) + seen(IV, [12, *LATER])
TABLES = {
    "a reset and a dose": TWO_PERIODS,
    "a reset": ONE + dose(12, 0, 3) + dose(13) + seen([(13, 100)], [12 + 2, 20]),
    "a reset cancels what is to come": dose(0, ADDL=5, II=12, RATE=5)
    + seen([(0, 100, 0, 20)])
    + dose(11, 50, 4)
    + seen([(11, 50)], [12, 13, 30]),
    "a second compartment": ONE + dose(12, CMT=2) + seen(IV, LATER),
    "another event": ONE[:3] + dose(2, 0, 2) + ONE[3:],
    "a trough and a peak": TROUGH,
    "a sample before the first dose": seen([], [0]) + dose(0, CMT=2) + dose(0)
    + seen([(0, 100), (0, 100, 1)], [0, *HOURS]),
    "a sample between two doses": ONE + dose(12, CMT=2) + seen(IV, [12])
    + dose(12, 30, CMT=2) + seen([*IV, (12, 30, 1)], [12, 13]),
    "missing and left out": ONE + [
        {"TIME": 20, "DV": 9, "EVID": 0, "MDV": code} for code in (1, 100, 101)
    ],
    "MDV alone": [
        {"MDV": x["EVID"]} | {k: x[k] for k in x if k != "EVID"} for x in TROUGH
    ],
    "neither EVID nor MDV": [{k: x[k] for k in x if k != "EVID"} for x in TROUGH],
    "comments": ONE[:3] + dose(1, 500, C="C") + [{"C": "c", "DV": "lost"}] + ONE[3:],
    "below a limit": ONE + [{"TIME": 90, "DV": 0.5, "EVID": 0, "CENS": 1}],
    "a duration": dose(0, DUR=3) + seen([(0, 100, 0, 3)]),
    "a rate": dose(0, RATE=40) + seen([(0, 100, 0, 2.5)]),
    "a rate and its duration": dose(0, RATE=40, DUR=2.5) + seen([(0, 100, 0, 2.5)]),
    "rxode2's boluses": dose(0, evid=101) + ONE[1:] + dose(12, evid=201)
    + seen(IV, LATER),
    "additional doses": dose(0) + dose(0, 10, CMT=2, ADDL=3, II=0.1)
    + seen([(0, 100), *((t, 10, 1) for t in (0, 0.1, 0.2, 0.3))], [0.3, *HOURS]),
    "a steady state": dose(0, SS=1, II=12) + seen(every(12, 0, 100), [0, *HOURS, 30]),
    "a steady state that goes on": dose(0, SS=1, II=6, ADDL=1) + seen(every(6, 6, 100)),
    "a later steady state": ONE + seen([(0, 100)], [12]) + dose(12, 50, SS=1, II=8)
    + seen(every(8, 12, 50), [12, *LATER]),
    "infusions that overlap at a steady state": dose(0, SS=1, II=4, RATE=10)
    + seen(every(4, 0, 100, 0, 10)),
    "a constant infusion": dose(0, 0, SS=1, RATE=8)
    + seen([(-400, 3200, 0, 400)], [0, *HOURS]),
}  # fmt: skip


@pytest.mark.parametrize("name", TABLES)
def test_exact_data_give_the_true_parameters(name):
    # Beside these, every table has one shape, and so one compiled model.
    (subject,), spare = read(TABLES[name]), read(TABLES["a constant infusion"])
    others = spare * (3 - len(subject.timeline.shifts))
    result = assert_recovers([subject, *others])
    assert np.nanmax(np.abs(result.residuals[0])) < 1e-6


def test_each_subject_keeps_its_own_periods_and_parameters():
    halved = [x | {"ID": 2, "DV": x.get("DV", 0) / 2} for x in TWO_PERIODS]
    result = sp.fit(oral, read(TROUGH + halved), GUESS, individual="v")
    np.testing.assert_allclose(result.params["v"], [20, 40], rtol=1e-5)
    # The second period follows the first, whose last row is at 11.
    expected = [amounts(3, [(0, x)])[1] / 40 for x in (100, 50)]
    np.testing.assert_allclose(result.predict([3, 14], "2"), expected, rtol=1e-5)


@pytest.mark.parametrize("fixed_steps", [{}, {"dt": 0.05}])
def test_a_trough_stays_before_its_dose_in_float32(fixed_steps):
    late = [x | {"TIME": x["TIME"] + 1000} for x in TROUGH]
    with jax.enable_x64(False):
        result = sp.fit(oral, read(late), GUESS, **fixed_steps)
    assert result.params == pytest.approx(TRUTH, rel=2e-3)


@pytest.mark.parametrize("first", [-5, 0])
def test_the_model_starts_at_t0_whatever_the_first_row(first):
    rows = dose(first, 0, 2) + dose(1, 50) + seen([(-2, 100), (1, 50)], HOURS[1:])
    assert_recovers(read(rows, y0=[100, 0], t0=-2))


def both(t, y, p):
    return {2: y[1] / p["v"], 1: y[0]}


def both_in_order(t, y, p):
    return [y[0], y[1] / p["v"]]


@pytest.mark.parametrize(
    ("column", "keys", "observe"),
    [("CMT", (1, 2), both), ("DVID", (1, 2), both), ("dvid", "ab", both_in_order)],
)
def test_a_column_tells_the_outputs_apart(column, keys, observe):
    rows = dose(0)
    for t in HOURS:
        rows += seen([(0, 100)], [t], **{column: keys[1]})
        rows += [{"TIME": t, "DV": 100 * np.exp(-t), "EVID": 0, column: keys[0]}]
    (subject,) = read(rows, observe=observe)
    assert subject.observed.shape == (12, 2)
    assert_recovers([subject])
    with pytest.raises(ValueError, match="has 1 values.*has 2, named"):
        sp.fit(oral, read(rows), GUESS)


def test_a_compartment_is_the_nth_component_even_of_a_dict():
    def f(t, y, p):
        return {
            "gut": -p["ka"] * y["gut"],
            "body": p["ka"] * y["gut"] - p["ke"] * y["body"],
        }

    rows = [x | {"CMT": x.get("CMT", 2 - x["EVID"])} for x in TROUGH]
    data = table(rows).eval("DV = DV * 20")
    for y0 in {"gut": 0, "body": 0}, lambda p: {"gut": 0, "body": 0}:
        subjects = read(data, y0=y0, observe=None)
        assert_recovers(subjects, {"ka": 1, "ke": 0.1}, {"ka": 1.5, "ke": 0.2}, f)
    reordered = jax.jit(lambda p: {"gut": 0.0, "body": 0.0})
    with pytest.raises(ValueError, match=r"row 0 has CMT 1.*\['body', 'gut'\]"):
        sp.fit(f, read(data, y0=reordered, observe=None), GUESS)


def test_a_covariate_of_a_plain_table_may_have_a_standard_name():
    plain = table(ONE).drop(columns="EVID").assign(rate=5, ss=2)
    (subject,) = read(plain, constants=["rate", "ss"], **NAMED)
    assert subject.constants == {"rate": 5, "ss": 2}
    assert_recovers([subject])
    undosed = plain.assign(c=["C", *[None] * 6])
    (subject,) = read(undosed, time="TIME", observed="DV")
    assert len(subject.ts) == 7


def test_a_lag_a_bioavailability_a_duration_and_a_rate_are_estimated():
    lagged = every(12, 0.7, 60, 0, 1.5)
    rows = dose(0, SS=1, II=12, RATE=-2) + seen(lagged, [0, 0.5, 1, 1.5, 3, 5, 8, 11])
    rows += dose(0, evid=4, CMT=2, RATE=-1) + seen([(0, 100, 1, 100 / 30)])
    # A bioavailability shortens an infusion whose rate is given.
    rows += dose(0, evid=4, RATE=20) + seen([(0.7, 60, 0, 3)])
    data = read(
        rows,
        lag={1: lambda p: p["lag"]},
        bioavailability={1: lambda p: p["f"]},
        duration=lambda p: p["d"],
        rate=lambda p: p["r"],
    )
    truth = TRUTH | {"lag": 0.7, "f": 0.6, "d": 1.5, "r": 30}
    assert_recovers(data, truth, GUESS | {"lag": 0.6, "f": 0.8, "d": 1.2, "r": 40})


def test_an_experiment_takes_a_lag():
    values = [x["DV"] for x in seen([(0.7, 50)])]
    given = {
        "doses": ([0], [[100, 0]]),
        "lag": lambda p: p["lag"],
        "bioavailability": 0.5,
    }
    data = sp.Experiment(HOURS, values, [0, 0], t0=0, observe=level, **given)
    assert_recovers(data, TRUTH | {"lag": 0.7}, GUESS | {"lag": 0.6})


def binding(t, y, p):
    """Saturable elimination, a conserved receptor, and an area under the curve."""
    drug, free, bound, _ = y
    binds = 0.05 * drug * free - 0.5 * bound
    return [-p["vmax"] * drug / (20 + drug) - binds, -binds, binds, drug]


def receptors(p):
    return [0, p["total"], 0, 0]


def free_receptors(t, y, p):
    return y[1]


def test_a_nonlinear_steady_state_and_its_gradient_match_repeated_doses():
    def exact(vmax, total):
        y, p = np.array([0, total, 0, 0.0]), {"vmax": vmax}
        for _ in range(60):
            options = {"args": (p,), "t_eval": [1, 4, 8], "rtol": 1e-11, "atol": 1e-11}
            ys = solve_ivp(binding, (0, 8), y + [50, 0, 0, 0], "DOP853", **options).y
            y = ys[:, -1]
        return np.sum((ys[1] - 1) ** 2) / 2 + 1.5 * np.log(2 * np.pi)

    rows = dose(0, 50, SS=1, II=8) + [
        {"TIME": t, "DV": 1, "EVID": 0} for t in (1, 4, 8)
    ]
    data = read(rows, y0=receptors, observe=free_receptors)
    loss = jax.jit(
        jax.value_and_grad(
            lambda p: sp.negative_log_likelihood(binding, data, p, scale=1)
        )
    )
    value, gradient = loss({"vmax": 10.0, "total": 30.0})
    assert value == pytest.approx(exact(10, 30), rel=1e-6)
    slopes = {
        "vmax": (exact(10.001, 30) - exact(9.999, 30)) / 0.002,
        "total": (exact(10, 30.001) - exact(10, 29.999)) / 0.002,
    }
    assert gradient == pytest.approx(slopes, rel=1e-4)
    assert loss({"vmax": 6.0, "total": 30.0})[0] == np.inf  # It removes 48 of the 50.


def test_a_slow_decay_reaches_its_steady_state_at_a_loose_tolerance():
    rows = dose(0, SS=1, II=12, CMT=2) + [
        {"TIME": t, "DV": 5 * np.exp(-5e-4 * t) / -np.expm1(-6e-3), "EVID": 0}
        for t in (1, 500, 2000)
    ]
    result = sp.fit(oral, read(rows), GUESS | {"ke": 1e-3}, fixed="ka", rtol=1e-3)
    assert result.params["v"] == pytest.approx(20, rel=1e-2)


def test_a_steady_state_is_the_stable_one():
    def f(t, y, p):
        return [-y[0], y[1] * (p["r"] * (1 - y[1] / 100) - 0.01 * y[0])]

    y = np.array([0, 1.0])
    for _ in range(80):
        options = {"args": ({"r": 0.1},), "rtol": 1e-10, "atol": 1e-12}
        y = solve_ivp(f, (0, 12), y + [20, 0], **options).y[:, -1]
    rows = dose(0, 20, SS=1, II=12) + [{"TIME": 0, "DV": y[1], "EVID": 0, "CMT": 2}]
    data = read(rows, y0=[0, 1], observe=None)
    loss = sp.negative_log_likelihood(f, data, {"r": 0.1}, scale=1e-3)
    assert loss == pytest.approx(np.log(2e-6 * np.pi) / 2, abs=1e-3)


def test_zero_order_elimination_has_a_steady_state_only_if_it_keeps_up():
    def f(t, y, p):
        return -jnp.where(y > 0, p["k"], 0)

    rows = dose(0, 50, SS=1, II=8) + [{"TIME": 1, "DV": 40, "EVID": 0}]
    data = read(rows, y0=0.0, observe=None)
    loss = jax.jit(lambda k: sp.negative_log_likelihood(f, data, {"k": k}, scale=1))
    assert loss(10.0) == pytest.approx(np.log(2 * np.pi) / 2)
    assert loss(5.0) == np.inf


def test_a_model_that_grows_has_no_steady_state():
    data = read(TABLES["a later steady state"]) + read(TABLES["a constant infusion"])
    with pytest.raises(ValueError, match="No steady state was found"):
        sp.fit(oral, data, GUESS | {"ke": -0.1}, bounds={"ke": (-1, 1)})


def by_weight(t, y, p):
    return oral(t, y, p | {"ke": p["ke"] * p["WT"] / 70})


def level_by_weight(t, y, p):
    return y[1] / (p["v"] * p["WT"] / 70)


@pytest.mark.parametrize(
    ("interpolation", "weights", "at_rows"),
    [
        ("locf", [70, 70, 70, 50, 50, 90], [70, 70, 50, 50, 90, 60]),
        ("nocb", [70, 50, 50, 90, 90, 60], [70, 50, 50, 90, 90, 60]),
    ],
)
def test_a_covariate_is_carried_from_row_to_row(interpolation, weights, at_rows):
    rows, y = dose(0), np.array([100.0, 0])
    given = 70, None, 50, None, 90, 60
    for k, (start, t) in enumerate(zip((0, *HOURS), HOURS, strict=False)):
        y = expm(np.array([[-1, 0], [1, -weights[k] / 700]]) * (t - start)) @ y
        rows += [{"TIME": t, "DV": y[1] * 3.5 / at_rows[k], "EVID": 0, "WT": given[k]}]
    rows += [x | {"ID": 2, "WT": 70} for x in ONE]
    options = {"constants": ["WT"], "interpolation": interpolation}
    for form in table(rows), table(rows).drop(columns="EVID")[::-1]:
        data = read(form, observe=level_by_weight, **NAMED, **options)
        assert_recovers(data, f=by_weight)


def test_a_dose_and_an_event_read_the_covariates_of_their_time():
    rows = dose(0, FED=0, ADDL=1, II=3) + seen([(0, 100)], [1, 2], FED=1)
    doses = [(0, 100), (3, 100), (4, 50), (6, 10, 1)]
    rows += dose(4, FED=1) + seen(doses, [5, 7, 9, 12], FED=1)
    data = read(rows, constants="FED", bioavailability=lambda p: 1 - p["FED"] / 2)
    extra = sp.Event(
        lambda t, y, p: t - 6, lambda t, y, p: y + jnp.array([0, 10]) * p["FED"]
    )
    result = sp.fit(oral, data, GUESS, events=[extra])
    assert result.params == pytest.approx(TRUTH, rel=1e-5)


def random_subject(rng, name):
    """Rows on a coarse grid, so that many tie, with values from a row-by-row solve."""
    rows, t, y, pending, weight = [], 0, np.zeros(2), [], 70

    def advance(y, start, end, doses):
        """Over (start, end], for `doses` of (time, amount, component, duration)."""
        for a in range(start, end):
            matrix = np.zeros((3, 3))
            matrix[:2, :2] = [[-1, 0], [1, -weight / 700]]
            for time, amount, to, duration in doses:
                matrix[to, 2] += amount / duration if time <= a < time + duration else 0
            y = (expm(matrix) @ [*y, 1])[:2]
            for time, amount, to, duration in doses:
                y[to] += amount * (time == a + 1 and not duration)
        return y

    for evid in [*rng.choice([0, 0, 0, 0, 1, 1, 2, 3, 4], 14), 0]:
        later = t + rng.choice([0, 0, 1, 3])
        y, t = advance(y, t, later, pending), later
        weight = rng.choice([weight, weight, 50, 90])
        if evid > 2:
            y, pending, t = np.zeros(2), [], rng.choice([t, 0])
        row = {"ID": name, "TIME": t, "EVID": evid, "WT": weight, "DV": y[1] / 20}
        if evid in (1, 4):
            to, duration = rng.integers(2), rng.choice([0, 0, 2, 5])
            more, steady = rng.choice([0, 2]), rng.random() < 0.3
            if steady:
                pending = [(t - 4 * k, 60, to, duration) for k in range(1, 90)]
                y = advance(np.zeros(2), t - 400, t, pending)
            pending += [(t + 4 * k, 60, to, duration) for k in range(more + 1)]
            y[to] += 60 * (duration == 0)
            row |= {"AMT": 60, "CMT": to + 1, "DUR": duration}
            row |= {"II": 4, "ADDL": more, "SS": int(steady)}
        rows.append(row)
    return rows


def test_random_tables_match_a_solve_from_row_to_row():
    rng = np.random.default_rng(0)
    rows = [row for name in range(25) for row in random_subject(rng, name)]
    data = read(rows, constants="WT")
    count = sum(x["EVID"] == 0 for x in rows)
    loss = sp.negative_log_likelihood(by_weight, data, TRUTH, scale=1e-4)
    assert loss == pytest.approx(count * np.log(2e-8 * np.pi) / 2, abs=0.01)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ONE + dose(12, evid=5), {}, "`EVID` is 5 in row 7"),
        (ONE + dose(12, evid=10101), {}, "`EVID` is 10101 in row 7"),
        (ONE + dose(12, evid=201, CMT=1), {}, "`CMT` is 1 in row 7"),
        (ONE + dose(12, evid=0), {}, "`EVID` is 0 in row 7.*has an amount"),
        (ONE + dose(12, None), {}, "row 7 as a dose, but its amount is blank"),
        (ONE + dose(12, MDV=0, DV=3), {}, "`EVID` is 1 in row 7"),
        (ONE + dose(12, MDV=101), {}, "`MDV` is 101 in row 7"),
        (ONE + dose(12, MDV=2), {}, "`MDV` is 2 in row 7"),
        (ONE + dose(12, SS=2, II=24), {}, "`SS` is 2 in row 7"),
        (ONE + dose(12, SS=1), {}, "no column II for row 7"),
        (ONE + dose(12, ADDL=2, II=0), {}, "`II` is 0 in row 7"),
        (ONE + dose(12, ADDL=-3, II=4), {}, "`ADDL` is -3 in row 7"),
        (ONE + dose(12, RATE=-2), {}, "`RATE` is -2 in row 7.*`duration="),
        (
            ONE + dose(12, RATE=-2) + dose(13, CMT=2),
            {"duration": {2: 1}},
            "row 7.*for that",
        ),
        (ONE + dose(12, RATE=-3), {}, "`RATE` is -3 in row 7"),
        (ONE + dose(12, 0, RATE=5), {}, "`RATE` is 5 in row 7"),
        (ONE + dose(12, RATE=5, D=2), {"duration": "D"}, "row 7.*also has a duration"),
        (ONE + dose(12, DUR=5, D=2), {"duration": "D"}, "`DUR` is 5 in row 7"),
        (ONE + dose(12, DUR=-1), {}, "`DUR` is negative or infinite in row 7"),
        (ONE + dose(12, 0, 2, CMT=-2), {}, "`CMT` is -2 in row 7"),
        (ONE + dose(12, CMT=3), {}, r"row 7 has CMT 3, but the state has \[1, 2\]"),
        (ONE + dose(12, CMT=2), {"dose": {0: "AMT"}}, "`CMT` is 2 in row 7"),
        (ONE + seen([], [12], CENS=-1), {}, "`CENS` is -1 in row 7"),
        (ONE + seen([], [12], CENS=1), {}, "below a limit in row 7.*which"),
        (ONE + seen([], [12], LIMIT=0), {}, "`LIMIT` is 0 in row 7"),
        (ONE + seen([], [12], DVID=2), {}, "`DVID` is blank in row 1"),
        (ONE + dose(12, C=1), {}, "`C` is 1 in row 7"),
        (ONE + seen([], [np.inf]), {}, "`TIME` is infinite in row 7"),
        (dose(0, C="C"), {}, "no rows"),
        (ONE + dose(12, DATE=2), {}, "`DATE` is 2 in row 7.*time of day"),
        (
            ONE + dose(12, ID=2),
            {"time": "TIME", "observed": "DV", "dose": "AMT"},
            "`ID` is 2 in row 7.*`by`",
        ),
        (table(ONE).rename(columns={"ID": "SUBJ"}), {}, "any `by`.*'SUBJ'"),
        (ONE + ONE, {}, "`TIME` goes back in row 7"),
        (ONE + dose(0, ID=2) + dose(20), {}, "`ID` comes back in row 8"),
        (ONE, {"time": "TIME", "observed": "DV"}, "row 0. That is a dose"),
        (ONE + dose(12, Evid=1), {}, "both mean EVID"),
        (ONE, {"lag": {2: 0.5}}, r"has the key 2, but the doses go to \[1\]"),
        (ONE, {"interpolation": "linear"}, "'locf' or 'nocb'"),
        (TWO_PERIODS, {"incidence": True}, "row 7 cannot reset"),
    ],
)
def test_what_is_not_supported_is_refused_with_its_row(rows, options, message):
    with pytest.raises(ValueError, match=message):
        sp.fit(oral, read(rows, **options), GUESS)


CLEAN = table(
    [x | {"ID": 2} for x in TROUGH]
    + [x | {"ID": 10} for x in TABLES["a later steady state"]]
)
CSV = CLEAN.to_csv(index=False, na_rep=".")


def text(csv, **options):
    return pd.read_csv(io.StringIO(csv), **options)


@pytest.mark.parametrize(
    "messy",
    [
        text(CSV),
        text(CSV, dtype=str),
        text("\ufeff#" + CSV.replace(",", " , ").replace("\n", "\r\n")),
        text(CSV.replace("\n10,", "\n,,,,,,,\n10,") + ",,,,,,,\n"),
        text(CSV.replace("\n10,0.5", "\n# A note\n10,0.5")),
        CLEAN.fillna(0),
        CLEAN.rename(columns=str.lower).convert_dtypes(),
        CLEAN[CLEAN.columns[::-1]].assign(C=".", MDV=CLEAN["EVID"] > 0),
        CLEAN.sort_values("TIME", kind="stable"),
        CLEAN.assign(DV=CLEAN["DV"].where(CLEAN["EVID"] == 0, -99)),
        CLEAN.assign(
            TIME=pd.to_timedelta(CLEAN["TIME"], "h"),
            II=pd.to_timedelta(CLEAN["II"], "h"),
        ),
        CLEAN.assign(
            TIME=pd.Timestamp("2024-03-01") + pd.to_timedelta(CLEAN["TIME"], "h")
        ),
        pl.read_csv(io.StringIO(CSV), infer_schema=False),
    ],
)
def test_a_messy_table_is_read_like_the_clean_one(messy):
    def summary(subject):
        timeline, rows = subject.timeline, ~np.isnan(subject.observed)
        times, routes, *_ = subject.doses
        own = subject.ts[rows], subject.observed[rows], timeline.ranks[timeline.rows]
        return np.hstack([*own, times, routes.amounts.ravel(), timeline.intervals])

    for found, clean in zip(read(messy, time_unit="h"), read(CLEAN), strict=True):
        assert found.name == clean.name
        np.testing.assert_allclose(summary(found), summary(clean), rtol=1e-12)
