"""Reading table cells as numbers, with missing values and censored ones ("<0.1")."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._model.tables import is_missing, read_sheet, strip_label

_MISSING_MARKS = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none"}
_CENSORED_MARK = re.compile(r"(<\s*|b)(ll?o[qd]|lo[qd]|lq|ql|dl)")
"""Marks such as BLQ, BQL or <LOD: below a limit whose value is not given."""


def as_cells(values: Any, name: str) -> np.ndarray:
    """An array of floats, or else of objects with None for each blank."""
    if (sheet := read_sheet(values)) is not None:
        columns = [as_cells(column, name) for column in sheet.columns]
        return columns[0] if sheet.is_series else np.stack(columns, axis=1)
    if np.ma.isMaskedArray(values):
        return blanked(as_cells(values.data, name), np.ma.getmaskarray(values))
    try:
        cells = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"`{name}` must be concrete: make it outside `jit`, `vmap` and `grad`."
        ) from None
    except ValueError as error:
        raise ValueError(f"`{name}` must be an array of numbers: {error}.") from None
    if cells.dtype.kind in "mM":
        return cells.astype(f"{cells.dtype.kind}8[us]").astype(object)
    if cells.dtype.kind not in "OUS":
        return cells.astype(float)
    return np.fromiter(map(_clean_cell, cells.flat), object).reshape(cells.shape)


def read_numbers(values: Any, name: str, rows: Sequence | None = None) -> np.ndarray:
    """A float64 copy, with NaN for each kind of missing value."""
    return _to_floats(as_cells(values, name), name, rows, False)[0]


def read_measurements(
    values: Any, name: str, rows: Sequence | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and a mask of the censored ones.

    A censored value holds its limit, or NaN if the cell gives none, as in "BLQ".
    """
    return _to_floats(as_cells(values, name), name, rows, True)


def blanked(cells: np.ndarray, where: np.ndarray) -> np.ndarray:
    """`cells` as objects, with None at `where`."""
    return np.where(where, np.array(None), cells)


def name_row(rows: Sequence | None, place: Any) -> str:
    """The words "row ..." for a message, with the label in `rows` if there is one."""
    return f"row {int(place) if rows is None else rows[place]!r}"


def _clean_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = strip_label(str(cell))
        return None if cell.lower() in _MISSING_MARKS else cell
    return None if is_missing(cell) or cell != cell else cell


def _to_floats(
    cells: np.ndarray, name: str, rows: Sequence | None, allow_censored: bool
) -> tuple[np.ndarray, np.ndarray]:
    below = np.zeros(cells.shape, bool)
    if cells.dtype != object:
        return cells, below
    numbers = np.full(cells.shape, np.nan)
    for place in np.ndindex(cells.shape):
        if (cell := cells[place]) is None:
            continue
        if isinstance(cell, str):
            cell = cell.replace("\N{MINUS SIGN}", "-")
            if allow_censored and _CENSORED_MARK.fullmatch(cell.lower()):
                cell = "<nan"
            if allow_censored and cell.startswith("<"):
                below[place], cell = True, cell[1:]
        try:
            if isinstance(cell, np.timedelta64 | np.datetime64):
                raise TypeError  # `float` accepts some, and drops their unit.
            numbers[place] = float(cell)
        except (TypeError, ValueError):
            where = f" in {name_row(rows, place[0])}" if place else ""
            raise ValueError(
                f"`{name}` must be an array of numbers, but is {cells[place]!r}"
                f"{where}. {_advice(cell, allow_censored)}"
            ) from None
    return numbers, below


def _advice(cell: Any, allow_censored: bool) -> str:
    if isinstance(cell, str) and re.fullmatch(r"[-+\s]*\d[\d\s.]*,[\d,.]+", cell):
        return (
            "Say what the comma means when reading the file: `decimal` or `thousands`."
        )
    if allow_censored:
        return 'Write NaN for a missing value, and "<0.1" for one below a limit.'
    return "Write a number there."
