"""Saving the solution, from dense output, at the save times that a step has passed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._coordinates.point import Rows
from .._xla.lanes import Lanes, anywhere, before_transposing, take
from .attempt import AttemptedStep
from .schedule import Schedule


class Cursor(NamedTuple):
    """How far each lane has come through the save times."""

    saved: Int[Array, " lanes"]
    """The number of save times before the lane's t. A save time equal to t is left to
    the next step, so that its row includes any dose there."""
    next_save: Lanes
    """The first save time after the lane's t."""

    @staticmethod
    def at_start(schedule: Schedule, t: Lanes) -> "Cursor":
        saved = jnp.broadcast_to(schedule.saved_at_start, t.shape)
        return Cursor(saved, lax.stop_gradient(take(schedule.saves, saved)))


def has_interior_saves(schedule: Schedule) -> bool:
    """Is there more to save than the start and the end?"""
    return len(schedule.saves) > 2


def empty_table(schedule: Schedule, y: Array) -> Rows | None:
    """Zeros for the saved rows, or None if only the start and the end are saved."""
    # A row for each lane and time keeps each write contiguous.
    zeros = jnp.zeros((y.shape[1], len(schedule.saves), len(y)), y.dtype)
    return Rows(zeros, zeros) if has_interior_saves(schedule) else None


def save(
    saves: Array,
    attempted: AttemptedStep,
    t0: Lanes,
    t1: Lanes,
    table: Rows | None,
    cursor: Cursor,
) -> tuple[Rows | None, Cursor]:
    """Write the rows with times in [t0, t1]. With no `table`, only move the cursor."""
    lane, last = jnp.arange(t0.shape[0], dtype=jnp.int32), len(saves) - 1
    h = jnp.where(attempted.t1 > t0, attempted.t1 - t0, 1)

    def in_step(t: Lanes) -> Array:
        """Rows at the final time are left out: they are read from the final state."""
        return (t <= t1) & (t < saves[-1])

    def write(carry: tuple) -> tuple:
        table, saved, row, t = carry
        if table is not None:
            like = Rows(*[attempted.dense.start.scale] * 2)
            values = before_transposing(lambda: attempted.dense.row((t - t0) / h), like)
            # A lane with no save time in this step writes to a row that is overwritten
            # later, which avoids a mask.
            table = Rows._make(
                rows.at[lane, row].set(
                    x.T, unique_indices=True, mode="promise_in_bounds"
                )
                for rows, x in zip(table, values, strict=True)
            )
        row += in_step(t).astype(jnp.int32)
        return table, saved + (t < t1).astype(jnp.int32), row, take(saves, row)

    row = jnp.minimum(cursor.saved, last)
    table, saved, _, t = lax.while_loop(
        lambda carry: anywhere(in_step(carry[-1])),
        write,
        (table, row, row, take(saves, row)),
    )
    return table, Cursor(saved, lax.stop_gradient(t))
