"""One solve's inputs, on a clock that starts at zero and runs forwards.

Counting from the start keeps small steps resolvable when ts[0] is, say, 1900.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.lanes import Lanes, Vector, add_lane, largest, take
from .._charts.chart import Point
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status, flag
from .._steps.step import (
    Scheme,
    Step,
    Times,
    Trouble,
    check_start,
    node_times,
    point_at,
)


class Schedule(NamedTuple):
    origin: Lanes
    direction: Lanes
    saves: Float[Array, "saves lanes"]
    stops: Float[Array, "stops lanes"] | None
    """When f jumps or a dose is due, in order; then infinities."""
    fences: Float[Array, "stops+1 2 lanes"] | None
    """For each stretch between stops, the first and last times that f may see."""
    amounts: Float[Array, "stops size lanes"] | None

    @property
    def end(self) -> Lanes:
        return self.saves[-1]

    def next_stop(self, passed: Array) -> Lanes:
        if self.stops is None:
            return self.end
        stop = take(self.stops, passed)
        return jnp.where(stop < self.end, stop, self.end)

    def user_time(self, t: Array, passed: Array | None = None) -> Array:
        """The time for f. After `passed` stops, rounding cannot cross a jump."""
        t = self.direction * self.origin + t
        if self.fences is not None and passed is not None:
            first, last = take(self.fences, passed)
            t += lax.stop_gradient(jnp.minimum(jnp.maximum(t, first), last) - t)
        return self.direction * t


class Task(NamedTuple):
    model: Model
    y0: Vector
    schedule: Schedule
    refusal: Int[Array, " lanes"]
    """What is wrong with the times or the tolerances."""
    rtol: Lanes | None
    atol: Vector | None


def split(task: Task, wanted: list[bool]) -> tuple[Task, Task]:
    """The leaves in which a derivative is `wanted`, and the others."""
    return eqx.partition(task, jax.tree.structure(task).unflatten(wanted))


class Position(NamedTuple):
    t: Lanes
    point: Point
    passed: Int[Array, " lanes"]
    """How many stops lie behind."""


class Result(NamedTuple):
    ys: Float[Array, "saves size lanes"]
    log_ys: Float[Array, "saves size lanes"]
    t: Lanes
    trouble: Trouble
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    worst_error: Lanes

    @property
    def succeeded(self) -> Bool[Array, " lanes"]:
        return largest(self.trouble) == 0

    @staticmethod
    def blank(task: Task) -> "Result":
        """Zeros of the right shapes and types."""
        rows = jnp.zeros((len(task.schedule.saves), *task.y0.shape), task.y0.dtype)
        t, trouble = rows[0, 0], rows[0].astype(jnp.int32)
        return Result(rows, rows, t, trouble, trouble[0], trouble[0], t)


def make_schedule(
    ts: Array, jump_ts: Array | None, doses: tuple[Array, Array] | None
) -> tuple[Schedule, Array]:
    """The schedule of one member, with a lane axis, and what is wrong with it."""
    direction = jnp.where(ts[-1] < ts[0], -1, 1).astype(ts.dtype)
    saves = direction * (ts - ts[0])
    unsorted = ~jnp.isfinite(ts).all() | (jnp.diff(direction * ts) < 0).any()
    refusal = flag((unsorted, Status.BAD_TIMES))
    if jump_ts is None and doses is None:
        return add_lane(Schedule(ts[0], direction, saves, None, None, None)), refusal

    events = [x for x in (doses and doses[0], jump_ts) if x is not None]
    times = direction * jnp.concatenate([*events, direction[None] * jnp.inf])
    refusal = jnp.maximum(
        refusal, flag((jnp.isnan(times).any(), Status.BAD_EVENT_TIMES))
    )
    times = jnp.where(times < direction * ts[0], jnp.inf, times)
    # Merge events that coincide on the solver's clock, so that no step is empty.
    clock = lax.stop_gradient(times - direction * ts[0])
    distinct = jnp.unique(clock, size=len(clock), fill_value=np.inf)
    slot = jnp.searchsorted(distinct, clock)
    earliest, latest = (
        jnp.where(jnp.isinf(distinct), jnp.inf, extreme(times, slot, len(times)))
        for extreme in (jax.ops.segment_min, jax.ops.segment_max)
    )
    eps, tiny = limits_of(ts).eps, np.finfo(ts.dtype).tiny
    margin = jnp.where(jnp.isinf(distinct), 0, eps * jnp.abs(earliest) + tiny)
    after = jnp.pad(latest + margin, (1, 0), constant_values=-np.inf)
    before = jnp.pad(earliest - margin, (0, 1), constant_values=np.inf)
    fences = lax.stop_gradient(jnp.stack([after, before], axis=1))
    amounts = doses and jax.ops.segment_sum(doses[1], slot[: len(doses[0])], len(times))
    stops = earliest - direction * ts[0]
    return add_lane(Schedule(ts[0], direction, saves, stops, fences, amounts)), refusal


def begin(task: Task, lanes: int) -> tuple[Position, Trouble]:
    y0 = jnp.broadcast_to(task.y0, (len(task.y0), lanes))
    zero = jnp.zeros(lanes, y0.dtype)
    position = Position(zero, point_at(task.model, y0), zero.astype(jnp.int32))
    position, bad_dose = _pass_stop(task, position)
    trouble = jnp.maximum(check_start(task.model, y0), bad_dose)
    return position, jnp.maximum(trouble, task.refusal)


def step_times(
    scheme: Scheme, schedule: Schedule, position: Position, t1: Lanes
) -> tuple[Times, Lanes]:
    """The nodes' times, and the signed step size, as the user's f knows them."""
    times = schedule.user_time(node_times(scheme.rule, position.t, t1), position.passed)
    return times, schedule.direction * (t1 - position.t)


def arrive(
    task: Task, position: Position, step: Step, t1: Lanes
) -> tuple[Position, Trouble]:
    return _pass_stop(task, Position(t1, step.end, position.passed))


def _pass_stop(task: Task, position: Position) -> tuple[Position, Trouble]:
    schedule, point = task.schedule, position.point
    trouble = jnp.zeros(point.scale.shape, jnp.int32)
    if schedule.stops is None:
        return position, trouble
    due = take(schedule.stops, position.passed) <= position.t
    if schedule.amounts is not None:
        amount = jnp.where(due, take(schedule.amounts, position.passed), 0)
        dosed = point_at(task.model, point.shallow + amount)
        trouble = flag(
            (due & (check_start(task.model, dosed.scale) > 0), Status.BAD_DOSE)
        )
        stays_deep = (point.exponent != 0) & (amount == 0)
        point = Point(
            jnp.where(stays_deep, point.scale, dosed.scale),
            jnp.where(stays_deep, point.exponent, 0),
            point.linear,
            point.absolute,
            None
            if dosed.totals is None
            else jnp.where(due, dosed.totals, point.totals),  # pyright: ignore[reportArgumentType]
        )
    return Position(position.t, point, position.passed + due.astype(jnp.int32)), trouble


def read_rows(
    schedule: Schedule, first: Point, rows: Point | None, last: Position
) -> tuple[Array, Array]:
    """y and log y at every save time; `rows` has those that steps passed over."""
    saves = schedule.saves[:, None]

    def pick(name: str) -> Array:
        value = getattr(last.point, name)
        if rows is not None:
            value = jnp.where(saves < last.t, getattr(rows, name), value)
        return jnp.where(saves == 0, getattr(first, name), value)

    point = last.point._replace(scale=pick("scale"), exponent=pick("exponent"))
    return point.y, point.log_y
