"""The adaptive time loop: attempt steps until every lane has ended, saving rows."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._coordinates.point import Rows
from .._kernel.tables import as_tables
from .._step.implicit.reuse import ReusedJacobian
from .._xla.autodiff import batched_like_tangent, with_dependence_on
from .._xla.lanes import anywhere, own_layout
from .attempt import AttemptedStep, attempt
from .controller import Controller
from .diagnosis import final_statuses
from .ivp import IVP, Ending, Result, read_rows
from .moving_steps import steps_may_move
from .progress import Progress
from .saving import Cursor, empty_table, has_interior_saves, save
from .state import State

T = TypeVar("T")


class LoopState(NamedTuple):
    """The loop's carry, from which a solve can be resumed."""

    state: State
    """Outside the loop it holds no Newton matrix, which is large."""
    cursor: Cursor
    table: Rows | None
    uses_stiff_scheme: Bool[Array, " lanes"] | None
    """Whether the loop has switched to the controller's `stiff_scheme`; None if it has
    none. The same in every lane."""

    @staticmethod
    def at_start(controller: Controller, ivp: IVP) -> "LoopState":
        """The initial carry, with no table of saved rows."""
        state = controller.start(ivp)
        uses_stiff_scheme = (
            jnp.zeros_like(state.running) if controller.stiff_scheme else None
        )
        return LoopState(
            state=state,
            cursor=Cursor.at_start(ivp.schedule, state.t),
            table=None,
            uses_stiff_scheme=uses_stiff_scheme,
        )


def integrate(
    controller: Controller,
    ivp: IVP,
    start: LoopState,
    records: T,
    record: Callable[[T, State, State, AttemptedStep], T],
    has_room: Callable[[T], Array | bool] = lambda _: True,
) -> tuple[LoopState, T]:
    """Attempt steps until every lane has ended, or `has_room(log)` is false.

    After each attempt, `record(log, old_state, new_state, attempted)` updates the log.
    With a `stiff_scheme`, a second loop then continues the lanes that the first gave
    up.
    """
    ivp, start = own_layout((ivp, start))
    saves = ivp.schedule.saves

    def body(active: Controller, carry: tuple[LoopState, T]) -> tuple[LoopState, T]:
        now, records = carry
        old, cursor, table = now.state, now.cursor, now.table
        next_save = lax.stop_gradient(cursor.next_save(saves))
        new, attempted = attempt(active, ivp, old, next_save)
        if has_interior_saves(ivp.schedule):
            table, cursor = save(saves, attempted, old.t, new.t, table, cursor)
        now = now._replace(state=new, cursor=cursor, table=table)
        return now, record(records, old, new, attempted)

    def loop(active: Controller, now: LoopState, records: T) -> tuple[LoopState, T]:
        def cond(carry: tuple[LoopState, T]) -> Array:
            now, records = carry
            running = now.state.running
            if now.uses_stiff_scheme is not None:
                running &= now.uses_stiff_scheme == (active.stiff_scheme is None)
            return anywhere(running) & has_room(records)

        matrix = active.scheme.initial_matrix(ivp.model, now.state.history.peak)
        with jax.named_scope("attempts"):  # For profiles, and for counting kernels.
            now, records = lax.while_loop(
                cond,
                functools.partial(body, active),
                (_with_matrix(now, matrix), records),
            )
        return _with_matrix(now, None), records

    now, records = loop(controller, start, records)
    if now.uses_stiff_scheme is not None:
        switching = ~now.uses_stiff_scheme & ~anywhere(now.state.running)
        now = now._replace(
            state=now.state.after_method_switch(switching),
            uses_stiff_scheme=now.uses_stiff_scheme | switching,
        )
        now, records = loop(controller.last, now, records)
    return own_layout(now), records


def _with_matrix(loop_state: LoopState, matrix: ReusedJacobian | None) -> LoopState:
    history = loop_state.state.history._replace(matrix=matrix)
    return loop_state._replace(state=loop_state.state._replace(history=history))


def run(controller: Controller, progress: Progress | None, ivp: IVP) -> Result:
    """Integrate `ivp` with adaptive steps."""
    assert ivp.rtol is not None
    schedule, start = ivp.schedule, LoopState.at_start(controller, ivp)
    state, y0 = start.state, start.state.trajectory.position.point.scale
    table = empty_table(schedule, y0)
    if controller.with_tangents:
        where = functools.partial(_differentiated_leaves, steps_may_move(ivp.model))
        inputs = ivp.model, ivp.y0, schedule
        leaves, table = with_dependence_on((where(state), table), inputs)
        tangents = lax.stop_gradient(batched_like_tangent(state.tangents, leaves[0]))
        state = eqx.tree_at(where, state, leaves)._replace(tangents=tangents)

    def report(_: None, old: State, new: State, attempted: AttemptedStep) -> None:
        if progress is not None:
            progress(old.t / schedule.end, new.t / schedule.end, new.running)

    start = start._replace(state=state, table=as_tables(table, ivp))
    end = integrate(controller, ivp, start, None, report)[0]

    state = end.state
    position, event_log = state.trajectory.position, state.trajectory.event_log
    table = jax.tree.map(lambda x: x.transpose(1, 2, 0), end.table)
    first = Rows(y0, jnp.zeros_like(y0))
    ys, log_if_tiny = read_rows(schedule, first, table, position.point.row, state.t)
    ending = event_log and Ending(state.t, event_log.firings, event_log.ended_by)
    return Result(
        ys=ys,
        log_if_tiny=log_if_tiny,
        t=state.t,
        statuses=final_statuses(controller.last.scheme, ivp, lax.stop_gradient(state)),
        attempts=state.attempts,
        accepted=state.accepted,
        worst_error=state.worst_ratio * ivp.rtol,
        ending=ending if ivp.model.event_actions else None,
    )


def _differentiated_leaves(with_time: bool, state: State) -> tuple[Array, ...]:
    """The leaves of `state` that carry tangents in forward mode."""
    point, event_log = state.trajectory.position.point, state.trajectory.event_log
    times = [state.t] if with_time or event_log else []
    return tuple(jax.tree.leaves((times, point.scale, point.exponent, point.offset)))
