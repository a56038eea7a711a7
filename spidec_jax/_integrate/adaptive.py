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
from .._step.implicit.reuse import Kept
from .._xla.autodiff import as_if_dependent, in_each_direction
from .._xla.lanes import anywhere
from .attempt import Taken, attempt
from .controller import Controller
from .diagnosis import verdict
from .ivp import IVP, Ending, Result, read_rows
from .moving_steps import steps_may_move
from .progress import Progress
from .saving import Cursor, blank_table, save, saves_between
from .state import State

T = TypeVar("T")


class March(NamedTuple):
    """How far a solve has come. It can go on from here."""

    state: State
    """Without Newton's matrix, which is large."""
    cursor: Cursor
    table: Rows | None
    handed_over: Bool[Array, " lanes"] | None
    """To the controller's successor, if it has one. The same in every lane."""

    @staticmethod
    def at_start(controller: Controller, ivp: IVP) -> "March":
        """With no table."""
        state = controller.start(ivp)
        handed_over = jnp.zeros_like(state.running) if controller.successor else None
        return March(state, Cursor.at_start(ivp.schedule, state.t), None, handed_over)


def march_on(
    controller: Controller,
    ivp: IVP,
    start: March,
    log: T,
    record: Callable[[T, State, State, Taken], T],
    has_room: Callable[[T], Array | bool] = lambda _: True,
) -> tuple[March, T]:
    """Attempts until every lane has ended, or the `log` of them is full.

    `record` is given the states before and after each.
    """
    saves = ivp.schedule.saves

    def advance(by: Controller, carry: tuple[March, T]) -> tuple[March, T]:
        (old, cursor, table, handed_over), log = carry
        new, taken = attempt(by, ivp, old, cursor.next_save)
        if saves_between(ivp.schedule):
            table, cursor = save(saves, taken, old.t, new.t, table, cursor)
        return March(new, cursor, table, handed_over), record(log, old, new, taken)

    def loop(by: Controller, now: March, log: T) -> tuple[March, T]:
        def goes_on(carry: tuple[March, T]) -> Array:
            running, handed_over = carry[0].state.running, carry[0].handed_over
            if handed_over is not None:
                running &= handed_over == (by.successor is None)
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
    if now.handed_over is None:
        return now, log
    due = ~now.handed_over & ~anywhere(now.state.running)
    state = now.state.taken_over(due)
    now = now._replace(state=state, handed_over=now.handed_over | due)
    return loop(controller.last, now, log)


def _with_matrix(march: March, matrix: Kept | None) -> March:
    history = march.state.history._replace(matrix=matrix)
    return march._replace(state=march.state._replace(history=history))


def run(controller: Controller, progress: Progress | None, ivp: IVP) -> Result:
    assert ivp.rtol is not None
    schedule, start = ivp.schedule, March.at_start(controller, ivp)
    state, y0 = start.state, start.state.trajectory.position.point.scale
    table = blank_table(schedule, y0)
    if controller.with_tangents:
        where = functools.partial(_moving, steps_may_move(ivp.model))
        inputs = ivp.model, ivp.y0, schedule
        moving, table = as_if_dependent((where(state), table), inputs)
        tangents = lax.stop_gradient(in_each_direction(state.tangents, moving[0]))
        state = eqx.tree_at(where, state, moving)._replace(tangents=tangents)

    def report(_: None, old: State, new: State, taken: Taken) -> None:
        if progress is not None:
            progress(old.t / schedule.end, new.t / schedule.end, new.running)

    start = start._replace(state=state, table=as_tables(table, ivp))
    end = march_on(controller, ivp, start, None, report)[0]

    state, (position, _, cut) = end.state, end.state.trajectory
    table = jax.tree.map(lambda x: x.transpose(1, 2, 0), end.table)
    first = Rows(y0, jnp.zeros_like(y0))
    ys, deep = read_rows(schedule, first, table, position.point.row, state.t)
    ending = cut and Ending(state.t, cut.firings, cut.ended_by)
    return Result(
        ys=ys,
        deep=deep,
        t=state.t,
        trouble=verdict(controller.last.scheme, ivp, lax.stop_gradient(state)),
        attempts=state.attempts,
        accepted=state.accepted,
        worst_error=state.worst_ratio * ivp.rtol,
        ending=ending if ivp.model.reactions else None,
    )


def _moving(with_time: bool, state: State) -> tuple[Array, ...]:
    (t, point, *_), _, cut = state.trajectory
    times = [t] if with_time or cut else []
    return tuple(jax.tree.leaves((times, point.scale, point.exponent, point.offset)))
