"""Splitting a long-format table (a row for each measurement or dose) by subject."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._model.tables import Labels, Sheet, read_sheet, strip_label
from .cells import as_cells, blanked, name_row, read_measurements, read_numbers
from .dates import read_moments
from .doses import Routes

_UNSUPPORTED_COLUMNS = {"ADDL", "SS", "RATE"}
"""NONMEM columns that change the meaning of a dose row, and are not implemented."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Study:
    """The whole table. A method's `keyword` is the argument that named the column."""

    columns: dict[Any, np.ndarray]
    index: Labels

    def column(self, name: Any, keyword: str) -> np.ndarray:
        if not self.has(name):
            raise ValueError(
                f"`{keyword}` names the column {name!r}, but the table has "
                f"{list(self.columns)}. Correct the name, or how the file is read."
            )
        return as_cells(self.columns[strip_label(name)], name)

    def has(self, name: Any) -> bool:
        return isinstance(name, str | int) and strip_label(name) in self.columns

    def numbers(self, name: Any, keyword: str) -> np.ndarray:
        return read_numbers(self.column(name, keyword), name, self.index)

    def moments(self, name: Any, keyword: str, ends: bool = False) -> np.ndarray:
        return read_moments(self.column(name, keyword), name, self.index, ends)

    def categories(self, name: Any, keyword: str) -> np.ndarray:
        """A column of labels, with None for blanks and no conversion to float.

        The text "None" may name a treatment, and a long ID must keep all its digits.
        """
        blank, cells = (
            _is_blank(self.column(name, keyword)),
            self.columns[strip_label(name)],
        )
        return np.fromiter(
            (
                (strip_label(x) or None)
                if isinstance(x, str)
                else None
                if missing
                else x
                for x, missing in zip(cells.tolist(), blank, strict=True)
            ),
            object,
        )

    def refuse(self, rows: np.ndarray, message: str) -> None:
        """Raise `message` if the mask has a true row, whose name replaces "{row}"."""
        for row in np.flatnonzero(rows):
            raise ValueError(message.replace("{row}", name_row(self.index, row)))


def split_table(
    table: Any,
    time: Any,
    observed: Any,
    by: Any,
    constants: Any,
    dose: Any,
    duration: Any,
    options: dict[str, Any],
) -> Iterator[dict[str, Any]]:
    """The arguments of each subject's `Experiment`."""
    if "y0" not in options:
        raise TypeError(
            "`from_table` needs `y0`: the state at the start, or a function of the "
            "parameters and constants, such as `lambda p: [p['Dose'], 0]`."
        )
    study = _read_study(table)
    times = study.moments(time, "time", options.get("incidence", False))
    outputs = _as_dict(observed)
    cells = [study.column(name, "observed") for name in outputs.values()]
    values, censored = np.stack(
        [
            read_measurements(column, name, study.index)
            for column, name in zip(cells, outputs.values(), strict=True)
        ],
        axis=-1,
    )
    amounts, durations = _read_dose_rows(study, dose, duration, options)
    dosed = np.count_nonzero(amounts.amounts, axis=1) > 0
    # NONMEM tables fill the measurement of a dose row with 0.
    placeholder = dosed[:, None] & (values == 0)
    measured = ((censored != 0) | ~np.isnan(values)) & ~placeholder
    cells = [blanked(x, where) for x, where in zip(cells, placeholder.T, strict=True)]
    study.refuse(
        _is_blank(times) & (dosed | measured.any(axis=1)),
        f"`{time}` is blank in {{row}}. Give its time, or drop that row.",
    )
    timed, measured = ~_is_blank(times), measured.any(axis=1)
    for name in (x for x in study.columns if str(x).upper() == "MDV"):
        study.refuse(
            measured & (study.numbers(name, "observed") == 1),
            f"{name!r} marks {{row}} as missing, but it holds a value. Blank it.",
        )
    if not measured.any():
        raise ValueError(f"The table holds no measurement: {observed!r} is all blank.")
    covariates = {} if isinstance(constants, Mapping) else _as_dict(constants)
    covariates = {
        name: _read_constant(study, column) for name, column in covariates.items()
    }
    starts, limits = options.get("t0"), options.get("detection_limit")
    starts = study.moments(starts, "t0") if _names_column(study, starts) else None
    if isinstance(limits, str):
        limits = study.numbers(limits, "detection_limit")[:, None] + 0 * censored
    else:
        limits = None

    for name, rows in _subjects(study, by, dosed | measured).items():
        if not measured[rows].any():
            warnings.warn(
                f"{name!r} has no measurement, and is left out.", stacklevel=3
            )
            continue
        arguments = {"name": name} | options
        arguments["constants"] = (
            dict(constants) if isinstance(constants, Mapping) else {}
        ) | {
            key: _subject_value(study, column, rows, key)
            for key, column in covariates.items()
        }
        if starts is not None:
            arguments["t0"] = _subject_value(study, starts, rows, options["t0"])
        if len(doses := rows[dosed[rows]]):
            _refuse_repeated_dose(study, amounts, rows[timed[rows]], measured)
            routes = Routes(amounts.amounts[doses], amounts.components)
            arguments["doses"] = times[doses], routes, *(x[doses] for x in durations)
            if arguments.get("t0") is None:
                arguments["t0"] = times[rows[timed[rows]]].min()
        rows = rows[timed[rows] & (measured | ~dosed)[rows]]
        index, single = tuple(study.index[row] for row in rows), not _is_many(observed)
        arguments["ts"] = Sheet(
            [times[rows]], (strip_label(time),), index, is_series=True
        )
        arguments["observed"] = Sheet(
            [x[rows] for x in cells], tuple(outputs), index, single
        )
        if limits is not None:
            arguments["detection_limit"] = limits[rows, 0] if single else limits[rows]
        yield arguments


def _read_study(table: Any) -> _Study:
    if isinstance(table, Mapping):
        sheet = _as_sheet(table)
    elif (sheet := read_sheet(table)) is None or sheet.is_series:
        raise TypeError(
            "`from_table` takes a data frame or a dict of columns, not a "
            f"{type(table).__name__}. Read a file with pandas or Polars first."
        )
    for name in (x for x in sheet.names if sheet.names.count(x) > 1):
        raise ValueError(f"The table has two columns named {name!r}. Rename one.")
    index = sheet.index or tuple(range(len(sheet.columns[0]) if sheet.columns else 0))
    return _Study(dict(zip(sheet.names, sheet.columns, strict=True)), index)


def _as_sheet(columns: Mapping[Any, Any]) -> Sheet:
    cells = [as_cells(column, name) for name, column in columns.items()]
    indexes = {sheet.index for x in columns.values() if (sheet := read_sheet(x))}
    if len(indexes) > 1 or len({x.shape for x in cells}) != 1 or cells[0].ndim != 1:
        raise ValueError(
            "The columns of the table must be 1-D, and share their length and index. "
            "Align them, as with `pandas.DataFrame(table)`."
        )
    return Sheet(
        cells,
        tuple(map(strip_label, columns)),
        next(iter(indexes), None),
        is_series=False,
    )


def _is_many(names: Any) -> bool:
    return not isinstance(names, str | int)


def _as_dict(names: Any) -> dict[Any, Any]:
    if isinstance(names, Mapping):
        return {strip_label(key): name for key, name in names.items()}
    return {strip_label(name): name for name in (names if _is_many(names) else [names])}


def _names_column(study: _Study, option: Any) -> bool:
    return isinstance(option, str) and study.has(option)


def _is_blank(cells: np.ndarray) -> np.ndarray:
    return np.equal(cells, None) if cells.dtype == object else np.isnan(cells)  # pyright: ignore


def _read_dose_rows(
    study: _Study, dose: Any, duration: Any, options: dict[str, Any]
) -> tuple[Routes, list[np.ndarray]]:
    """The amounts in each row, and a list that holds the durations or is empty."""
    if dose is None:
        if duration is not None:
            raise ValueError("`duration` needs `dose`, the column of the amounts.")
        return Routes(np.zeros((len(study.index), 0)), ()), []
    if options.get("doses") is not None:
        raise ValueError("Pass either `dose`, a column, or `doses`, but not both.")
    routes = dict(dose) if isinstance(dose, Mapping) else {0: dose}
    amounts = np.stack([study.numbers(x, "dose") for x in routes.values()], axis=1)
    amounts = np.where(np.isnan(amounts), 0, amounts)
    unsupported = _UNSUPPORTED_COLUMNS - (
        {"RATE"} if str(duration).upper() not in ("NONE", "RATE") else set()
    )
    for name in (x for x in study.columns if str(x).upper() in unsupported):
        study.refuse(
            amounts.any(axis=1) & (np.nan_to_num(study.numbers(name, "dose")) != 0),
            f"The column {name!r} is not read, but would change the dose in {{row}}. "
            "Give each dose its own row and `duration`, and drop that column.",
        )
    if duration is None:
        return Routes(amounts, tuple(routes)), []
    durations = study.moments(duration, "duration")
    blank = _is_blank(durations)
    durations = np.where(blank, 0 * next(iter(durations[~blank]), 0.0), durations)
    return Routes(amounts, tuple(routes)), [durations]


def _refuse_repeated_dose(
    study: _Study, doses: Routes, rows: np.ndarray, measured: np.ndarray
) -> None:
    """Raise if most measurements carry the same dose: it is probably a covariate."""
    rows = rows[measured[rows]]
    _, counts = np.unique(doses.amounts[rows], axis=0, return_counts=True)
    dosed = doses.amounts[rows].any(axis=1).sum()
    if min(counts.max(), dosed) > max(len(rows) / 2, 1):
        raise ValueError(
            f"The same dose stands beside most measurements, from "
            f"{name_row(study.index, rows[0])} on, and each would count as a new one. "
            "For one dose, name that column in `constants` and use it in `y0`. For "
            "many, give them rows of their own."
        )


def _read_constant(study: _Study, name: Any) -> np.ndarray:
    """Numbers if any cell is numeric, so that a typo raises; otherwise categories."""
    cells = study.column(name, "constants")
    numeric = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
    if cells.dtype != object or any(numeric.fullmatch(str(x)) for x in cells):
        return read_numbers(cells, name, study.index)
    return study.categories(name, "constants")


def _subject_value(
    study: _Study, column: np.ndarray, rows: np.ndarray, name: Any
) -> Any:
    """The value that all of a subject's non-blank `rows` must share."""
    given = rows[~_is_blank(column[rows])]
    if not len(given):
        raise ValueError(
            f"`{name}` is blank for the subject of {name_row(study.index, rows[0])}. "
            "Give it in one of that subject's rows."
        )
    first, *others = column[given].tolist()
    for row, other in zip(given[1:], others, strict=True):
        if other != first:
            raise ValueError(
                f"`{name}` must be constant for each subject, but is {first!r} in "
                f"{name_row(study.index, given[0])} and {other!r} in "
                f"{name_row(study.index, row)}. Correct it; or if those rows are "
                "separate experiments, add it to `by`. For a covariate that changes in "
                "time, put its times and values in an `Experiment`'s constants."
            )
    return first


def _subjects(study: _Study, by: Any, needed: np.ndarray) -> dict[Any, np.ndarray]:
    """Each subject's row indices, sorted by name. `needed` rows must name a subject."""
    if by is None:
        return {None: np.arange(len(needed))}
    columns = [study.categories(name, "by") for name in _as_dict(by).values()]
    blank = np.any([_is_blank(column) for column in columns], axis=0)
    study.refuse(
        blank & needed,
        f"`{by}` is blank in {{row}}. Name the subject in each row, or drop that row.",
    )
    rows: dict[str, list[int]] = {}
    for row in np.flatnonzero(~blank).tolist():
        name = ", ".join(_as_name(column[row]) for column in columns)
        rows.setdefault(name, []).append(row)
    return {name: np.array(rows[name]) for name in sorted(rows, key=_natural_order)}


def _as_name(cell: Any) -> str:
    # pandas stores a column of integers as floats if it has a blank.
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _natural_order(name: str) -> tuple:
    """A sort key that compares numbers by value, so that "2" precedes "10"."""
    parts = re.split(r"(\d+(?:\.\d+)?)", name)
    return [float(x) if k % 2 else x for k, x in enumerate(parts)], name
