"""Measurements as people have them, checked and turned into one table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..._model.labels import match, names_in
from ..._model.tables import Labels, Sheet, read_sheet, tidy
from .cells import name_row, read_measurements, read_numbers
from .dates import Clock, read_clock, read_moments

_NO_COINCIDENCE = 4
"""A column that equals so many distinct times is the time."""


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """One row for each measurement, in the order given.

    This is no pytree, so that the data stay concrete under `jit`: which values are
    missing decides the shape of the loss.
    """

    ts: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, columns), NaN where missing
    censored: np.ndarray  # (rows, columns), where the value is a limit
    row_shape: tuple[int, ...]  # of one row, as the user gave it
    names: tuple[str, ...] | None  # of the columns, if the user gave any
    index: Labels | None  # of the rows that were given, if they had one
    kept: np.ndarray  # (rows given,), false for the empty ones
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
        """One number, one for each output, or one for each value, shaped like those."""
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
        """An array with this table's rows, or a dict with its columns."""
        if (sheet := read_sheet(given)) is not None:
            of_outputs = names_in(sheet.index) and set(sheet.index or ()).isdisjoint(
                self.index or ()
            )
            if sheet.is_series and (of_outputs or self.row_shape):
                values = sheet.columns[0]
                if not (of_outputs and self.names):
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
        given = {tidy(name): value for name, value in given.items()}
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
        """It may have more, as a whole study has beside one subject."""
        if sheet.index is None or self.index is None or sheet.index == self.index:
            return slice(None)
        own = set(self.index)
        rows = np.flatnonzero([label in own for label in sheet.index])
        have = [sheet.index[row] for row in rows]
        return rows[match(have, self.index, f"`{what}`", "`observed`")]


def read_table(
    ts: Any, observed: Any, t0: Any, time_unit: Any, detection_limit: Any, ends: bool
) -> Table:
    timing = read_sheet(ts)
    moments = as_list_of_times(read_moments(ts, "ts", timing and timing.index, ends))
    clock = read_clock(moments, t0, time_unit)
    times = clock.count(moments, "ts")
    values, censored, names, index = _read_columns(observed, timing, times)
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
        times[kept], values[kept], censored[kept], row_shape, names, index, kept, clock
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
    """`state` has the names of components, which may well rise as the time does."""
    timing = read_sheet(ts)
    distinct = len(np.unique(table.ts)) >= _NO_COINCIDENCE
    for label, column in zip(table.labels, table.values.T, strict=True):
        named = timing is not None and label in timing.names
        if len(table.labels) > 1 and label not in state and (named or distinct):
            if np.array_equal(column, table.ts):
                raise ValueError(
                    f"The column {label!r} of `observed` is the time. Leave it out: "
                    "`observed` holds only what was measured."
                )


def _with_limits(table: Table, detection_limit: Any) -> Table:
    values, censored = table.values, table.censored
    if detection_limit is not None:
        limits = table.for_each_value(detection_limit, "detection_limit")
        below = np.where(censored, np.isnan(values), values < limits)
        values, censored = np.where(below, limits, values), censored | below
    if (unsaid := censored & np.isnan(values)).any():
        raise ValueError(
            f"`observed` is below a limit in {table.locate(unsaid)}, but does not say "
            'which. Pass `detection_limit`, or write it as in "<0.1".'
        )
    return dataclasses.replace(table, values=values, censored=censored)


def _read_columns(observed: Any, timing: Sheet | None, times: np.ndarray) -> tuple:
    """The values, which of them are limits, their names and their rows' index."""
    index = timing and timing.index
    if (sheet := read_sheet(observed)) is not None:
        keys = sheet.names
        parts = [Sheet([column], (), sheet.index, True) for column in sheet.columns]
    elif isinstance(observed, Mapping):
        keys, parts = tuple(map(tidy, observed)), list(observed.values())
    else:
        return *read_measurements(observed, "observed", index), None, index
    if len(set(keys)) < len(keys) or not keys:
        raise ValueError(f"`observed` needs columns of distinct names, not {keys}.")

    is_series = sheet is not None and sheet.is_series
    names = ["observed" if is_series else f"observed[{key!r}]" for key in keys]
    indexes = [(own := read_sheet(part)) and own.index for part in parts]
    index = index or _common_index(indexes, names, times)
    columns = []
    for part, own, name in zip(parts, indexes, names, strict=True):
        column = np.array(read_measurements(part, name, own or index))
        if own and index:
            column = column[:, match(own, index, f"`{name}`", "`ts`")]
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
    """For times that have none. Only the times themselves can settle a conflict."""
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
