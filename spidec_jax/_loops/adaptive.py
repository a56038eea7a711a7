"""An adaptive solve: attempts until every lane has ended, saving rows on the way."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.autodiff import as_if_dependent, in_each_direction
from .._backend.lanes import anywhere
from .._backend.tables import as_tables
from .._charts.point import Rows
from .attempt import attempt
from .controller import Controller
from .diagnosis import verdict
from .ivp import IVP, Ending, Result, read_rows
from .progress import Progress
from .saving import Cursor, blank_table, save
from .spikes import steps_may_move
from .state import State


class _Carry(NamedTuple):
    state: State
    cursor: Cursor
    table: Rows | None


def run(controller: Controller, progress: Progress | None, ivp: IVP) -> Result:
    assert ivp.rtol is not None
    schedule, start, last = ivp.schedule, controller.start(ivp), controller.last
    y0 = start.trajectory.position.point.scale
    table = blank_table(schedule, y0)
    if controller.with_tangents:
        where = functools.partial(_moving, steps_may_move(ivp.model))
        inputs = ivp.model, ivp.y0, schedule
        moving, table = as_if_dependent((where(start), table), inputs)
        tangents = lax.stop_gradient(in_each_direction(start.tangents, moving[0]))
        start = eqx.tree_at(where, start, moving)._replace(tangents=tangents)

    def advance(by: Controller, carry: _Carry) -> _Carry:
        old, cursor, table = carry
        new, taken = attempt(by, ivp, old, cursor.next_save)
        if progress is not None:
            progress(old.t / schedule.end, new.t / schedule.end, new.running)
        if table is not None:
            table, cursor = save(schedule.saves, taken, old.t, new.t, table, cursor)
        return _Carry(new, cursor, table)

    def march(by: Controller, carry: _Carry) -> _Carry:
        with jax.named_scope("attempts"):  # For profiles, and for counting kernels.
            return lax.while_loop(
                lambda carry: anywhere(carry.state.running),
                functools.partial(advance, by),
                carry,
            )

    cursor = Cursor.at_start(schedule, start.t)
    first = _Carry(start, cursor, as_tables(table, ivp))
    end = march(controller, first)
    if controller.successor is not None:
        end = march(last, end._replace(state=last.taking_over(ivp, end.state)))

    state, (position, _, cut) = end.state, end.state.trajectory
    table = jax.tree.map(lambda x: x.transpose(1, 2, 0), end.table)
    first = Rows(y0, jnp.zeros_like(y0))
    ys, deep = read_rows(schedule, first, table, position.point.row, state.t)
    ending = cut and Ending(state.t, cut.firings, cut.ended_by)
    return Result(
        ys=ys,
        deep=deep,
        t=state.t,
        trouble=verdict(last.scheme, ivp, lax.stop_gradient(state)),
        attempts=state.attempts,
        accepted=state.accepted,
        worst_error=state.worst_ratio * ivp.rtol,
        ending=ending if ivp.model.reactions else None,
    )


def _moving(with_time: bool, state: State) -> tuple[Array, ...]:
    (t, point, *_), _, cut = state.trajectory
    times = [t] if with_time or cut else []
    return tuple(jax.tree.leaves((times, point.scale, point.exponent, point.offset)))
