"""Labels, dates, limits and long tables: the same fit as clean input, or the cause."""

import collections
import datetime
import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize

import spidec_jax as sp

TS = np.arange(4.0)
TABLE = pd.DataFrame({"B": [0.0, 42, 61, 79], "A": [100.0, 58, 39, 21]})
Y0 = pd.Series({"A": 100.0, "B": 0.0})
State = collections.namedtuple("State", "A B")


def convert(t, y, p):
    return [-p["k"] * y[0], p["k"] * y[0]]


def convert_fields(t, y, p):
    return State(*convert(t, y, p))


def least_squares(scale=(1, 1), dose=0):
    def residuals(k):
        a = 100 * np.exp(-k * TS) + dose * (TS >= 2) * np.exp(-k * (TS - 2))
        b = 100 + dose * (TS >= 2) - a
        return np.append((a - TABLE["A"]) / scale[0], (b - TABLE["B"]) / scale[1])

    return scipy.optimize.least_squares(residuals, 1.0, xtol=1e-14, ftol=1e-14).x[0]


def rate(ts=TS, observed=TABLE, y0=Y0, scale=None, **options):
    if not isinstance(y0, State):
        # With a dose of nothing, the tests of doses need no solve of their own.
        options.setdefault("doses", ([2], [[0, 0]]))
    data = sp.Experiment(ts, observed, y0, **options)
    f = convert_fields if isinstance(y0, State) else convert
    result = sp.fit(f, data, pd.Series({"k": 1.0}), scale=scale)
    assert result.success
    return result.params["k"]


DAYS = [np.timedelta64(day, "D") for day in range(4)]
DATES = pd.date_range("2021-03-27", periods=4)
BACKWARDS = {name: column[::-1] for name, column in TABLE.items()}


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"observed": pl.DataFrame(TABLE.to_dict("list")), "ts": pl.Series(TS)},
        {"observed": TABLE.rename(columns={"A": "A "}), "y0": State(100, 0)},
        {"ts": pd.Series(TS), "observed": TABLE[::-1]},
        {"ts": pd.Series(TS)[::-1], "observed": {"A": TABLE["A"], "B": BACKWARDS["B"]}},
        {"observed": {"A": TABLE["A"], "B": BACKWARDS["B"]}},
        {"ts": DAYS},
        {"ts": pd.to_timedelta(TS, "h"), "time_unit": "h"},
        {"ts": DATES},
        {"ts": DATES.to_period("D")},
        {"ts": pl.Series([day.date() for day in DATES])},
        {"ts": DATES.tz_localize("UTC").tz_convert("Europe/Rome")},
        {"ts": DATES.strftime("%d %b %Y"), "t0": datetime.date(2021, 3, 27)},
        {"ts": DATES.strftime("%m/%d/%Y")},
        {"observed": TABLE.astype(str)},
    ],
)
def test_labelled_and_dated_input_gives_the_right_rate(given):
    assert rate(**given) == pytest.approx(least_squares(), rel=1e-6)
    assert least_squares() == pytest.approx(0.5064, abs=5e-5)


def test_a_scale_is_matched_by_column_and_by_row():
    observed = TABLE.assign(B=[0, 51, 70, 88])
    expected = rate(observed=observed, scale=[10, 1])
    assert abs(expected - rate(observed=observed, scale=[1, 10])) > 0.1
    assert rate(observed=observed, scale=pd.Series({"A": 1, "B": 10})) == expected
    assert rate(observed=observed, scale={"A": 1, "B": 10}) == expected
    each = pd.DataFrame({"B": [1, 2, 3, 40], "A": [5, 1, 1, 1]})
    expected = rate(observed=observed, scale=each.to_numpy())
    assert rate(observed=observed, scale=each[["A", "B"]][::-1]) == expected


@pytest.mark.parametrize(
    "given",
    [
        {"doses": ([2], pd.DataFrame({"B": [0], "A": [5]}))},
        {"doses": (DAYS[2:3], [[5, 0]])},
        {"doses": (pd.Series(DATES[2:3]), pd.DataFrame({"A": [5]})), "ts": DATES},
    ],
)
def test_doses_are_matched_by_name_and_by_date(given):
    assert rate(**given) == pytest.approx(least_squares(dose=5), rel=1e-6)


def test_blanks_and_limits_in_any_spelling():
    cells = [1, pd.NA, "NA", " 2.5 ", "<0.1", "< 1e-2", "BLQ", 0.2, ".", None]
    ts = [*range(9), None]
    data = sp.Experiment(ts, cells, 1.0, detection_limit=0.5)
    nan = np.nan
    expected = [1, nan, nan, 2.5, 0.1, 0.01, 0.5, 0.5, nan]
    np.testing.assert_array_equal(data.observed, expected)
    assert np.flatnonzero(data.censored).tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"observed": TABLE.rename(columns=str.lower), "y0": State(100, 0)},
            "'b', 'a'",
        ),
        ({"observed": TABLE.rename(columns={"A": "C"})}, r"names \['A', 'B'\]"),
        ({"scale": pd.Series({"A": 1, "b": 2})}, "none for the column 'B'"),
        ({"ts": pd.Series(TS, index=[1, 2, 3, 4])}, "`ts` has no 0"),
        ({"observed": {"A": TABLE["A"][1:], "B": TABLE["B"][:3]}}, "different indexes"),
        ({"observed": TABLE[["A"]].assign(t=TS), "y0": [100, 0]}, "'t'.* is the time"),
        (
            {"observed": np.column_stack([TS, TABLE["A"]]), "y0": [100, 0]},
            "is the time",
        ),
        ({"y0": np.ma.array([100, 7], mask=[False, True])}, "masked in row 1"),
        ({"observed": TABLE.assign(A=[100, "n.d.", 3, 2])}, "'n.d.' in row 1"),
        ({"observed": TABLE.assign(A=[100, 58, "3,9", 2])}, "row 2.*the comma"),
        ({"observed": TABLE.assign(A=[100, 58, 39, "BLQ"])}, "row 3.*detection_limit"),
        ({"ts": [0, 1, pd.NA, 3]}, "nan in row 2"),
        ({"ts": [f"0{day}/02/2021" for day in range(1, 5)]}, "ambiguous: 01 February"),
        ({"ts": [*DATES[:3], "soon"]}, "'soon' in row 3"),
        ({"ts": DATES, "t0": "2021-03-27T00:00Z"}, "time zone"),
        ({"doses": (DATES[:1], [[1, 0]])}, "the data are not dates"),
        ({"ts": DATES.strftime("%Y%m%d")}, "dates written as numbers"),
        ({"ts": [f"2021-W0{week}" for week in range(1, 5)]}, "'2021-W01' in row 0"),
        ({"ts": DATES, "time_unit": "M"}, "`time_unit` must be"),
        ({"ts": DATES, "incidence": True}, "such as 2021-03-26"),
    ],
)
def test_what_cannot_be_read_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        rate(**given)


def test_experiments_that_order_their_names_differently_are_refused():
    data = [sp.Experiment(TS, x, [100, 0]) for x in (TABLE, TABLE[["A", "B"]])]
    with pytest.raises(ValueError, match=r"columns \['B', 'A'\], and another"):
        sp.fit(convert, data, {"k": 1})
    data = [sp.Experiment(TS, TABLE, y0) for y0 in (Y0, Y0[::-1])]
    with pytest.raises(ValueError, match="give them one order"):
        sp.fit(convert, data, {"k": 1})


def test_a_labelled_guess_keeps_its_bounds_and_the_state_s_order():
    data, guess = sp.Experiment(TS, TABLE, Y0), pd.Series({"B": 1.0, "A": 5.0})
    bounds = {"k": (pd.Series({"A": 4, "B": 0}), None)}
    with pytest.raises(ValueError, match="Give it the state's order"):
        sp.fit(convert, data, {"k": guess}, bounds=bounds)


CSV = """id,when,mg,hours,kg,level
10,2021-03-01 08:00,100,,70,0
10,2021-03-01 09:00,,,70,2.5
10,2021-03-01 20:00,50,2,,
10,2021-03-02 08:00,,,70,<0.1
2,2021-04-05 10:00,80,,55.5,.
2,2021-04-05 10:30,,,55.5,1.5
2,2021-04-05 14:00,,,55.5,NA
"""
LONG = pd.read_csv(io.StringIO(CSV))


def from_table(table, **options):
    columns = {"by": "id", "constants": ["kg"], "dose": "mg", "duration": "hours"}
    options = columns | {"y0": [0, 0], "time_unit": "h"} | options
    return sp.Experiment.from_table(table, "when", "level", **options)


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.sample(frac=1, random_state=0),
        LONG[LONG.columns[::-1]],
        pd.read_csv(io.StringIO(CSV.replace(",", " , "))),
        pd.read_csv(io.StringIO(CSV.replace("\n2,", "\n,,,,,\n2,") + ",,,,,\n")),
        LONG.assign(when=pd.to_datetime(LONG["when"])).convert_dtypes(),
        LONG.astype({"id": "category"}).set_index("when", drop=False),
        LONG.to_dict("list"),
        pl.read_csv(io.StringIO(CSV), try_parse_dates=True),
        pl.read_csv(io.StringIO(CSV), infer_schema=False).lazy(),
    ],
    ids="clean shuffled columns spaces empty dates index dict polars text".split(),
)
def test_a_long_table_is_read_however_it_was_saved(table):
    two, ten = from_table(table)
    assert (two.name, ten.name) == ("2", "10")
    assert (two.constants, ten.constants) == ({"kg": 55.5}, {"kg": 70})
    rows = [sorted(zip(x.ts, x.observed, x.censored, strict=True)) for x in (two, ten)]
    np.testing.assert_equal(rows[0], [(0.5, 1.5, False), (4, np.nan, False)])
    assert rows[1] == [(1, 2.5, False), (24, 0.1, True)]
    times, routes, durations = ten.doses
    doses = sorted(zip(times, routes.amounts[:, 0], durations, strict=True))
    assert doses == [(0, 100, 0), (12, 50, 2)]


def changed(row, column, value):
    table = LONG.astype(object)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG, {"by": "ID"}, "`by` names the column 'ID'.*'id', 'when'"),
        (LONG.assign(kg=list("aabaaaa")), {}, "'a' in row 0 and 'b' in row 2"),
        (changed(5, "kg", "heavy"), {}, "'heavy' in row 5"),
        (changed(5, "id", None), {}, "`id` is blank in row 5"),
        (changed(2, "when", None), {}, "`when` is blank in row 2"),
        (changed(5, "level", np.inf), {}, r"'2'.*row 5 \(2021-04-05 10:30:00\)"),
        (LONG.assign(ADDL=3), {}, "`ADDL` is 3 in row 1. That row is no dose"),
        (LONG.assign(mg=5, level=1), {}, "name that column in `constants`"),
        (LONG.assign(level=np.nan), {}, "'level' is all blank"),
        (LONG.assign(mg=5, level=[0, 1, 2, 3, 0, 1, 2]), {}, "The same dose"),
        (
            LONG.assign(RATE=LONG["hours"]),
            {"duration": "RATE"},
            "row 2.*also has a duration",
        ),
        (LONG.assign(MDV=1), {}, "holds no measurement"),
        (LONG, {"dose": None}, "`duration` needs `dose`"),
    ],
)
def test_a_faulty_long_table_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        from_table(table, **options)


def test_a_group_may_be_named_none():
    table = LONG.assign(id=np.where(LONG["id"] == 2, "None", "Drug"))
    assert [x.name for x in from_table(table)] == ["Drug", "None"]


def test_the_count_of_a_period_ends_with_it():
    weeks = pd.period_range("2024-01-01", periods=3, freq="W")
    data = sp.Experiment(weeks, [5, 9, 7], 1.0, t0="2024-01-01", incidence=True)
    assert data.ts.tolist() == [7, 14, 21]


def test_times_that_float32_cannot_tell_apart_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="from the start"):
        rate(ts=1.7e9 + 60 * TS, doses=None)


def test_a_subject_with_no_measurement_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="'2' has no measurement"):
        assert [x.name for x in from_table(changed(5, "level", None))] == ["10"]
