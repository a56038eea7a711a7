"""The adaptive time loop."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.autodiff import as_if_dependent
from .._backend.lanes import Lanes, anywhere, before_transposing, take
from .._steps.dense_output import DenseOutput
from .control import Controller
from .diagnosis import verdict
from .ivp import IVP, Result, read_rows
from .spikes import steps_may_move
from .state import State

Progress = Callable[[Lanes, Lanes, Array], None]
"""Told the shares of the span done before and after a step, and who still runs."""
Rows = tuple[Array, Array]
"""The scales and the exponents of the saved points."""


def first_row_after_start(ivp: IVP, state: State) -> Array:
    return ivp.schedule.saved_at_start + 0 * state.attempts


def run(controller: Controller, progress: Progress | None, ivp: IVP) -> Result:
    assert ivp.rtol is not None
    schedule, (start, balances) = ivp.schedule, controller.start(ivp)
    size, lanes = start.trouble.shape
    # A row for each lane and time keeps each write contiguous.
    blank = jnp.ones((lanes, len(schedule.saves), size), start.t.dtype)
    rows = (blank, blank) if len(schedule.saves) > 2 else None
    if controller.differentiated:
        where = functools.partial(_moving, steps_may_move(ivp))
        moving, rows = as_if_dependent(
            (where(start), rows), (ivp.model, ivp.y0, schedule)
        )
        start = eqx.tree_at(where, start, moving)

    def body(carry: tuple) -> tuple:
        old, rows, saved = carry
        new = controller.attempt(ivp, old, saved)
        if rows is not None:
            dense = controller.dense_output(ivp, old.trajectory, new.trajectory)
            rows, saved = _save(schedule.saves, dense, old.t, new, rows, saved)
        if progress is not None:
            progress(old.t / schedule.end, new.t / schedule.end, new.running)
        return new, rows, saved

    state, rows, _ = lax.while_loop(
        lambda carry: anywhere(carry[0].running),
        body,
        (start, rows, first_row_after_start(ivp, start)),
    )
    first, last = start.trajectory.position.point, state.trajectory.position
    last = last._replace(point=state.history.censored(last.point))
    if rows is not None:
        scale, exponent = (x.transpose(1, 2, 0) for x in rows)
        rows = first._replace(scale=scale, exponent=exponent)
    point = balances.restored(
        read_rows(schedule, first, rows, last), state.history.peak
    )
    return Result(
        point.y,
        point.log_y,
        state.t,
        verdict(controller.scheme, ivp, state),
        state.attempts,
        state.accepted,
        state.worst_ratio * ivp.rtol,
    )


def _moving(with_times: bool, state: State) -> tuple[Array, ...]:
    (t, point, _), rates, last_h = state.trajectory
    return point.scale, point.exponent, *rates, *((t, last_h) if with_times else ())


def _save(
    saves: Array, dense: DenseOutput, t0: Lanes, new: State, rows: Rows, saved: Array
) -> tuple[Rows, Array]:
    """Fill the rows from `t0` to before `new`, whose dose belongs to the next step."""
    lane, t1 = jnp.arange(t0.shape[0], dtype=jnp.int32), new.t
    h = jnp.where(t1 > t0, t1 - t0, 1)

    def write(carry: tuple) -> tuple:
        rows, saved, t = carry

        def evaluate() -> Rows:
            return new.history.censored(dense.at((t - t0) / h))[:2]

        values = before_transposing(evaluate, dense.start[:2])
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
