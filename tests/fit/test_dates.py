"""Times written as text: the right numbers, or a refusal that gives the reason."""

import datetime

import pytest

import spidec_jax as sp


def hours(ts, t0=None, **options):
    data = sp.Experiment(ts, [1.0] * len(ts), 1.0, t0=t0, time_unit="h", **options)
    return data.ts.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-02 20:30",
        "2024-03-02T20:30:00,000",
        "20240302T2030",
        "2024-W09-6T20:30",
        "2024/3/2 8:30 PM",
        "02.03.2024 20:30",
        "2 March 2024 20:30:00",
        "Sat, Mar 2, 2024 8:30 pm",
        "2-Mar-2024 20:30",
        "02MAR2024 20:30",
    ],
)
def test_a_date_with_one_meaning_is_read(text):
    assert hours([text], datetime.date(2024, 3, 1)) == [44.5]


@pytest.mark.parametrize(
    ("ts", "t0", "expected"),
    [
        (["03/12/2024 08:00 AM", "03/13/2024 12:30 AM"], "2024-03-12", [8, 24.5]),
        (["03/12/2024 08:00 PM", "13/12/2024"], "2024-12-03", [20, 240]),
        (["23:00 12/03/2024", "01:00 13/03/2024"], "2024-03-12", [23, 25]),
        (["3/12/2024 8:00", "3/13/2024 8:00"], "2024-03-12", [8, 32]),
        (["01/01/2024 08:00", "01/01/2024 09:00"], "2024-01-01", [8, 9]),
        (["2024-01-12", "13/01/2024", "01/02/2024"], "2024-01-12", [0, 24, 480]),
        (["2024-01", "Feb 2024", "03/2024"], "2024-01-01", [0, 744, 1440]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], None, [0, 1]),
        (["2024-03-12 08:00 UTC", "2024-03-12 09:00 GMT"], "2024-03-12T00Z", [8, 9]),
    ],
)
def test_a_column_is_read_in_the_one_order_that_fits(ts, t0, expected):
    assert hours(ts, t0) == expected


def test_the_count_of_a_month_ends_with_it():
    months = ["2023-12", "2024-01", "2024-02"]
    assert hours(months, "2023-12-01", incidence=True) == [744, 1488, 2184]


@pytest.mark.parametrize(
    ("ts", "message"),
    [
        (["03/12/2024 08:00 AM"], "03 December 2024 with the day.*12 March 2024 with"),
        (["8 AM 03/12/2024"], "ambiguous: 03 December 2024"),
        (["13 Jan 2024", "03 12 2024"], "ambiguous: 03 December 2024"),
        (["13/01/2024", "01/14/2024"], "row 1, but earlier rows have the day first"),
        (["13/01/24", "14/01/24"], "ambiguous: it has no year of four digits"),
        (["12-Mar-24 08:00"], "ambiguous: it has no year of four digits"),
        (["00:30", "01:00"], "ambiguous: an elapsed time, or a time of day"),
        (["36:00"], "an elapsed time, or a time of day"),
        ([datetime.time(0), datetime.time(1)], "an elapsed time, or a time of day"),
        (["3 h"], "no year.*elapsed times as numbers"),
        (["may"], "no year"),
        (["Mar-24"], "no year"),
        (["29 Feb 08:00"], "no year"),
        (["2024-03-12 08:00 CST"], "time zone.*offset"),
        (["2024-03-12 08:00 UTC+3"], "time zone.*offset"),
        (["2024-02-30"], "valid date"),
        (["2024-13-01"], "valid date"),
        (["Mar 2024 08:00"], "not a complete date"),
        (["031224 08:00"], "no year"),
        (["1,2500", "2,5000"], "what the comma means"),
        (["2024-03-12", "5"], "'5' in row 1. Times must be all numbers"),
    ],
)
def test_text_with_no_single_meaning_is_refused_for_that_reason(ts, message):
    with pytest.raises(ValueError, match=message):
        hours(ts)
