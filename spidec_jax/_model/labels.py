"""Arrays with labelled axes. Two labelled axes are matched by label, not position."""

import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .tables import Labels, is_table, read_sheet, strip_label

Axes = tuple[Labels | None, ...]


class Labelled(eqx.Module):
    """An array with labels along some of its axes."""

    values: Any
    axes: Axes = eqx.field(static=True)
    """The labels of each of the last `len(axes)` axes, or None for an unlabelled
    one."""

    def named(self) -> Any:
        """Keep only string labels, since each new set of labels forces a compile."""
        axes = tuple(names_in(labels) for labels in self.axes)
        return Labelled(self.values, axes) if any(axes) else self.values

    def without(self, axis: int) -> "Labelled":
        """Drop the entry in `axes` for an axis that `vmap` will remove."""
        axes = list(self.axes)
        del axes[axis]
        return Labelled(self.values, tuple(axes))

    def arranged(self, like: Axes, what: str, partial: bool = False) -> Any:
        """The values, reordered to the labels `like`.

        If `partial`, a label that only `like` has gets the value zero.
        """
        values = self.values
        for axis in range(-min(len(like), len(self.axes)), 0):
            have, want = self.axes[axis], like[axis]
            if have and want and have != want:
                order = match(have, want, what, "y", partial)
                values = values.take(np.maximum(order, 0), axis)
                if order.min() < 0:
                    shape = [1] * values.ndim
                    shape[axis] = -1
                    values = values * (order >= 0).reshape(shape)
        return values


def is_labelled(x: Any) -> bool:
    return isinstance(x, Labelled)


def names_in(labels: Sequence[Any] | None) -> Labels | None:
    """The labels, stripped of whitespace, if all are strings; otherwise None."""
    if labels and all(isinstance(label, str) for label in labels):
        return tuple(map(strip_label, labels))
    return None


def _read_labelled(x: Any, what: str) -> Labelled:
    """A table of numbers, with all its labels."""
    if (sheet := read_sheet(x)) is None:
        values = np.asarray(x)
        return Labelled(values, (None,) * values.ndim)
    columns = [
        as_numbers(
            column, what if sheet.is_series else f"{what}[{name!r}]", sheet.index
        )
        for column, name in zip(sheet.columns, sheet.names, strict=True)
    ]
    if sheet.is_series:
        return Labelled(columns[0], (sheet.index,))
    return Labelled(np.stack(columns, axis=1), (sheet.index, sheet.names))


def as_named(x: Any, what: str) -> Any:
    """Convert a table to an array with its string labels; return other input as is."""
    return _read_labelled(x, what).named() if is_table(x) else x


def as_numbers(cells: np.ndarray, what: str, index: Labels | None = None) -> np.ndarray:
    """Convert an object array to numbers, or raise an error that names the bad cell."""
    if cells.dtype != object:
        return cells
    for place in np.ndindex(cells.shape):
        if not isinstance(cells[place], numbers.Number | np.bool_):
            row = f" in row {index[place[0]] if index else place[0]!r}" if place else ""
            cell = "missing" if cells[place] is None else reprlib.repr(cells[place])
            raise ValueError(
                f"{what} must hold real numbers, but is {cell}{row}. Give a number "
                "there; count dates and durations in the model's unit of time."
            )
    return np.array(cells.tolist())


def match(
    have: Sequence[Any],
    want: Sequence[Any],
    what: str,
    other: str,
    partial: bool = False,
) -> np.ndarray:
    """The index in `have` of each label in `want`; -1 if absent and `partial`.

    `what` and `other` describe `have` and `want` in the error message.
    """
    if tuple(have) == tuple(want):
        return np.arange(len(have))
    places = {strip_label(label): place for place, label in enumerate(have)}
    wanted = dict.fromkeys(map(strip_label, want))
    extra = [label for label in places if label not in wanted]
    absent = [label for label in wanted if label not in places and not partial]
    if len(places) < len(have) or len(wanted) < len(want):
        fault = "they differ, and one label occurs twice"
    elif extra:
        fault = f"{other} has no {extra[0]!r}"
    elif absent:
        fault = f"{absent[0]!r} is in {other} only"
    else:
        return np.array([places.get(label, -1) for label in wanted])
    raise ValueError(
        f"The labels of {what}, {reprlib.repr(list(have))}, must match those of "
        f"{other}, {reprlib.repr(list(want))}, but {fault}. Correct them; or to pair "
        "by position, drop them with .to_numpy()."
    )


def in_one_order(tables: Sequence[tuple[Any, int | None, str]]) -> list[Any]:
    """Reorder each `(table, axis, name)` along `axis` to match the first labelled one.

    That axis loses its labels. Inputs that are not tables are returned unchanged.
    """
    results, first = [], None
    for x, axis, what in tables:
        if axis is None or not is_table(x):
            results.append(x)
            continue
        table = _read_labelled(x, what)
        if not -len(table.axes) <= axis < len(table.axes):
            results.append(table.values)  # The caller reports the invalid axis.
            continue
        if (labels := table.axes[axis]) is not None:
            first = first or (labels, what)
            order = match(labels, first[0], what, first[1])
            table = Labelled(table.values.take(order, axis), table.axes)
        results.append(table.without(axis).named())
    return results
