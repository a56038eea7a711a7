"""A study's table: its columns by name, its standard columns, and its subjects."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._model.tables import Labels, Sheet, read_sheet, strip_label
from .cells import as_cells, name_row, read_numbers
from .dates import read_moments

_ALIASES = {"YTYPE": "DVID", "TINF": "DUR"} | {f"DAT{k}": "DATE" for k in (1, 2, 3)}
"""Other names for standard columns, of Monolix and of NONMEM."""


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The whole table. A method's `keyword` is the argument that named the column."""

    columns: dict[Any, np.ndarray]
    index: Labels
    claimed: frozenset = frozenset()
    """The columns to which an argument gives a meaning other than the standard one."""
    ordered: bool = False
    """Whether it is NONMEM's, in which rows at one time take effect in their order."""

    def has(self, name: Any) -> bool:
        return isinstance(name, str | int) and strip_label(name) in self.columns

    def column(self, name: Any, keyword: str) -> np.ndarray:
        if not self.has(name):
            raise ValueError(
                f"`{keyword}` names the column {name!r}, but the table has "
                f"{list(self.columns)}. Correct the name, or how the file is read."
            )
        return as_cells(self.columns[strip_label(name)], name)

    def numbers(self, name: Any, keyword: str) -> np.ndarray:
        return read_numbers(self.column(name, keyword), name, self.index)

    def moments(self, name: Any, keyword: str, ends: bool = False) -> np.ndarray:
        return read_moments(self.column(name, keyword), name, self.index, ends)

    def categories(self, name: Any, keyword: str) -> np.ndarray:
        """A column of labels, with None for blanks and no conversion to float.

        The text "None" may name a treatment, and a long ID must keep all its digits.
        """
        blank = is_blank(self.column(name, keyword))
        cells = self.columns[strip_label(name)].tolist()
        return np.fromiter(
            (
                (strip_label(x) or None) if isinstance(x, str) else None if gone else x
                for x, gone in zip(cells, blank, strict=True)
            ),
            object,
        )

    def standard(self, item: str) -> Any:
        """The name that NONMEM's column `item` has here, or None if there is none."""
        words = {x: str(x).upper().lstrip("#") for x in self.columns}
        names = [
            name
            for name, word in words.items()
            if _ALIASES.get(word, word) == item and name not in self.claimed
        ]
        if len(names) > 1:
            raise ValueError(f"The columns {names} both mean {item}. Drop one.")
        return next(iter(names), None)

    def codes(self, item: str, blank: float = 0.0) -> np.ndarray:
        """The numbers of a standard column, with `blank` where there is none."""
        if (name := self.standard(item)) is None:
            return np.full(len(self.index), blank)
        numbers = self.numbers(name, item)
        return np.where(np.isnan(numbers), blank, numbers)

    def keys(self, item: str) -> np.ndarray:
        """A standard column of numbers or names. A blank is 0, as in NONMEM."""
        if (name := self.standard(item)) is None:
            return np.zeros(len(self.index), object)
        return np.fromiter(map(_as_key, self.column(name, item).tolist()), object)

    def without(self, rows: np.ndarray) -> "Study":
        """The table less the rows of a mask. The others keep their labels."""
        return dataclasses.replace(
            self,
            columns={name: x[~rows] for name, x in self.columns.items()},
            index=tuple(self.index[row] for row in np.flatnonzero(~rows)),
        )

    def refuse(self, rows: Any, message: str) -> None:
        """Raise `message` if the mask has a true row, whose name replaces "{row}"."""
        for row in np.flatnonzero(rows):
            raise ValueError(message.replace("{row}", name_row(self.index, row)))

    def refuse_code(self, rows: np.ndarray, item: str, reason: str) -> None:
        """Raise if the mask has a true row, with its cell in the column `item`."""
        for row in np.flatnonzero(rows):
            rename = " If that column means something else, rename it."
            rename *= self.standard(item) is not None
            raise ValueError(f"{self.describe(row, item)}. {reason}{rename}")

    def describe(self, row: Any, item: str) -> str:
        """Words such as "`CMT` is 3 in row 5"."""
        if (name := self.standard(item)) is None:
            return f"There is no column {item} for {name_row(self.index, row)}"
        cell = as_cells(self.columns[name][row : row + 1], name).tolist()[0]
        shown = "blank" if cell is None or cell != cell else repr(_as_key(cell))
        return f"`{name}` is {shown} in {name_row(self.index, row)}"

    def subjects(self, by: Any, needed: np.ndarray) -> dict[Any, np.ndarray]:
        """Each subject's rows, sorted by name. `needed` rows must name a subject."""
        if by is None:
            return {None: np.arange(len(needed))}
        columns = [self.categories(name, "by") for name in as_dict(by).values()]
        blank = np.any([is_blank(column) for column in columns], axis=0)
        self.refuse(
            blank & needed,
            f"`{by}` is blank in {{row}}. Name the subject in each row, or drop that "
            "row.",
        )
        rows: dict[str, list[int]] = {}
        for row in np.flatnonzero(~blank).tolist():
            name = ", ".join(_as_name(column[row]) for column in columns)
            rows.setdefault(name, []).append(row)
        return {name: np.array(rows[name]) for name in in_natural_order(rows)}


def read_study(table: Any) -> Study:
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
    return Study(dict(zip(sheet.names, sheet.columns, strict=True)), index)


def is_blank(cells: np.ndarray) -> np.ndarray:
    return np.equal(cells, None) if cells.dtype == object else np.isnan(cells)  # pyright: ignore


def is_many(names: Any) -> bool:
    return not isinstance(names, str | int)


def as_dict(names: Any) -> dict[Any, Any]:
    """One column, a list or a dict of them, as a dict from names to columns."""
    if isinstance(names, Mapping):
        return {strip_label(key): name for key, name in names.items()}
    return {strip_label(name): name for name in (names if is_many(names) else [names])}


def in_natural_order(names: Iterable[Any]) -> list[Any]:
    """Sorted with the numbers in them compared by value, so that "2" precedes "10"."""

    def key(name: Any) -> tuple:
        parts = re.split(r"(\d+(?:\.\d+)?)", str(name))
        return [float(x) if k % 2 else x for k, x in enumerate(parts)], str(name)

    return sorted(names, key=key)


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


def _as_name(cell: Any) -> str:
    # pandas stores a column of integers as floats if it has a blank.
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _as_key(cell: Any) -> Any:
    """The same key for 2, 2.0 and "2"."""
    try:
        number = float(0 if cell is None or cell != cell else cell)
    except (TypeError, ValueError):
        return cell
    return int(number) if number.is_integer() else number
