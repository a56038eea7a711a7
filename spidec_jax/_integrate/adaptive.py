"""An adaptive solve: attempts until every lane has ended, saving rows on the way."""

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
from .._xla.autodiff import as_if_dependent, in_each_direction
from .._xla.lanes import anywhere
from .attempt import AttemptedStep, attempt
from .controller import Controller
from .diagnosis import final_statuses
from .ivp import IVP, Ending, Result, read_rows
from .moving_steps import steps_may_move
from .progress import Progress
from .saving import Cursor, blank_table, save, saves_between
from .state import State

T = TypeVar("T")


class LoopState(NamedTuple):
    """How far a solve has come. It can go on from here."""

    state: State
    """Without Newton's matrix, which is large."""
    cursor: Cursor
    table: Rows | None
    uses_stiff_scheme: Bool[Array, " lanes"] | None
    """To the controller's successor, if it has one. The same in every lane."""

    @staticmethod
    def at_start(controller: Controller, ivp: IVP) -> "LoopState":
        """With no table."""
        state = controller.start(ivp)
        uses_stiff_scheme = (
            jnp.zeros_like(state.running) if controller.stiff_scheme else None
        )
        return LoopState(
            state, Cursor.at_start(ivp.schedule, state.t), None, uses_stiff_scheme
        )


def integrate(
    controller: Controller,
    ivp: IVP,
    start: LoopState,
    log: T,
    record: Callable[[T, State, State, AttemptedStep], T],
    has_room: Callable[[T], Array | bool] = lambda _: True,
) -> tuple[LoopState, T]:
    """Attempts until every lane has ended, or the `log` of them is full.

    `record` is given the states before and after each.
    """
    saves = ivp.schedule.saves

    def advance(by: Controller, carry: tuple[LoopState, T]) -> tuple[LoopState, T]:
        (old, cursor, table, uses_stiff_scheme), log = carry
        new, attempted = attempt(by, ivp, old, cursor.next_save)
        if saves_between(ivp.schedule):
            table, cursor = save(saves, attempted, old.t, new.t, table, cursor)
        return LoopState(new, cursor, table, uses_stiff_scheme), record(
            log, old, new, attempted
        )

    def loop(by: Controller, now: LoopState, log: T) -> tuple[LoopState, T]:
        def goes_on(carry: tuple[LoopState, T]) -> Array:
            running, uses_stiff_scheme = (
                carry[0].state.running,
                carry[0].uses_stiff_scheme,
            )
            if uses_stiff_scheme is not None:
                running &= uses_stiff_scheme == (by.stiff_scheme is None)
            return anywhere(running) & has_room(carry[1])

        matrix = by.scheme.blank_matrix(ivp.model, now.state.history.peak)
        with jax.named_scope("attempts"):  # For profiles, and for counting kernels.
            now, log = lax.while_loop(
                goes_on,
                functools.partial(advance, by),
                (_with_matrix(now, matrix), log),
            )
        return _with_matrix(now, None), log

    now, log = loop(controller, start, log)
    if now.uses_stiff_scheme is None:
        return now, log
    due = ~now.uses_stiff_scheme & ~anywhere(now.state.running)
    state = now.state.after_method_switch(due)
    now = now._replace(state=state, uses_stiff_scheme=now.uses_stiff_scheme | due)
    return loop(controller.last, now, log)


def _with_matrix(loop_state: LoopState, matrix: ReusedJacobian | None) -> LoopState:
    history = loop_state.state.history._replace(matrix=matrix)
    return loop_state._replace(state=loop_state.state._replace(history=history))


def run(controller: Controller, progress: Progress | None, ivp: IVP) -> Result:
    assert ivp.rtol is not None
    schedule, start = ivp.schedule, LoopState.at_start(controller, ivp)
    state, y0 = start.state, start.state.trajectory.position.point.scale
    table = blank_table(schedule, y0)
    if controller.with_tangents:
        where = functools.partial(_moving, steps_may_move(ivp.model))
        inputs = ivp.model, ivp.y0, schedule
        moving, table = as_if_dependent((where(state), table), inputs)
        tangents = lax.stop_gradient(in_each_direction(state.tangents, moving[0]))
        state = eqx.tree_at(where, state, moving)._replace(tangents=tangents)

    def report(_: None, old: State, new: State, attempted: AttemptedStep) -> None:
        if progress is not None:
            progress(old.t / schedule.end, new.t / schedule.end, new.running)

    start = start._replace(state=state, table=as_tables(table, ivp))
    end = integrate(controller, ivp, start, None, report)[0]

    state, (position, _, event_log) = end.state, end.state.trajectory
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


def _moving(with_time: bool, state: State) -> tuple[Array, ...]:
    (t, point, *_), _, event_log = state.trajectory
    times = [t] if with_time or event_log else []
    return tuple(jax.tree.leaves((times, point.scale, point.exponent, point.offset)))
