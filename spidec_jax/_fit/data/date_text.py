"""Dates written as text: parsed by dateutil, and refused if they have two readings.

dateutil is lenient. It takes an order of day, month and year only as a hint, and fills
in missing fields. So a reading counts only if the text really holds its fields.
"""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta, timezone
from itertools import combinations

from dateutil import parser

_ORDERS = {"day first": "dmy", "month first": "mdy", "year first": "ymd"}
_FIRST_DAY = datetime(4, 1, 1)
"""Fills missing fields in place of today's date. No data have this (leap) year."""
_LAST_DAY = datetime(4, 12, 31)
"""A second filler. Where the two give different dates, the text lacks a field."""
_MAX_YEARS_AHEAD = 10
"""A two-digit year that lies further in the future may well be of the last century."""
_CURE = (
    "Write dates as in 2024-12-31 08:00, or convert them, as with "
    "`pandas.to_datetime(column, format=...)`."
)


def read_dates(places: Mapping[str, str], ends: bool) -> dict[str, datetime]:
    """The date for each text, in the one order of fields that fits the whole column.

    `places` maps each text to the start of an error message that locates it. A month
    with no day stands for its start, or with `ends` for its end.
    """
    readings, orders, settled_by = {}, [*_ORDERS, "month only"], ""
    for text, place in places.items():
        try:
            readings[text] = _readings(text, ends)
        except ValueError as error:
            raise ValueError(f"{place}, which {error}") from None
        common = [order for order in orders if order in readings[text]]
        if not common:
            raise ValueError(
                f"{place}, which is {' or '.join(readings[text])}, but {settled_by!r} "
                f"is {' or '.join(orders)}. A column must have one form. {_CURE}"
            )
        if common != orders:
            orders, settled_by = common, text
    for text, dates in readings.items():
        for a, b in combinations(orders, 2):
            if dates[a] != dates[b]:
                raise ValueError(
                    f"{places[text]}, which is ambiguous: {dates[a]:%d %B %Y} with the "
                    f"{a}, or {dates[b]:%d %B %Y} with the {b}. {_CURE}"
                )
        year = dates[orders[0]].year
        if str(year) not in text and year > date.today().year + _MAX_YEARS_AHEAD:
            raise ValueError(
                f"{places[text]}, which is ambiguous: the year is {year - 100} or "
                f"{year}. {_CURE}"
            )
    return {text: dates[orders[0]] for text, dates in readings.items()}


def _readings(text: str, ends: bool) -> dict[str, datetime]:
    """The date that `text` means in each order that fits it. Raises if none fits."""
    # dateutil's parser does not know ISO week dates, such as 2024-W11-2.
    text = re.sub(r"^\d{4}-?W\d\d-?\d", lambda x: str(date.fromisoformat(x[0])), text)
    orders = ["year first"] if text[:4].isdigit() else list(_ORDERS)
    dates = {order: x for order in orders if (x := _parse(text, order, _FIRST_DAY))}
    numbers = re.findall(r"(?<![\d:])\d+(?![\d:])", text)  # Not those of h:mm:ss.
    fitting = {k: x for k, x in dates.items() if _spells(numbers, x, _ORDERS[k])}
    if "day first" in fitting and f"{numbers[0]}.{numbers[1]}." in text:
        fitting.pop("month first", None)  # By convention, 01.02.2024 is in February.
    if fitting:
        return fitting
    # What remains has a month's name, no separators or no day, or is not a date.
    first = dates.get(orders[0])
    if first and first.year >= 1000 and first == dates.get("month first", first):
        last = _parse(text, orders[0], _LAST_DAY)
        has_year = f"{first:%Y}" in text
        if last == first and has_year:
            return dict.fromkeys(_ORDERS, first)
        for order, moment in dates.items():  # As in 12-Mar-24.
            fields = _ORDERS[order].replace("m", "")
            if last == first and _spells(numbers, moment, fields):
                fitting[order] = moment
        if fitting:
            return fitting
        is_month = first == datetime(first.year, first.month, 1)
        if last and has_year and is_month and last.month == first.month:
            return {"month only": last + timedelta(days=1) if ends else first}
    raise ValueError(_why_not_a_date(text, first))


def _parse(text: str, order: str, default: datetime) -> datetime | None:
    def zone(name: str | None, offset: int | None) -> timezone | None:
        # A name such as CST or IST has several meanings. dateutil takes UTC+3 to be
        # behind UTC, as POSIX does, where most people mean ahead.
        if name not in (None, "UTC", "GMT") or re.search(r"(UTC|GMT) *[-+]", text):
            raise LookupError
        return None if offset is None else timezone(timedelta(seconds=offset))

    day, year = order == "day first", order == "year first"
    try:
        return parser.parse(
            text, default=default, tzinfos=zone, dayfirst=day, yearfirst=year
        )
    except (ValueError, ArithmeticError):
        return None
    except LookupError:
        raise ValueError(
            "names its time zone, and names are ambiguous: CST is -06:00 or +08:00, "
            "and UTC+3 is +03:00 or -03:00. Write the offset alone, or drop the zone."
        ) from None


def _spells(numbers: list[str], moment: datetime, fields: str) -> bool:
    """Whether `numbers` begin with the `fields` of `moment`, such as "dmy"."""
    spellings = {
        "d": (str(moment.day), f"{moment:%d}"),
        "m": (str(moment.month), f"{moment:%m}"),
        "y": (str(moment.year), f"{moment:%y}") if moment.year >= 1000 else (),
    }
    return len(numbers) >= len(fields) and all(
        number in spellings[key] for number, key in zip(numbers, fields, strict=False)
    )


def _why_not_a_date(text: str, parsed: datetime | None) -> str:
    elapsed = "Write elapsed times as numbers, or use `pandas.to_timedelta`."
    if match := re.fullmatch(r"(\d+):(\d\d)", text):
        a, b = map(int, match.groups())
        return (
            f"is ambiguous: {a} h {b} min, or {a} min {b} s. Write elapsed times as "
            "numbers, and times of day with their date, as in 2024-12-31 08:00."
        )
    if parsed is None or parsed.year >= 1000:
        return f"is neither a number nor a complete, valid date. {_CURE} {elapsed}"
    if parsed.date() == _FIRST_DAY.date() and (":" in text or parsed != _FIRST_DAY):
        return (
            "is ambiguous: an elapsed time, or a time of day on an unknown date. "
            f"{elapsed} Write times of day with their date, as in 2024-12-31 08:00."
        )
    return f"is not a number, and as a date has no year of four digits. {_CURE}"
