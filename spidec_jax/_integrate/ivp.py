"""What both time loops share: the problem, a position along it, and the result."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._coordinates.point import Point, Rows, check_start, point_after, point_at
from .._model.mode_changes import Place, first_modes
from .._model.model import Model
from .._model.sliding import Modes
from .._model.status import Status, Statuses, flag
from .._step.scheme import Scheme, node_times
from .._xla.lanes import Lanes, Times, Vector, choose, largest, spread, take
from .schedule import Schedule


class IVP(NamedTuple):
    """An initial value problem for each lane: all the arrays that a solve reads."""

    model: Model
    y0: Vector
    schedule: Schedule
    input_status: Int[Array, " lanes"]
    """What is wrong with the times or the tolerances."""
    rtol: Lanes | None
    atol: Vector | None
    max_dt: Lanes | None
    max_steps: Int[Array, " lanes"] | None
    steps_per_flip: Int[Array, " lanes"] | None
    """What each flip of a switch in t adds to `max_steps`."""

    def during(self, passed: Array, modes: Modes | None, sliding: bool = True) -> "IVP":
        """With f as it is after `passed` stops, in these modes."""
        inflows = self.schedule.inflows
        inflow = None if inflows is None else take(inflows, passed)
        return self._replace(model=self.model.during(inflow, modes, sliding))


def split(ivp: IVP, wanted: list[bool]) -> tuple[IVP, IVP]:
    """The leaves in which a derivative is `wanted`, and the others."""
    return eqx.partition(ivp, jax.tree.structure(ivp).unflatten(wanted))


def moved_by(ivp: IVP, tangent: IVP) -> list[bool]:
    return [dx is not None for dx in jax.tree.structure(ivp).flatten_up_to(tangent)]


class Position(NamedTuple):
    t: Lanes
    point: Point
    passed: Int[Array, " lanes"]
    """How many stops lie behind."""
    modes: Modes | None = None


class Ending(NamedTuple):
    """Of a solve with events."""

    t: Lanes
    firings: Int[Array, " lanes"]
    ended_by: Int[Array, " lanes"]
    """The event that ended it, or -1."""


class Result(NamedTuple):
    ys: Float[Array, "saves size lanes"]
    log_if_tiny: Float[Array, "saves size lanes"]
    """As in `Rows`."""
    t: Lanes
    statuses: Statuses
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    worst_error: Lanes
    ending: Ending | None = None

    @property
    def outputs(self) -> list[Array]:
        """What has derivatives."""
        return [self.ys, self.log_if_tiny, *(self.ending or ())[:1]]

    def with_outputs(self, outputs: Sequence[Array]) -> "Result":
        ys, log_if_tiny, *t = outputs
        ending = self.ending and self.ending._replace(t=t[0])
        return self._replace(ys=ys, log_if_tiny=log_if_tiny, ending=ending)

    def tangent(self, outputs: Sequence[Array]) -> "Result":
        """From those of its outputs."""
        return jax.tree.map(lambda _: None, self).with_outputs(outputs)

    @property
    def succeeded(self) -> Bool[Array, " lanes"]:
        return largest(self.statuses) == 0

    @staticmethod
    def blank(ivp: IVP) -> "Result":
        """Zeros of the right shapes and types."""
        rows = jnp.zeros((len(ivp.schedule.saves), *ivp.y0.shape), ivp.y0.dtype)
        t, statuses = rows[0, 0], rows[0].astype(jnp.int32)
        count = statuses[0]
        ending = Ending(t, count, count) if ivp.model.event_actions else None
        return Result(rows, rows, t, statuses, count, count, t, ending)


def begin(ivp: IVP, lanes: int, offset: bool = False) -> tuple[Position, Statuses]:
    y0 = jnp.broadcast_to(ivp.y0, (len(ivp.y0), lanes))
    zero = jnp.zeros(lanes, y0.dtype)
    point = point_at(ivp.model, y0)
    point = point._replace(offset=jnp.zeros_like(y0) if offset else None)
    position = Position(zero, point, zero.astype(jnp.int32))
    position, bad_dose = pass_stop(ivp, position)
    if (switches := ivp.model.switches) is not None:
        t = ivp.schedule.user_time(position.t, position.passed)
        model, at = lax.stop_gradient((ivp.model, Place(t, position.point.scale)))
        modes = model.each_member(first_modes, switches.blank_modes(y0), at)
        position = position._replace(modes=spread(modes, lanes))
    statuses = jnp.maximum(check_start(ivp.model, y0), bad_dose)
    return position, jnp.maximum(statuses, ivp.input_status)


def step_times(
    scheme: Scheme, schedule: Schedule, position: Position, t1: Lanes
) -> tuple[Times, Lanes]:
    """The nodes' times, and the signed step size, as the user's f knows them."""
    times = schedule.user_time(node_times(scheme.rule, position.t, t1), position.passed)
    return times, schedule.direction * (t1 - position.t)


def pass_stop(ivp: IVP, position: Position) -> tuple[Position, Statuses]:
    schedule, point = ivp.schedule, position.point
    statuses = jnp.zeros(point.scale.shape, jnp.int32)
    if schedule.stops is None:
        return position, statuses
    due = take(schedule.stops, position.passed) <= position.t
    if schedule.amounts is not None:
        amount = jnp.where(due, take(schedule.amounts, position.passed), 0)
        y = point.y + amount
        statuses = flag((due & (check_start(ivp.model, y) > 0), Status.BAD_DOSE))
        stays_rescaled = point.is_rescaled & (amount == 0)
        offset = None if point.offset is None else point.offset + amount
        point = point_after(ivp.model, point, y, stays_rescaled, due, offset)
    passed = position.passed + due.astype(jnp.int32)
    return position._replace(point=point, passed=passed), statuses


def read_rows(
    schedule: Schedule, first: Rows, passed: Rows | None, last: Rows, t: Lanes
) -> Rows:
    """The row at every save time, once the solve has reached `last` at `t`."""
    saves = schedule.saves[:, None]
    rows = last if passed is None else choose(saves < t, passed, last)
    return choose(saves == 0, first, rows)
