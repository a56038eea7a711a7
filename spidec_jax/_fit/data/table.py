"""Reading and checking one experiment's times and measurements, as a `Table`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..._model.labels import match, names_in
from ..._model.tables import Labels, Sheet, read_sheet, strip_label
from .cells import name_row, read_measurements, read_numbers
from .dates import Clock, read_clock, read_moments

_MIN_TIMES_TO_COMPARE = 4
"""With this many distinct times, a column equal to `ts` is taken to be the time."""


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """An experiment's times and measured values, in the order given.

    This is not a pytree, so that the data stay concrete under `jit`: which values are
    missing decides the shape of the loss.
    """

    ts: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, columns), NaN where missing
    censored: np.ndarray  # (rows, columns), true where the value is a detection limit
    row_shape: tuple[int, ...]  # of one row, as the user gave it
    names: tuple[str, ...] | None  # of the columns, if the user gave any
    index: Labels | None  # of the rows that were given, if they had one
    kept: np.ndarray  # (rows given,), false for rows with no time and no value
    clock: Clock

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def labels(self) -> tuple[str, ...]:
        columns = range(self.values.shape[1])
        return self.names or tuple(f"output {column}" for column in columns)

    def locate(self, cells: np.ndarray) -> str:
        """Name the first true cell of a mask shaped like `values`."""
        row, column = np.argwhere(cells)[0].tolist()
        place = name_row(self.index, np.flatnonzero(self.kept)[row])
        place = f"{place} ({self.clock.name(float(self.ts[row]))})"
        if self.names:
            return f"{place}, column {self.names[column]!r}"
        return f"{place}, column {column}" if self.row_shape else place

    def for_each_value(self, given: Any, what: str) -> Any:
        """Broadcast a scalar, or a number for each output or value, like `values`."""
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(given))
        xp: Any = jnp if traced else np
        shape = len(self.kept), *self.row_shape
        given = self._by_label(given, what)
        try:
            if isinstance(given, dict):
                columns = [
                    xp.broadcast_to(xp.asarray(x), shape[:1]) for x in given.values()
                ]
                given = xp.stack(columns, axis=1).reshape(shape)
            numbers = xp.asarray(given, float) if traced else read_numbers(given, what)
            return xp.broadcast_to(numbers, shape).reshape(shape[0], -1)[self.kept]
        except (TypeError, ValueError):
            raise ValueError(
                f"`{what}` must be a number, one number for each output, or an array "
                f"shaped like `observed`, {shape}."
            ) from None

    def _by_label(self, given: Any, what: str) -> Any:
        """Align labelled input with this table, as an array or a dict by column."""
        if (sheet := read_sheet(given)) is not None:
            by_output = names_in(sheet.index) and set(sheet.index or ()).isdisjoint(
                self.index or ()
            )
            if sheet.is_series and (by_output or self.row_shape):
                values = sheet.columns[0]
                if not (by_output and self.names):
                    return values
                given = dict(zip(sheet.index or (), values, strict=True))
            else:
                columns = [
                    column[self._rows_in(sheet, what)] for column in sheet.columns
                ]
                if sheet.is_series:
                    return columns[0]
                if not (self.names and names_in(sheet.names)):
                    return np.stack(columns, axis=1)
                given = dict(zip(sheet.names, columns, strict=True))
        if not isinstance(given, Mapping):
            return given
        given = {strip_label(name): value for name, value in given.items()}
        for name in (name for name in self.labels if name not in given):
            raise ValueError(
                f"`{what}` has the names {list(given)}, but none for the column "
                f"{name!r} of `observed`. Give one for each column."
            )
        parts = {name: given[name] for name in self.labels}
        return {
            name: x
            if (sheet := read_sheet(x)) is None
            else sheet.columns[0][self._rows_in(sheet, what)]
            for name, x in parts.items()
        }

    def _rows_in(self, sheet: Sheet, what: str) -> Any:
        """The index that selects this table's rows from `sheet`, in order.

        `sheet` may have more rows, for example those of the other subjects.
        """
        if sheet.index is None or self.index is None or sheet.index == self.index:
            return slice(None)
        labels = set(self.index)
        rows = np.flatnonzero([label in labels for label in sheet.index])
        have = [sheet.index[row] for row in rows]
        return rows[match(have, self.index, f"`{what}`", "`observed`")]


def read_table(
    ts: Any, observed: Any, t0: Any, time_unit: Any, detection_limit: Any, ends: bool
) -> Table:
    """The checked table. With `ends`, a period in `ts` stands for its end."""
    ts_sheet = read_sheet(ts)
    moments = as_list_of_times(
        read_moments(ts, "ts", ts_sheet and ts_sheet.index, ends)
    )
    clock = read_clock(moments, t0, time_unit)
    times = clock.count(moments, "ts")
    values, censored, names, index = _read_columns(observed, ts_sheet, times)
    if values.ndim == 0 or len(values) != len(times):
        transposed = values.ndim == 2 and values.shape[1] == len(times)
        raise ValueError(
            f"`observed` needs one row for each of the {len(times)} times, but has "
            f"shape {values.shape}."
            + (" Transpose it: time is the first axis." if transposed else "")
        )
    row_shape = values.shape[1:]
    values, censored = (x.reshape(len(times), -1) for x in (values, censored))
    kept = ~np.isnan(times) | (censored | ~np.isnan(values)).any(axis=1)
    require_finite(np.where(kept, times, 0), index)
    table = Table(
        ts=times[kept],
        values=values[kept],
        censored=censored[kept],
        row_shape=row_shape,
        names=names,
        index=index,
        kept=kept,
        clock=clock,
    )
    table = _with_limits(table, detection_limit)
    if np.isinf(table.values).any():
        raise ValueError(
            f"`observed` is infinite in {table.locate(np.isinf(table.values))}. "
            "Write NaN for a missing value."
        )
    if not table.present.any():
        raise ValueError("`observed` holds no measurement: every value is missing.")
    table.ts.flags.writeable = table.values.flags.writeable = False
    return table


def as_list_of_times(times: np.ndarray) -> np.ndarray:
    """`times` as a non-empty 1-D array. A single column is accepted too."""
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"`ts` must be a list of times, but has shape {times.shape}.")
    return times


def require_finite(times: np.ndarray, index: Labels | None = None) -> None:
    for row in np.flatnonzero(~np.isfinite(times)):
        raise ValueError(
            f"`ts` is {times[row]} in {name_row(index, row)}. Give its time, or drop "
            "that row."
        )


def refuse_time_as_output(table: Table, ts: Any, state: Labels) -> None:
    """Raise if one of several columns of `observed` is the time.

    Columns named in `state` are exempt, because a component may equal t.
    """
    ts_sheet = read_sheet(ts)
    distinct = len(np.unique(table.ts)) >= _MIN_TIMES_TO_COMPARE
    for label, column in zip(table.labels, table.values.T, strict=True):
        named = ts_sheet is not None and label in ts_sheet.names
        if len(table.labels) > 1 and label not in state and (named or distinct):
            if np.array_equal(column, table.ts):
                raise ValueError(
                    f"The column {label!r} of `observed` is the time. Leave it out: "
                    "`observed` holds only what was measured."
                )


def _with_limits(table: Table, detection_limit: Any) -> Table:
    """Censor values below `detection_limit`, and set "BLQ" cells to that limit."""
    values, censored = table.values, table.censored
    if detection_limit is not None:
        limits = table.for_each_value(detection_limit, "detection_limit")
        below = np.where(censored, np.isnan(values), values < limits)
        values, censored = np.where(below, limits, values), censored | below
    if (unset := censored & np.isnan(values)).any():
        raise ValueError(
            f"`observed` is below a limit in {table.locate(unset)}, but does not say "
            'which. Pass `detection_limit`, or write it as in "<0.1".'
        )
    return dataclasses.replace(table, values=values, censored=censored)


def _read_columns(observed: Any, ts_sheet: Sheet | None, times: np.ndarray) -> tuple:
    """The values, the censoring mask, the column names and the row index."""
    index = ts_sheet and ts_sheet.index
    if (sheet := read_sheet(observed)) is not None:
        keys = sheet.names
        parts = [
            Sheet([column], (), sheet.index, is_series=True) for column in sheet.columns
        ]
    elif isinstance(observed, Mapping):
        keys, parts = tuple(map(strip_label, observed)), list(observed.values())
    else:
        return *read_measurements(observed, "observed", index), None, index
    if len(set(keys)) < len(keys) or not keys:
        raise ValueError(f"`observed` needs columns of distinct names, not {keys}.")

    is_series = sheet is not None and sheet.is_series
    names = ["observed" if is_series else f"observed[{key!r}]" for key in keys]
    indexes = [(part_index := read_sheet(part)) and part_index.index for part in parts]
    index = index or _common_index(indexes, names, times)
    columns = []
    for part, part_index, name in zip(parts, indexes, names, strict=True):
        column = np.array(read_measurements(part, name, part_index or index))
        if part_index and index:
            column = column[:, match(part_index, index, f"`{name}`", "`ts`")]
        columns.append(column)
    shapes = {key: x.shape[1:] for key, x in zip(keys, columns, strict=True)}
    if len(set(shapes.values())) != 1 or columns[0].ndim != 2:
        raise ValueError(
            "The columns of `observed` must be 1-D and of one length, but have shapes "
            f"{shapes}. Write NaN for a missing value."
        )
    values, censored = columns[0] if is_series else np.stack(columns, axis=-1)
    return values, censored != 0, names_in(keys) if all(keys) else None, index


def _common_index(
    indexes: list[Labels | None], names: list[str], times: np.ndarray
) -> Labels | None:
    """The row index to use when `ts` has none.

    The columns' indexes must be equal, or each must hold exactly the `times`.
    """
    given = {x: name for x, name in zip(indexes, names, strict=True) if x is not None}
    if len(given) <= 1:
        return next(iter(given), None)
    if all(set(index) == set(times.tolist()) for index in given):
        return tuple(times.tolist())
    first, second, *_ = given.values()
    raise ValueError(
        f"`{first}` and `{second}` have different indexes, so their rows cannot be "
        "paired with `ts`. Align them, as with `table = pandas.DataFrame(observed)`, "
        "and take the times from that table."
    )
