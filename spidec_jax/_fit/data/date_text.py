"""Dates written as text: parsed by dateutil, and refused if they have two readings.

dateutil guesses where a text is silent. So each text is parsed under opposite guesses,
and what then differs is what the text leaves open.
"""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta, timezone

from dateutil import parser

_FIRST_DAY = datetime(4, 1, 1)
_LAST_DAY = datetime(4, 12, 31)
"""The opposite guesses for missing fields. No data have this (leap) year."""
_CURE = (
    "Write dates as in 2024-12-31 08:00, or convert them with "
    "`pandas.to_datetime(column, format=...)`. Write elapsed times as numbers."
)


def read_dates(places: Mapping[str, str], ends: bool) -> dict[str, datetime]:
    """The date for each text, in one order of day and month for the whole column.

    `places` maps each text to the start of an error message that locates it. A month
    with no day stands for its start, or with `ends` for its end.
    """
    readings, orders = {}, ["day first", "month first"]
    for text, place in places.items():
        try:
            readings[text] = _readings(text, ends)
        except ValueError as error:
            raise ValueError(f"{place}, which {error}. {_CURE}") from None
        if not readings[text].keys() & orders:
            raise ValueError(f"{place}, but earlier rows have the {orders[0]}. {_CURE}")
        orders = [order for order in orders if order in readings[text]]
    for text, dates in readings.items():
        if (one := dates[orders[0]]) != (other := dates[orders[-1]]):
            raise ValueError(
                f"{places[text]}, which is ambiguous: {one:%d %B %Y} with the day "
                f"first, or {other:%d %B %Y} with the month first. {_CURE}"
            )
    return {text: dates[orders[0]] for text, dates in readings.items()}


def _readings(text: str, ends: bool) -> dict[str, datetime]:
    """The date that `text` means, in each order that it can be in."""
    # dateutil does not know ISO week dates, such as 2024-W11-2.
    text = re.sub(r"^\d{4}-?W\d\d-?\d", lambda x: str(date.fromisoformat(x[0])), text)
    if re.fullmatch(r"\d+(:\d\d)+", text):
        raise ValueError("is ambiguous: an elapsed time, or a time of day with no date")
    found, last = (_parse(text, x) for x in (_FIRST_DAY, _LAST_DAY))
    if found.year < 1000 or str(found.year) not in text:
        raise ValueError("is ambiguous: it has no year of four digits")
    if found != last:
        if found != datetime(found.year, last.month, 1):
            raise ValueError("is not a complete date")
        found = last + timedelta(days=1) if ends else found
        return {"day first": found, "month first": found}
    swapped = found if text[:4].isdigit() else _parse(text, last, dayfirst=True)
    readings = {"day first": swapped, "month first": found}
    if numeric := re.search(r"(?<![\d:])(\d\d?)(\W)\d\d?\W+\d{4}", text):
        if int(numeric[1]) != swapped.day:
            del readings["day first"]
        elif int(numeric[1]) != found.month or numeric[2] == ".":
            del readings["month first"]  # By convention, 01.02.2024 is in February.
    return readings


def _parse(text: str, default: datetime, dayfirst: bool = False) -> datetime:
    def zone(name: str | None, offset: int | None) -> timezone | None:
        if name not in (None, "UTC", "GMT") or re.search(r"(UTC|GMT) *[-+]", text):
            raise LookupError
        return None if offset is None else timezone(timedelta(seconds=offset))

    try:
        return parser.parse(text, default=default, tzinfos=zone, dayfirst=dayfirst)
    except (ValueError, ArithmeticError):
        raise ValueError("is neither a number nor a valid date") from None
    except LookupError:
        raise ValueError(
            "is ambiguous: a time zone such as CST may be -06:00 or +08:00, and UTC+3 "
            "may be +03:00 or -03:00. Give the offset alone"
        ) from None
