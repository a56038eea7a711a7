"""Conversion of dates and durations to the model's time t, and back."""

import contextlib
import dataclasses
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np

from .cells import as_cells, name_row, read_numbers
from .date_text import read_dates

_UNITS = {
    "weeks": (timedelta(weeks=1), "W"),
    "days": (timedelta(days=1), "D", "d"),
    "hours": (timedelta(hours=1), "h", "H"),
    "minutes": (timedelta(minutes=1), "m", "min"),
    "seconds": (timedelta(seconds=1), "s"),
    "years": (timedelta(days=365.25), "Y"),
}


@dataclasses.dataclass(frozen=True)
class Clock:
    """The map between an experiment's dates or durations and the model's t."""

    unit: timedelta
    origin: datetime | None = None
    """The date at which t is 0, if the data have dates."""
    converts: bool = False
    """Whether the data's times were dates or durations rather than numbers."""

    @property
    def label(self) -> str:
        if self.origin is not None:
            return "date"
        words = [word for word, (unit, *_) in _UNITS.items() if unit == self.unit]
        return words[0] if self.converts and words else "t"

    def count(self, values: Any, name: str, ends: bool = False) -> np.ndarray:
        """`values` as the model's t. Numbers are unchanged; a missing time is NaN."""
        moments = read_moments(values, name, None, ends)
        if moments.dtype != object:
            return moments

        def count(moment: datetime | timedelta | None) -> float:
            if isinstance(moment, datetime):
                moment = self._since_origin(moment, name)
            return np.nan if moment is None else moment / self.unit

        return np.vectorize(count, [float])(moments)

    def show(self, ts: np.ndarray) -> np.ndarray:
        """`ts` as dates if the data had dates, and otherwise unchanged."""
        if (origin := self.origin) is None:
            return ts
        return np.array([origin + self.unit * float(t) for t in ts])

    def name(self, t: float) -> str:
        if self.origin is None:
            return f"t = {t:g}"
        return str(self.show(np.array([t]))[0]).removesuffix(" 00:00:00")

    def _since_origin(self, moment: datetime, name: str) -> timedelta:
        if self.origin is None:
            raise ValueError(
                f"`{name}` holds a date, but the times of the data are not dates. Give "
                "both in the same form."
            )
        if (moment.tzinfo is None) != (self.origin.tzinfo is None):
            raise ValueError(
                f"`{name}` holds {moment}, and the model starts at {self.origin}. Give "
                "all dates a time zone, or none."
            )
        if moment.tzinfo is None:
            return moment - self.origin
        return moment.astimezone(UTC) - self.origin.astimezone(UTC)


def read_clock(moments: np.ndarray, t0: Any, time_unit: Any) -> Clock:
    """The clock for a result of `read_moments`. Dates count from `t0`."""
    unit, known = _read_unit(time_unit), [x for x in moments.flat if x is not None]
    if moments.dtype != object and _are_packed_dates(
        np.unique(moments[np.isfinite(moments)])
    ):
        raise ValueError(
            "The times look like dates written as numbers, such as 20200131. Convert "
            "them, as with `pandas.to_datetime(column, format='%Y%m%d')`."
        )
    if not (known and isinstance(known[0], datetime)):
        return Clock(unit, None, moments.dtype == object)
    if t0 is None:
        since_first = Clock(unit, known[0]).count(known, "ts")
        return Clock(unit, known[since_first.argmin()], True)
    if not isinstance(origin := read_moments(t0, "t0")[()], datetime):
        raise ValueError(
            f"The times are dates, so `t0` must be a date too, but is {t0!r}. The "
            "model's t is 0 on that date."
        )
    return Clock(unit, origin, True)


def read_moments(
    values: Any, name: str, rows: Sequence | None = None, ends: bool = False
) -> np.ndarray:
    """Times as floats, or as all `datetime` or all `timedelta` with None for blanks.

    A period, such as a week, stands for its start, or with `ends` for its end.
    """
    cells = as_cells(values, name)
    if cells.dtype != object:
        return cells
    with contextlib.suppress(ValueError):
        return read_numbers(cells, name)
    flat = [
        _as_moment(x + 1 if ends and hasattr(x, "end_time") else x) for x in cells.flat
    ]

    def locate(row: int) -> str:
        where = f" in {name_row(rows, row)}" if cells.ndim == 1 else ""
        return f"`{name}` is {flat[row]!r}{where}"

    places = {}
    for row, cell in enumerate(flat):
        if isinstance(cell, str) and not _is_number(cell):
            places.setdefault(cell, locate(row))
    dates = read_dates(places, ends)
    flat = [dates.get(cell, cell) if isinstance(cell, str) else cell for cell in flat]
    first = next((x for x in flat if isinstance(x, datetime | timedelta)), None)
    if first is None:
        return read_numbers(cells, name, rows)  # Raises, with the row and the cure.
    for row, cell in enumerate(flat):
        if cell is not None and type(cell) is not type(first):
            raise ValueError(
                f"{locate(row)}. Times must be all numbers, all dates or all "
                "durations. Correct or drop that row."
            )
    return np.fromiter(flat, object).reshape(cells.shape)


def _are_packed_dates(times: np.ndarray) -> bool:
    """Whether there are several times, and all read as YYYYMMDD."""
    year, month, day = times // 10_000, times // 100 % 100, times % 100
    fits = (
        (abs(year - 2000) < 200)
        & np.isin(month, range(1, 13))
        & np.isin(day, range(1, 32))
    )
    return len(times) > 1 and bool(fits.all())


def _is_number(text: str) -> bool:
    """Commas are ignored, because the date parser takes "1,2500" for January 2500."""
    try:
        float(text.replace(",", "").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return False
    return True


def _as_moment(cell: Any) -> Any:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return as_cells(cell, "")[()]
    for method in ("to_timestamp", "to_pydatetime", "to_pytimedelta"):  # pandas' types.
        cell = getattr(cell, method)() if hasattr(cell, method) else cell
    if isinstance(cell, time):
        return str(cell)  # Refused like the same text, for having no date.
    return datetime.combine(cell, time()) if type(cell) is date else cell


def _read_unit(unit: Any) -> timedelta:
    for word, (length, *codes) in _UNITS.items():
        if isinstance(unit, str) and unit in (word, word[:-1], *codes):
            return length
    if isinstance(length := _as_moment(unit), timedelta) and length > timedelta(0):
        return length
    codes = [code for _, code, *_ in _UNITS.values()]
    raise ValueError(f"`time_unit` must be a duration or one of {codes}, not {unit!r}.")
