"""The one place that reads the columns and the labels of pandas, Polars or Arrow."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

Labels = tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Sheet:
    """A data frame, or a series as its one column."""

    columns: list[np.ndarray]
    """Numbers, with NaN where missing; or else Python objects, with None."""
    names: Labels
    index: Labels | None
    is_series: bool


def is_table(x: Any) -> bool:
    converts = hasattr(x, "to_numpy") or hasattr(x, "column_names")
    # A lone date of pandas converts too.
    return (converts and hasattr(x, "__len__")) or type(x) is Sheet


def is_missing(x: Any) -> bool:
    """The marks of pandas and of masked arrays, which are not floats."""
    return type(x).__name__ in ("NAType", "NaTType", "MaskedConstant")


def read_sheet(x: Any) -> Sheet | None:
    """None for what is neither a data frame nor a series."""
    if isinstance(x, Sheet):
        return x
    if not (is_table(x) or hasattr(x, "collect")):
        return None
    table: Any = nw.from_native(x, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame | nw.Series):
        return None
    index = nw.maybe_get_index(table)
    index = None if index is None else tuple(index.tolist())
    if isinstance(table, nw.Series):
        return Sheet([_cells(table)], (tidy(table.name),), index, True)
    columns = [_cells(column) for column in table.iter_columns()]
    return Sheet(columns, tuple(map(tidy, table.columns)), index, False)


def tidy(label: Any) -> Any:
    """Without the spaces that typing, and the byte-order mark that saving, leave."""
    return label.strip().lstrip("\ufeff") if isinstance(label, str) else label


def _cells(column: Any) -> np.ndarray:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        if (values := column.to_numpy()).dtype != object:
            return values
    cells = np.fromiter(column.to_list(), object, len(column))
    cells[column.is_null().to_numpy()] = None
    return cells
