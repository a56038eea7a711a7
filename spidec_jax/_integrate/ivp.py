"""The problem, position and result types of the adaptive and fixed-step loops."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._coordinates.point import Point, Rows, check_start, point_after, point_at
from .._model.mode_changes import Place, initial_modes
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
    """The `Status` of invalid times or tolerances; zero if they are valid."""
    rtol: Lanes | None
    atol: Vector | None
    max_dt: Lanes | None
    max_steps: Int[Array, " lanes"] | None
    steps_per_flip: Int[Array, " lanes"] | None
    """What each flip of a switch in t adds to `max_steps`."""

    def during(self, passed: Array, modes: Modes | None, sliding: bool = True) -> "IVP":
        """The problem with the infusions after `passed` stops, and f held in
        `modes`."""
        inflows = self.schedule.inflows
        inflow = None if inflows is None else take(inflows, passed)
        return self._replace(model=self.model.during(inflow, modes, sliding))


def split(ivp: IVP, wanted: list[bool]) -> tuple[IVP, IVP]:
    """Partition `ivp` into the leaves whose derivative is `wanted`, and the rest."""
    return eqx.partition(ivp, jax.tree.structure(ivp).unflatten(wanted))


def leaves_with_tangents(ivp: IVP, tangent: IVP) -> list[bool]:
    """For each leaf of `ivp`, whether `tangent` has a tangent for it."""
    return [dx is not None for dx in jax.tree.structure(ivp).flatten_up_to(tangent)]


class Position(NamedTuple):
    """A time on the solver's clock, with the state and the switches' modes there."""

    t: Lanes
    point: Point
    passed: Int[Array, " lanes"]
    """The number of stops that have been passed."""
    modes: Modes | None = None


class Ending(NamedTuple):
    """Where and why a solve with events ended."""

    t: Lanes
    firings: Int[Array, " lanes"]
    ended_by: Int[Array, " lanes"]
    """The index of the terminal event that fired, or -1."""


class Result(NamedTuple):
    """The saved states, statuses and statistics of a solve, for each lane."""

    ys: Float[Array, "saves size lanes"]
    log_if_tiny: Float[Array, "saves size lanes"]
    """log y where y underflows; otherwise zero."""
    t: Lanes
    statuses: Statuses
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    worst_error: Lanes
    ending: Ending | None = None

    @property
    def outputs(self) -> list[Array]:
        """The differentiable fields: the saved states and, with events, the end
        time."""
        return [self.ys, self.log_if_tiny, *(self.ending or ())[:1]]

    def with_outputs(self, outputs: Sequence[Array]) -> "Result":
        ys, log_if_tiny, *t = outputs
        ending = self.ending and self.ending._replace(t=t[0])
        return self._replace(ys=ys, log_if_tiny=log_if_tiny, ending=ending)

    def tangent(self, outputs: Sequence[Array]) -> "Result":
        """The tangent of this result, given the tangents of its `outputs`."""
        return jax.tree.map(lambda _: None, self).with_outputs(outputs)

    @property
    def succeeded(self) -> Bool[Array, " lanes"]:
        return largest(self.statuses) == 0

    @staticmethod
    def zeros(ivp: IVP) -> "Result":
        """Zeros of the right shapes and types."""
        rows = jnp.zeros((len(ivp.schedule.saves), *ivp.y0.shape), ivp.y0.dtype)
        t, statuses = rows[0, 0], rows[0].astype(jnp.int32)
        count = statuses[0]
        ending = Ending(t, count, count) if ivp.model.event_actions else None
        return Result(
            ys=rows,
            log_if_tiny=rows,
            t=t,
            statuses=statuses,
            attempts=count,
            accepted=count,
            worst_error=t,
            ending=ending,
        )


def initial_position(
    ivp: IVP, lanes: int, offset: bool = False
) -> tuple[Position, Statuses]:
    """The initial position, after any dose at t = 0, and the inputs' statuses.

    With `offset`, the point has a `Point.offset`, which carries tangents in y.
    """
    y0 = jnp.broadcast_to(ivp.y0, (len(ivp.y0), lanes))
    zero = jnp.zeros(lanes, y0.dtype)
    point = point_at(ivp.model, y0)
    point = point._replace(offset=jnp.zeros_like(y0) if offset else None)
    position = Position(zero, point, zero.astype(jnp.int32))
    position, bad_dose = pass_stop(ivp, position)
    if (switches := ivp.model.switches) is not None:
        t = ivp.schedule.user_time(position.t, position.passed)
        model, at = lax.stop_gradient((ivp.model, Place(t, position.point.scale)))
        modes = model.each_member(initial_modes, switches.zero_modes(y0), at)
        position = position._replace(modes=spread(modes, lanes))
    statuses = jnp.maximum(check_start(ivp.model, y0), bad_dose)
    return position, jnp.maximum(statuses, ivp.input_status)


def step_times(
    scheme: Scheme, schedule: Schedule, position: Position, t1: Lanes
) -> tuple[Times, Lanes]:
    """The nodes' times and the signed step size, in the user's time."""
    times = schedule.user_time(node_times(scheme.rule, position.t, t1), position.passed)
    return times, schedule.direction * (t1 - position.t)


def pass_stop(ivp: IVP, position: Position) -> tuple[Position, Statuses]:
    """Pass the next stop in the lanes that have reached it, and add its bolus."""
    schedule, point = ivp.schedule, position.point
    statuses = jnp.zeros(point.scale.shape, jnp.int32)
    if schedule.stops is None:
        return position, statuses
    reached = take(schedule.stops, position.passed) <= position.t
    if schedule.amounts is not None:
        amount = jnp.where(reached, take(schedule.amounts, position.passed), 0)
        y = point.y + amount
        statuses = flag((reached & (check_start(ivp.model, y) > 0), Status.BAD_DOSE))
        stays_rescaled = point.is_rescaled & (amount == 0)
        offset = None if point.offset is None else point.offset + amount
        point = point_after(ivp.model, point, y, stays_rescaled, reached, offset)
    passed = position.passed + reached.astype(jnp.int32)
    return position._replace(point=point, passed=passed), statuses


def read_rows(
    schedule: Schedule, first: Rows, interior: Rows | None, last: Rows, t: Lanes
) -> Rows:
    """The state at every save time, once the solve has reached `last` at `t`.

    `interior` holds the rows that were saved on the way, if there are any.
    """
    saves = schedule.saves[:, None]
    rows = last if interior is None else choose(saves < t, interior, last)
    return choose(saves == 0, first, rows)
