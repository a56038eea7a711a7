"""An adaptive solve, which saves its rows as it passes them."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.autodiff import as_if_dependent
from .._backend.lanes import Lanes, anywhere, before_transposing, largest, only_if, take
from .._backend.tables import as_tables
from .._charts.balances import Balances
from .._charts.point import Rows
from .._steps.dense_output import DenseOutput
from .._steps.quadrature import Quadrature
from .control import Controller
from .diagnosis import verdict
from .ivp import IVP, Ending, Result, read_rows
from .march import March, march
from .progress import Progress
from .spikes import steps_may_move
from .state import State, Trajectory
from .trail import Flip, Footprint, Trail


def first_row_after_start(ivp: IVP, state: State) -> Array:
    return ivp.schedule.saved_at_start + 0 * state.attempts


def run(controller: Controller, progress: Progress | None, ivp: IVP) -> Result:
    assert ivp.rtol is not None
    schedule, (start, balances) = ivp.schedule, controller.start(ivp)
    size, lanes = start.trouble.shape
    # A row for each lane and time keeps each write contiguous.
    blank = jnp.zeros((lanes, len(schedule.saves), size), start.t.dtype)
    table = Rows(blank, blank) if len(schedule.saves) > 2 else None
    trail = None
    if controller.keeps_trail:
        trail = Trail.blank(controller.last.scheme, ivp.model, start.last_error)
    if controller.carries_derivatives:
        where = functools.partial(_moving, steps_may_move(ivp))
        moving, table = as_if_dependent(
            (where(start), table), (ivp.model, ivp.y0, schedule)
        )
        start = eqx.tree_at(where, start, moving)

    def note(by: Controller, plainly: bool, old: State, now: March) -> March:
        count, new, saved, (table, trail) = now
        if progress is not None:
            # The last round may have had nothing to do, and then ends nothing.
            running = new.running | ~anywhere(old.running)
            progress(old.t / schedule.end, new.t / schedule.end, running)
        if trail is not None:
            rules = by.scheme.rule, controller.last.scheme.rule
            trail = trail.extended(count, _footprint(old, new, saved, *rules))
        if table is not None:
            dense = by.dense_output(ivp, old.trajectory, new.trajectory, plainly)
            table, saved = _save(
                schedule.saves, dense, plainly, old.t, new, table, saved
            )
        return March(count, new, saved, (table, trail))

    saved, table = first_row_after_start(ivp, start), as_tables(table, ivp)
    _, state, _, (table, trail) = march(
        controller, ivp, March(jnp.int32(0), start, saved, (table, trail)), note
    )
    y0 = start.trajectory.position.point.scale
    first = Rows(y0, jnp.zeros_like(y0))
    last = state.history.censored(state.trajectory.position.point).row
    table, last = _restored(balances, state.history.peak, table, last)
    rows = read_rows(schedule, first, jax.tree.map(_lanes_last, table), last, state.t)
    cut = state.trajectory.cut
    return Result(
        *rows,
        state.t,
        verdict(controller.last.scheme, ivp, state),
        state.attempts,
        state.accepted,
        state.worst_ratio * ivp.rtol,
        trail,
        Ending(state.t, cut.firings, cut.ended_by)
        if cut and ivp.model.reactions
        else None,
    )


def blank(controller: Controller, ivp: IVP) -> Result:
    """Values of the types that `run` gives."""
    result = Result.blank(ivp)
    if controller.keeps_trail:
        return result._replace(
            trail=Trail.blank(controller.last.scheme, ivp.model, ivp.y0)
        )
    return result


def _footprint(
    old: State, new: State, saved: Array, own: Quadrature, back: Quadrature
) -> Footprint:
    """Of a step on its `own` nodes, for a pass `back` on others."""
    (t0, before, passed, _), (t1, after, *_) = (
        x.trajectory.position for x in (old, new)
    )
    rates = new.trajectory.rates
    if own != back:
        rates = rates._replace(rest=rates.through(own.rate_at(back.grid[1:])))
    flip = _flip(old.trajectory, new.trajectory)
    return Footprint(t0, t1, passed, saved, before.shallow, after.linear, rates, flip)


def _flip(old: Trajectory, new: Trajectory) -> Flip | None:
    before, after = old.position.modes, new.position.modes
    if not (before and after and old.cut and new.cut):
        return None
    crossing, crossed = new.cut.crossing, new.cut.flips > old.cut.flips
    slides = jnp.zeros_like(crossed)
    if before.surface is not None and after.surface is not None:
        slides = largest(before.surface + after.surface) > 0
    lead, moves = crossing.lead & crossed, crossing.moves & crossed
    return Flip(before.held, after.held, lead, moves, slides, new.cut.share)


def _moving(with_times: bool, state: State) -> tuple[Array, ...]:
    (t, point, *_), rates, last_h, cut = state.trajectory
    times = (t, last_h, cut.share) if cut else (t, last_h) if with_times else ()
    return point.scale, point.exponent, *rates, *times


def _lanes_last(table: Array) -> Array:
    return table.transpose(1, 2, 0)


def _save(
    saves: Array,
    dense: DenseOutput,
    plainly: bool,
    t0: Lanes,
    new: State,
    table: Rows,
    saved: Array,
) -> tuple[Rows, Array]:
    """Fill the rows from `t0` to before `new`, whose dose belongs to the next step."""
    lane, t1 = jnp.arange(t0.shape[0], dtype=jnp.int32), new.t
    h = jnp.where(t1 > t0, t1 - t0, 1)

    def write(carry: tuple) -> tuple:
        table, saved, t = carry

        def evaluate() -> list[Array]:
            if plainly:
                return [dense.in_plain_step((t - t0) / h)]
            y, deep = new.history.censored(dense.at((t - t0) / h)).row
            return [y, jnp.where(t < t1, deep, 0)]

        values = before_transposing(evaluate, [dense.start.scale] * (2 - plainly))
        # A lane with nothing due writes to its next row, which is written again later.
        written = [
            rows.at[lane, saved].set(x.T, unique_indices=True, mode="promise_in_bounds")
            for rows, x in zip(table, values, strict=False)
        ]
        saved = saved + (t < t1).astype(jnp.int32)
        return Rows(*written, *table[len(written) :]), saved, take(saves, saved)

    saved = jnp.minimum(saved, len(saves) - 1)
    start = (table, saved, take(saves, saved))
    return lax.while_loop(lambda carry: anywhere(carry[2] < t1), write, start)[:2]


def _restored(
    balances: Balances, peak: Array, table: Rows | None, last: Rows
) -> tuple[Rows | None, Rows]:
    """`Balances.restored`, for the saved rows and the last."""
    if balances.rates is None:
        return table, last

    def restore(both: tuple[Rows | None, Rows]) -> tuple[Rows | None, Rows]:
        table, last = both
        rows = jax.tree.map(lambda x: x[None], last)
        if table is not None:
            join = lambda x, end: jnp.concatenate([_lanes_last(x), end])  # noqa: E731
            rows = jax.tree.map(join, table, rows)
        rows = balances.restored(rows, peak)
        if table is not None:
            table = jax.tree.map(lambda x: x[:-1].transpose(2, 0, 1), rows)
        return table, jax.tree.map(lambda x: x[-1], rows)

    return only_if(anywhere(balances.drained), restore, (table, last))
