"""Saving the solution, from dense output, at the save times that a step has passed."""

import functools
from typing import NamedTuple

import jax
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
    reached: Int[Array, " lanes"]
    """The number of save times up to the lane's t, but for those at the end."""

    @staticmethod
    def at_start(schedule: Schedule, t: Lanes) -> "Cursor":
        saved = jnp.minimum(schedule.saved_at_start, len(schedule.saves) - 1)
        return Cursor(*[jnp.broadcast_to(saved, t.shape)] * 2)

    def next_save(self, saves: Array) -> Lanes:
        return take(saves, self.reached)


def has_interior_saves(schedule: Schedule) -> bool:
    """Is there more to save than the start and the end?"""
    return len(schedule.saves) > 2


def empty_table(schedule: Schedule, y: Array) -> Rows | None:
    """Zeros for the saved rows, or None if only the start and the end are saved."""
    # A row for each lane and time keeps each write contiguous.
    zeros = jnp.zeros((y.shape[1], len(schedule.saves), len(y)), y.dtype)
    return Rows(zeros, zeros) if has_interior_saves(schedule) else None


@functools.partial(jax.vmap, in_axes=(0, 0, 1))
def _with_row(rows: Array, index: Array, row: Array) -> Array:
    return rows.at[index].set(
        row, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def save(
    saves: Array,
    attempted: AttemptedStep,
    t0: Lanes,
    t1: Lanes,
    table: Rows | None,
    cursor: Cursor,
) -> tuple[Rows | None, Cursor]:
    """Write the rows with times in [t0, t1]. With no `table`, only move the cursor."""
    h = jnp.where(attempted.t1 > t0, attempted.t1 - t0, 1)

    def in_step(t: Lanes) -> Array:
        """Rows at the final time are left out: they are read from the final state."""
        return (t <= t1) & (t < saves[-1])

    def write(carry: tuple[Rows | None, Cursor]) -> tuple[Rows | None, Cursor]:
        table, cursor = carry
        t = cursor.next_save(saves)
        if table is not None:
            like = Rows(*[attempted.dense.start.scale] * 2)
            values = before_transposing(lambda: attempted.dense.row((t - t0) / h), like)
            # A lane with no save time in this step writes to a row that is overwritten
            # later, which avoids a mask.
            table = Rows._make(map(_with_row, table, [cursor.reached] * 2, values))
        return table, Cursor(
            saved=cursor.saved + (t < t1).astype(jnp.int32),
            reached=cursor.reached + in_step(t).astype(jnp.int32),
        )

    return lax.while_loop(
        lambda carry: anywhere(in_step(carry[1].next_save(saves))),
        write,
        (table, cursor._replace(reached=cursor.saved)),
    )
