"""The fixed-step time loop, under `lax.scan`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._coordinates.point import Rows
from .._kernel.tables import as_tables
from .._model.precision import limits_of
from .._model.status import Status, Statuses, flag
from .._step.dense_output import DenseOutput
from .._step.scheme import Scheme
from .._step.step import Step, fixed_step
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Vector, anywhere, choose, count_lanes, largest
from .._xla.settings import checkpoint
from .ivp import (
    IVP,
    Position,
    Result,
    initial_position,
    pass_stop,
    read_rows,
    step_times,
)
from .progress import Progress

MAX_FIXED_STEPS = 10**8
"""Steps are counted in int32, and a smaller dt is more likely a mistake."""
_MAX_SINGLE_SCAN_STEPS = 64
"""Up to this many steps run in one scan: nested scans would save too little memory in
reverse mode."""
_NEGLIGIBLE_STEP = 1e-9
"""A last step shorter than this fraction of dt is taken for rounding in ts or dt."""


@dataclass(frozen=True)
class Grid:
    """Steps end at multiples of `dt` from the start, at stops, and at the last time."""

    dt: float
    count: int
    window: int
    """The most save times that one step can hold."""

    @staticmethod
    def of(ts: np.ndarray, dt: float, eps: float, max_steps: int | None) -> "Grid":
        saves = np.abs(ts - ts[0]) / dt
        rounding = min(4 * eps * np.abs(ts).max() / dt + _NEGLIGIBLE_STEP, 0.5)
        limit = MAX_FIXED_STEPS if max_steps is None else max_steps
        if saves[-1] - rounding > limit:
            raise ValueError(
                f"Too many steps: dt = {dt:g} needs {saves[-1]:.3g} of them, and "
                f"max_steps is {limit:,} (at most {MAX_FIXED_STEPS:,}). Use a larger "
                "dt, or leave it out for adaptive steps."
            )
        inner = saves[(saves > 0) & (saves < saves[-1])]
        reach = np.searchsorted(inner, inner + 1 + 4 * rounding, side="right")
        window = int((reach - np.arange(len(inner))).max(initial=0))
        return Grid(dt, max(math.ceil(saves[-1] - rounding), 1), window)


class _Errors(NamedTuple):
    """Each component's largest error estimates so far, in log y and y, and peak |y|."""

    log: Vector
    linear: Vector
    peak: Vector

    def after(self, step: Step) -> "_Errors":
        error, linear = jnp.nan_to_num(step.error, nan=np.inf), step.start.linear
        size = lax.stop_gradient(jnp.abs(step.end.scale))
        slack = 2 * limits_of(size).rounding * largest(size)
        new = jnp.where(linear, 0, error), jnp.where(linear, error - slack, 0), size
        return _Errors(*map(jnp.maximum, self, new))

    def worst(self) -> Lanes:
        # Errors in y are taken relative to the peak. A component's first step from zero
        # has a large relative error, but in a negligible amount.
        size = self.peak + limits_of(self.peak).underflow_bound
        return largest(jnp.maximum(self.log, self.linear / size))


class _State(NamedTuple):
    position: Position
    ticks: Array
    """The number of multiples of dt that have been passed."""
    steps: Array
    saved: Array
    statuses: Statuses
    errors: _Errors


def run(scheme: Scheme, grid: Grid, progress: Progress | None, ivp: IVP) -> Result:
    """Integrate `ivp` over the steps of `grid`."""
    schedule = ivp.schedule
    position, statuses = initial_position(ivp, count_lanes(ivp))
    size, lanes = statuses.shape
    count = jnp.zeros(lanes, jnp.int32)
    saved = count + schedule.saved_at_start
    zero = jnp.zeros_like(position.point.scale)
    start = _State(
        position=position,
        ticks=count,
        steps=count,
        saved=saved,
        statuses=statuses,
        errors=_Errors(zero, zero, zero),
    )

    def advance(old: _State) -> tuple[_State, Rows | None]:
        position = old.position
        running = (position.t < schedule.end) & (largest(old.statuses) == 0)
        tick = (old.ticks + 1).astype(position.t.dtype) * grid.dt
        tick = jnp.where(old.ticks + 1 >= grid.count, schedule.end, tick)
        stop = schedule.next_stop(position.passed)
        rounding = 2 * limits_of(tick).eps * tick
        t1 = materialize(jnp.where(stop <= tick + rounding, stop, tick))
        model = ivp.during(position.passed, position.modes).model
        t = schedule.user_time(position.t, position.passed)
        times, h = step_times(scheme, schedule, position, t1)
        step, start, dense = fixed_step(scheme, model, t, position.point, times, h)
        arrival, bad_dose = pass_stop(ivp, position._replace(t=t1, point=step.end))

        statuses = step.statuses
        overflow = (statuses == Status.NOT_FINITE) & (h * start.growth > 1)
        statuses = jnp.maximum(statuses, flag((overflow, Status.BLOW_UP)))
        accepted = materialize(running & (largest(statuses) == 0))
        ticks = old.ticks + (
            (t1 >= tick - rounding) & (old.ticks + 1 < grid.count)
        ).astype(jnp.int32)
        new = _State(
            position=arrival,
            ticks=ticks,
            steps=old.steps + 1,
            saved=old.saved,
            statuses=bad_dose,
            errors=old.errors.after(step),
        )
        new = choose(
            accepted,
            new,
            old._replace(statuses=jnp.where(running, statuses, old.statuses)),
        )
        if not grid.window:
            return new, None
        rows, written = _rows_within(
            schedule.saves, grid.window, dense, old, new.position.t
        )
        return new._replace(saved=old.saved + written), rows

    def body(carry: tuple, _: None) -> tuple[tuple, None]:
        old, rows = carry
        new, values = checkpoint(advance)(old)
        if values is not None:
            # Adding, unlike setting, needs no copy of the rows in reverse mode.
            index = old.saved + jnp.arange(grid.window, dtype=jnp.int32)[:, None]
            rows = Rows._make(
                table.at[index, jnp.arange(lanes)].add(x, mode="drop")
                for table, x in zip(rows, values, strict=True)
            )
        if progress is not None:
            before, after = (s.position.t / schedule.end for s in (old, new))
            progress(before, after, (after < 1) & (largest(new.statuses) == 0))
        return (new, rows), None

    zeros = jnp.zeros((len(schedule.saves), lanes, size), position.t.dtype)
    steps = grid.count + (0 if schedule.stops is None else len(schedule.stops) - 1)
    rows = as_tables(Rows(zeros, zeros), ivp) if grid.window else None
    state, rows = _scan_in_blocks(body, (start, rows), steps)
    rows = jax.tree.map(lambda x: x.swapaxes(1, 2), rows)
    t = state.position.t
    first, last = position.point.row, state.position.point.row
    ys, log_if_tiny = read_rows(schedule, first, rows, last, t)
    unfinished = flag((t < schedule.end, Status.TOO_MANY_STEPS))
    return Result(
        ys=ys,
        log_if_tiny=log_if_tiny,
        t=t,
        statuses=jnp.maximum(state.statuses, unfinished),
        attempts=state.steps,
        accepted=state.steps,
        worst_error=state.errors.worst(),
    )


def _rows_within(
    saves: Array, window: int, dense: Callable[[], DenseOutput], old: _State, t1: Lanes
) -> tuple[Rows, Array]:
    """The next `window` rows, zero from `t1` on, and how many lie before `t1`."""
    t0, (size, lanes) = old.position.t, old.statuses.shape
    index = old.saved + jnp.arange(window, dtype=jnp.int32)[:, None]
    times = jnp.take_along_axis(saves, index, axis=0, mode="clip")
    in_step = times < t1

    def evaluate() -> Rows:
        rows = jax.vmap(dense().row)((times - t0) / jnp.where(t1 > t0, t1 - t0, 1))
        return Rows._make(
            jnp.where(in_step[:, None], x, 0).swapaxes(1, 2) for x in rows
        )

    zeros = jnp.zeros((window, lanes, size), t1.dtype)
    rows = lax.cond(anywhere(in_step), evaluate, lambda: Rows(zeros, zeros))
    return rows, in_step.sum(axis=0, dtype=jnp.int32)


def _scan_in_blocks(body: Callable, carry: tuple, steps: int) -> tuple:
    """Run `body` at least `steps` times; reverse mode stores 2 sqrt(steps) states."""
    if steps <= _MAX_SINGLE_SCAN_STEPS:
        return lax.scan(body, carry, length=steps)[0]
    inner = math.isqrt(steps)

    def block(carry: tuple, _: None) -> tuple[tuple, None]:
        return lax.scan(body, carry, length=inner)[0], None

    return lax.scan(checkpoint(block), carry, length=math.ceil(steps / inner))[0]
