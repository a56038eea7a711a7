"""A batch's save times, jumps and doses: shared, or with a first axis of members."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.layout import Layout, as_array
from .._model.status import MESSAGES, Status
from .._model.tables import is_table
from .doses import (
    Doses,
    as_amounts,
    as_durations,
    checked_durations,
    entries_of,
    is_list_of_states,
)
from .members import ONE_START
from .options import are_sorted, as_save_times, as_times, is_known, rank

_TIMES, _AMOUNTS = "The times in doses", "The amounts in doses"


class Timing(NamedTuple):
    """The save times, jump times and doses of a batch, or their batch axes."""

    ts: Any
    jump_ts: Any
    doses: Any

    def longest_span(self) -> Any:
        """Save times with the longest span of any member, for validating options."""
        if self.ts.ndim == 1:
            return self.ts
        return [
            0,
            np.ptp(np.asarray(self.ts), axis=1).max() if is_known(self.ts) else 0,
        ]


def as_timing(
    ts: Any, jump_ts: Any, doses: Any, layout: Layout, fixed: bool
) -> tuple[Timing, Timing]:
    """Validate `ts`, `jump_ts` and `doses`; return them and each leaf's batch axis."""
    ts = _member_save_times(ts, fixed) if rank(ts) > 1 else as_save_times(ts)
    if jump_ts is not None:
        jump_ts = _event_times(jump_ts, "jump_ts")
    doses, dose_axes = (None, None) if doses is None else _doses(doses, layout)
    return Timing(ts, jump_ts, doses), Timing(_axis(ts), _axis(jump_ts), dose_axes)


def _axis(times: Any) -> int | None:
    return 0 if times is not None and times.ndim == 2 else None


def _member_save_times(ts: Any, fixed: bool) -> Any:
    if fixed:
        raise ValueError(
            "With dt, the steps are laid out when compiling, so all members must share "
            "ts. For each member's own ts, leave dt out; max_dt limits adaptive steps."
        )
    if (counts := _ragged_lengths(ts)) and 0 in counts:
        raise ValueError(f"The ts of member {counts.index(0)} lists no start.")
    ts = _table(ts, "ts", None)
    if ts.shape[1] in (0, 1):  # Most likely one list of times, written as a column.
        raise ValueError(
            f"ts has shape {ts.shape}, but each member's row must list the start and "
            "the times to save. For times that all members share, pass a 1-D list."
        )
    if is_known(ts):
        for member in np.flatnonzero(~are_sorted(np.asarray(ts, float))):
            raise ValueError(f"Member {member}: {MESSAGES[Status.BAD_TIMES]}")
    return ts


def _event_times(times: Any, name: str) -> Any:
    """Shared or per-member times. Short rows are padded with inf, never reached."""
    return _table(times, name, np.inf) if rank(times) > 1 else as_times(times, name)


def _table(rows: Any, name: str, fill: float | None) -> Any:
    if _ragged_lengths(rows):
        return _padded([as_times(row, f"{name} of a member") for row in rows], fill)
    table = as_array(rows)
    if table.ndim != 2 or table.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a list of numbers, or one such list for each member, but "
            f"has shape {table.shape} and dtype {table.dtype}."
        )
    return table.astype(float) if isinstance(table, np.ndarray) else table


def _ragged_lengths(rows: Any) -> list[int] | None:
    """The lengths of a list of rows, if they differ."""
    if not isinstance(rows, list | tuple) or not all(map(rank, rows)):
        return None
    counts = list(map(len, rows))
    return counts if len(set(counts)) > 1 else None


def _padded(rows: list, fill: float | None) -> Any:
    """Stack `rows`, padding short ones with `fill`, or if None their last entry."""
    xp = jnp if any(isinstance(row, jax.Array) for row in rows) else np
    counts = np.array([len(row) for row in rows])[:, None]
    joined = xp.concatenate([xp.asarray(row, float) for row in rows])
    columns, ends = np.arange(counts.max()), np.cumsum(counts, axis=0)
    table = joined[np.minimum(ends - counts + columns, ends - 1)]
    present = (columns < counts).reshape(table.shape[:2] + (1,) * (table.ndim - 2))
    return table if fill is None else xp.where(present, table, fill)


def _doses(doses: Any, layout: Layout) -> tuple[Doses | None, Doses | None]:
    """Validate a batch's doses; return them and each leaf's batch axis."""
    times, amounts, durations = entries_of(doses)
    counts, times = _ragged_lengths(times), _event_times(times, _TIMES)
    count = times.shape[-1]
    if counts:
        amounts = _listed_amounts(amounts, counts, layout)
        durations = _ragged_durations(durations, counts)
    else:
        durations = _durations(durations, count)
        if count == 0:
            return None, None
        amounts = _amounts(amounts, count, layout)
    parts = layout.parts(amounts, _AMOUNTS)
    axes = [
        _amounts_axis(part.shape, count, shape)
        for part, shape in zip(parts, layout.shapes, strict=True)
    ]
    return (
        Doses(times, layout.structure.unflatten(parts), durations),
        Doses._make([_axis(times), layout.structure.unflatten(axes), _axis(durations)]),
    )


def _amounts(amounts: Any, count: int, layout: Layout) -> PyTree:
    if (
        isinstance(amounts, list)
        and amounts
        and all(rank(x) == 2 and is_table(x) for x in amounts)
    ):
        return _listed_amounts(amounts, [count] * len(amounts), layout)
    if layout.structure.num_nodes > 1 and isinstance(amounts, list) and amounts:
        if is_list_of_states(amounts, layout):
            # A list of states is read as one state per dose. Leaves with an extra axis
            # are rejected, since the list could then be of doses or of members.
            return member_amounts(amounts, count, layout, _AMOUNTS)
        if all(is_list_of_states(each, layout) for each in amounts):
            return _listed_amounts(amounts, [count] * len(amounts), layout)
    return as_amounts(amounts, count, layout)


def _listed_amounts(amounts: Any, counts: list[int], layout: Layout) -> PyTree:
    """Stack a list of each member's amounts, padded with zero doses."""
    if not isinstance(amounts, list | tuple) or len(amounts) != len(counts):
        raise ValueError(
            f"The members have different numbers of doses, so the amounts must be a "
            f"list with the amounts of each of the {len(counts)} members."
        )
    each = [
        member_amounts(own, count, layout, f"The amounts of member {member}")
        for member, (own, count) in enumerate(zip(amounts, counts, strict=True))
    ]
    return jax.tree.map(lambda *rows: _padded(list(rows), 0), *each)


def member_amounts(amounts: Any, count: int, layout: Layout, name: str) -> PyTree:
    """One member's amounts, as a pytree like y with a leading axis of `count` doses."""
    if count == 0:
        if any(np.size(x) for x in jax.tree.leaves(amounts)):
            raise ValueError(f"{name} must be empty, as its times are.")
        return layout.structure.unflatten(np.zeros((0, *x)) for x in layout.shapes)
    parts = layout.parts(as_amounts(amounts, count, layout), name)
    for part, shape in zip(parts, layout.shapes, strict=True):
        if not _fits(part.shape, count, shape):
            raise ValueError(
                f"{name} must have shape {(count, *shape)}, not {part.shape}. Give one "
                "value for each component of y at each time."
            )
    return layout.structure.unflatten(
        part.reshape(count, *shape)
        for part, shape in zip(parts, layout.shapes, strict=True)
    )


def _fits(given: tuple, count: int, shape: tuple) -> bool:
    """Whether `given` is `(count, *shape)`. A single component may omit its axes."""
    is_scalar = math.prod(shape) == 1 and math.prod(given) == count
    return is_scalar or given == (count, *shape)


def _amounts_axis(given: tuple, count: int, shape: tuple) -> int | None:
    if _fits(given, count, shape):
        return None
    if given[1:2] == (count,) and _fits(given[1:], count, shape):
        return 0
    each = ", ".join(map(str, (count, *shape)))
    raise ValueError(
        f"{_AMOUNTS} must have shape {(count, *shape)}, or (members, {each}) for each "
        f"member's own, not {given}: one member's state has shape {shape}. {ONE_START}"
    )


def _durations(durations: Any, count: int) -> Array | None:
    if durations is None:
        return None
    durations = as_array(durations)
    if durations.shape in ((), (count,)):
        return as_durations(durations, count)
    if durations.shape[1:] not in ((1,), (count,)):
        raise ValueError(
            f"The durations in doses must be one number or have shape ({count},), or "
            f"for each member's own (members, {count}) or (members, 1), not "
            f"{durations.shape}."
        )
    return checked_durations(durations)


def _ragged_durations(durations: Any, counts: list[int]) -> Array | None:
    if not rank(durations):
        return as_durations(durations, max(counts))
    if len(durations) != len(counts) or not all(
        rank(row) == 1 and len(row) in (1, count)
        for row, count in zip(durations, counts, strict=True)
    ):
        raise ValueError(
            "The members have different numbers of doses, so the durations must be one "
            "number, or a list for each member: of one number, or of one for each time."
        )
    table = checked_durations(_table(durations, "The durations in doses", None))
    return table[:, np.minimum(np.arange(max(counts)), table.shape[1] - 1)]
