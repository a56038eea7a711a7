"""The adaptive time loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.lanes import Lanes, anywhere, apart, take
from .._steps.step import Segment
from .control import Controller, State
from .schedule import Result, Task, read_rows

Progress = Callable[[Lanes, Lanes, Array], None]
"""Told the shares of the span done before and after a step, and who still runs."""
Rows = tuple[Array, Array]
"""The scales and the exponents of the saved points."""


def first_row_after_start(task: Task, state: State) -> Array:
    return (task.schedule.saves <= 0).sum(axis=0, dtype=jnp.int32) + 0 * state.attempts


def run(controller: Controller, progress: Progress | None, task: Task) -> Result:
    assert task.rtol is not None
    schedule, start = task.schedule, controller.start(task)
    size, lanes = start.peak.shape
    # A row for each lane and time keeps each write contiguous.
    blank = jnp.ones((lanes, len(schedule.saves), size), start.t.dtype)
    rows = (blank, blank) if len(schedule.saves) > 2 else None
    if controller.derivative == "forward":
        start, rows = _with_tangents(task, start, rows)

    def body(carry: tuple) -> tuple:
        old, rows, saved = carry
        new = controller.attempt(task, old, saved)
        if rows is not None:
            segment = controller.segment(task, old.trajectory, new.trajectory)
            rows, saved = _save(schedule.saves, segment, old.t, new.t, rows, saved)
        if progress is not None:
            progress(old.t / schedule.end, new.t / schedule.end, new.running)
        return new, rows, saved

    state, rows, _ = lax.while_loop(
        lambda carry: anywhere(carry[0].running),
        body,
        (start, rows, first_row_after_start(task, start)),
    )
    first, last = start.trajectory.position.point, state.trajectory.position
    if rows is not None:
        scale, exponent = (x.transpose(1, 2, 0) for x in rows)
        rows = first._replace(scale=scale, exponent=exponent)
    return Result(
        *read_rows(schedule, first, rows, last),
        state.t,
        controller.verdict(task, state),
        state.attempts,
        state.accepted,
        state.worst_ratio * task.rtol,
    )


def _with_tangents(task: Task, start: State, rows: Rows | None) -> tuple:
    """The same values, but as if they depended on the inputs already.

    JAX would trace the whole loop again to find that they come to.
    """
    inputs = eqx.filter((task.model, task.y0, task.schedule), eqx.is_inexact_array)
    trace = sum(x.ravel()[:1].sum().real for x in jax.tree.leaves(inputs))

    def depend(x: Array) -> Array:
        return jnp.where(False, jnp.asarray(trace, x.dtype), x)

    def moving(state: State) -> tuple:
        point = state.trajectory.position.point
        return point.scale, point.exponent, *state.trajectory.rates

    return eqx.tree_at(moving, start, replace_fn=depend), jax.tree.map(depend, rows)


def _save(
    saves: Array, segment: Segment, t0: Lanes, t1: Lanes, rows: Rows, saved: Array
) -> tuple[Rows, Array]:
    """Fill the rows whose times lie in [t0, t1): a dose at t1 belongs to the next."""
    lane = jnp.arange(len(t0), dtype=jnp.int32)
    h = jnp.where(t1 > t0, t1 - t0, 1)

    def write(carry: tuple) -> tuple:
        rows, saved, t = carry

        def evaluate() -> Rows:
            return segment.at((t - t0) / h)[:2]

        # Fused with the transposes below, the interpolant would not vectorise.
        values = apart(evaluate, segment.start[:2]) if len(lane) > 1 else evaluate()
        # A lane with nothing due writes to its next row, which is written again later.
        rows = tuple(
            table.at[lane, saved].set(
                x.T, unique_indices=True, mode="promise_in_bounds"
            )
            for table, x in zip(rows, values, strict=True)
        )
        saved = saved + (t < t1).astype(jnp.int32)
        return rows, saved, take(saves, saved)

    saved = jnp.minimum(saved, len(saves) - 1)
    start = (rows, saved, take(saves, saved))
    return lax.while_loop(lambda carry: anywhere(carry[2] < t1), write, start)[:2]
