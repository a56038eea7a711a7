"""Reading the columns and labels of pandas, Polars and Arrow tables, by Narwhals."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

Labels = tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Sheet:
    """The columns and labels of a data frame, or of a series as a single column."""

    columns: list[np.ndarray]
    """Numeric columns have NaN where missing. Others hold objects, with None."""
    names: Labels
    index: Labels | None
    is_series: bool


def is_table(x: Any) -> bool:
    converts = hasattr(x, "to_numpy") or hasattr(x, "column_names")
    # A pandas Timestamp has `to_numpy` too, but no length.
    return (converts and hasattr(x, "__len__")) or type(x) is Sheet


def is_missing(x: Any) -> bool:
    """Whether `x` is `pd.NA`, `pd.NaT` or `np.ma.masked`, none of which is a float."""
    return type(x).__name__ in ("NAType", "NaTType", "MaskedConstant")


def read_sheet(x: Any) -> Sheet | None:
    """Read a data frame or a series; return None for anything else."""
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
        return Sheet(
            columns=[_cells(table)],
            names=(strip_label(table.name),),
            index=index,
            is_series=True,
        )
    columns = [_cells(column) for column in table.iter_columns()]
    names = tuple(map(strip_label, table.columns))
    return Sheet(columns=columns, names=names, index=index, is_series=False)


def strip_label(label: Any) -> Any:
    """Strip a string label of surrounding whitespace and of a byte-order mark."""
    return label.strip().lstrip("\ufeff") if isinstance(label, str) else label


def _cells(column: Any) -> np.ndarray:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        if (values := column.to_numpy()).dtype != object:
            return values
    cells = np.fromiter(column.to_list(), object, len(column))
    cells[column.is_null().to_numpy()] = None
    return cells
