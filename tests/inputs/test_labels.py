"""Where two inputs of a solve carry labels, they are matched by them or refused."""

import collections

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spidec_jax as sp

Y0 = pd.Series({"A": 100.0, "B": 0.0})
State = collections.namedtuple("State", "A B")


def by_position(t, y, p):
    return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1]]


def by_name(t, y, p):
    return [-p["k"] * y[0], p.k * y[0] - p["out"] * y[1]]


def exact(a, k, t=3.0):
    return np.array([a * np.exp(-k * t), a * (1 - np.exp(-k * t))])


DOSES = pd.DataFrame({"B": [0.0, 7], "A": [50.0, 0]}, index=[4, 9])
TIMES = pd.Series([1.0, 2], index=[4, 9])


@pytest.mark.parametrize(
    "doses",
    [
        (TIMES, DOSES),
        (TIMES, DOSES[::-1]),
        ([1, 2], DOSES.rename(columns={"A": "A "})),
        ([1, 2], pl.DataFrame(DOSES.to_dict("list"))),
        ([1, 2], [pd.Series({"A": 50.0}), pd.Series({"B": 7.0, "A": 0})]),
        ([1, 2], [{"B": 0, "A": 50}, {"B": 7, "A": 0}]),
    ],
    ids=["columns", "rows", "spaces", "polars", "series", "dicts"],
)
def test_doses_are_matched_to_a_named_start(doses):
    sol = sp.solve(by_position, Y0, [0, 3], [0.5, 0], doses=doses)
    expected = exact(100, 0.5) + exact(50, 0.5, 2) + [0, 7]
    np.testing.assert_allclose(sol.y_end, expected, rtol=1e-5)


def test_a_table_of_doses_is_split_for_a_named_tuple():
    def f(t, y, k):
        return State(-k * y.A, k * y.A)

    sol = sp.solve(f, State(100, 0), [0, 3], 0.5, doses=([1], DOSES[["A"]][:1]), dt=0.1)
    np.testing.assert_allclose(sol.y_end, exact(100, 0.5) + exact(50, 0.5, 2), 1e-3)


def test_masks_totals_and_rates_follow_the_names_of_the_start():
    def drained(t, y, rates):
        return -rates * np.array([1, 0]) * y - rates * np.array([0, 1])

    rates = pd.Series({"B": 2.0, "A": 0.5})
    solver = sp.SPIDeC(positive=pd.Series({"B": False, "A": True}))
    y = sp.spidec_step(drained, 0, Y0, 1.0, rates, solver=solver)
    np.testing.assert_allclose(y, [100 * np.exp(-0.5), -2])
    solver = sp.SPIDeC(conserve=pd.DataFrame({"B": [1], "C": [1]}))
    with pytest.raises(ValueError, match="conserve.*y has no 'C'"):
        sp.solve(by_position, Y0, [0, 3], [0.5, 0], solver=solver)


@pytest.mark.parametrize("f", [by_position, by_name])
def test_a_table_of_parameters_is_read_as_the_model_reads_it(f):
    table = pd.DataFrame({"k": [0.5, 2.0], "out": 0.0}, index=["p", "q"])
    starts = pd.DataFrame({"A": [10.0, 100], "B": 0.0}, index=["q", "p"])
    batch = sp.solve_batch(f, starts, [0, 3], table[::-1], in_axes=(0, 0))
    shuffled = sp.solve_batch(f, starts, [0, 3], table, in_axes=(0, 0))
    np.testing.assert_allclose(batch.y_end, [exact(10, 2), exact(100, 0.5)], rtol=1e-5)
    np.testing.assert_array_equal(shuffled.y_end, batch.y_end)
    y = sp.spidec_step(f, 0, [100.0, 1], 0.1, table.loc["q"])
    np.testing.assert_allclose(y[0], exact(100, 2, 0.1)[0])


def test_a_date_among_the_args_is_no_table():
    def seasonal(t, y, args):
        return -args["start"].month * y

    y = sp.spidec_step(seasonal, 0, 1.0, 1.0, {"start": pd.Timestamp("2020-03-01")})
    assert y == pytest.approx(np.exp(-3))


DAYS = [np.timedelta64(0, "D"), np.timedelta64(3, "D")]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"doses": ([1, 2], DOSES.rename(columns={"A": "a"}))}, "y has no 'a'"),
        ({"doses": (TIMES, DOSES.reset_index(drop=True))}, "times in doses has no 0"),
        ({"atol": pd.Series({"A": 1e-9})}, "'B' is in y only"),
        ({"y0": np.ma.array([100.0, 5], mask=[False, True])}, "masked in row 1"),
        ({"y0": [100, pd.NA]}, r"y\[1\] must hold real numbers, but is <NA>"),
        ({"y0": pd.Series({"A": 100, "B": "NA"})}, "'NA' in row 'B'"),
        ({"ts": [0, pd.NA]}, "<NA> in row 1"),
        ({"ts": DAYS}, "model's unit of time"),
        ({"doses": (DAYS, DOSES)}, "model's unit of time"),
        ({"args": [0.5, pd.NA]}, r"args\[1\] is missing"),
        ({"args": pd.Series({"k": "<0.1"})}, "'<0.1' in row 'k'"),
    ],
)
def test_what_cannot_be_matched_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        sp.solve(by_position, **{"y0": Y0, "ts": [0, 3], "args": [0.5, 0]} | given)


def test_members_that_two_tables_do_not_share_are_named():
    starts = pd.DataFrame([Y0, Y0], index=["p", "q"])
    rates = pd.DataFrame({"k": [1, 2], "out": 0}, index=["p", "r"])
    with pytest.raises(ValueError, match="has no '[qr]'"):
        sp.solve_batch(by_name, starts, [0, 3], rates, in_axes=(0, 0))
