"""The stored trajectory that the adjoint follows, recomputed a segment at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._coordinates.increment import rate_in_coordinates
from ..._coordinates.point import Point
from ..._integrate.adaptive import LoopState, integrate
from ..._integrate.attempt import AttemptedStep
from ..._integrate.controller import Controller
from ..._integrate.ivp import IVP
from ..._integrate.moving_steps import end_time_gradient
from ..._integrate.state import Crossing, State
from ..._model.sliding import Modes
from ..._step.dense_output import DenseOutput
from ..._xla.lanes import Lanes, Stages, Vector, take
from ..._xla.packing import Packed

_SEGMENT_LENGTH = 128
"""Attempts in a segment. Most solves take fewer, and so are not repeated."""
_LARGE_STATE = 1000
"""Above this many components, memory matters more than repeated solves."""
_LARGE_SEGMENT_LENGTH = 16
"""Attempts in a segment for such a large state."""


class StoredStep(NamedTuple):
    """The record of one attempted step that the adjoint needs."""

    t0: Lanes
    t1: Lanes
    """The end of the interval that `dense` covers, from `t0`."""
    reached: Lanes
    """`t1`, or the root at which the step was cut."""
    dense: DenseOutput
    drift: Vector
    """The part of each increment that the exponent takes; see `Equations.drift`."""
    rate: Vector
    """The time derivative at the start, in the step's coordinates."""
    delay: Vector
    """How far the step's end moves with each component of y; see
    `end_time_gradient`."""
    passed: Int[Array, " lanes"]
    modes: Modes | None
    crossing: Crossing | None
    previous: Int[Array, " lanes"]
    """The last accepted attempt before this one, or -1."""

    @property
    def span(self) -> Lanes:
        return self.t1 - self.t0

    def packed(self) -> "Packed[StoredStep]":
        def differentiable_leaves(x: StoredStep) -> tuple:
            return (
                x.t0,
                x.t1,
                x.reached,
                x.dense.start.scale,
                x.dense.start.offset,
                x.dense.series,
                x.dense.offsets,
                x.rate,
            )

        return Packed.of(self, differentiable_leaves)


class Checkpoint(NamedTuple):
    """The solver's state at the start of a segment."""

    loop_state: LoopState
    last_accepted: Int[Array, " lanes"]

    @staticmethod
    def at_start(controller: Controller, ivp: IVP) -> "Checkpoint":
        loop_state = LoopState.at_start(controller, ivp)
        return Checkpoint(loop_state, loop_state.state.attempts - 1)

    @property
    def state(self) -> State:
        return self.loop_state.state

    def packed(self) -> "Packed[Checkpoint]":
        def differentiable_leaves(x: Checkpoint) -> tuple:
            position = x.state.trajectory.position
            t, point = position.t, position.point
            return t, point.scale, point.exponent, point.totals, point.offset

        return Packed.of(self, differentiable_leaves)


class Segment(NamedTuple):
    """A fixed number of consecutive attempts."""

    steps: Packed[StoredStep]
    """The attempts, along a first axis. Rejected ones are never read."""

    @staticmethod
    def length(ivp: IVP) -> int:
        return _SEGMENT_LENGTH if len(ivp.y0) <= _LARGE_STATE else _LARGE_SEGMENT_LENGTH

    @staticmethod
    def zeros(controller: Controller, ivp: IVP, start: Checkpoint) -> "Segment":
        trajectory = start.state.trajectory
        (t, point, passed, modes), event_log = trajectory.position, trajectory.event_log
        y = point.scale
        series = jnp.zeros((_series_length(controller), *y.shape), y.dtype)
        offsets = None if point.offset is None else series
        dense = _bare_dense_output(point, series, offsets)
        crossing = event_log and event_log.crossing
        like = StoredStep(
            t0=t,
            t1=t,
            reached=t,
            dense=dense,
            drift=y,
            rate=y,
            delay=y,
            passed=passed,
            modes=modes,
            crossing=crossing,
            previous=passed,
        )
        rows = Segment.length(ivp)
        return Segment(
            jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), like.packed())
        )

    def step(self, ivp: IVP, index: Int[Array, " lanes"]) -> StoredStep:
        """The stored step at each lane's own `index`."""
        step = jax.tree.map(lambda x: take(x, index), self.steps).unpacked()
        return step._replace(dense=step.dense._replace(signed=ivp.model.signed))


class _Log(NamedTuple):
    written: Array
    last_accepted: Int[Array, " lanes"]
    segment: Segment


def solve_segment(
    controller: Controller, ivp: IVP, number: Array, start: Checkpoint, old: Segment
) -> tuple[Checkpoint, Segment]:
    """Solve segment `number` into the buffer `old`; also return the next checkpoint."""
    length = Segment.length(ivp)

    def record(log: _Log, old: State, new: State, attempted: AttemptedStep) -> _Log:
        step = _stored(
            ivp, old, new, attempted, log.last_accepted, _series_length(controller)
        ).packed()
        steps = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(
                rows, x, log.written, 0, allow_negative_indices=False
            ),
            log.segment.steps,
            step,
        )
        accepted = new.accepted > old.accepted
        last_accepted = jnp.where(
            accepted, number * length + log.written, log.last_accepted
        )
        return _Log(log.written + 1, last_accepted, Segment(steps))

    log = _Log(jnp.int32(0), start.last_accepted, old)
    end, log = integrate(
        controller, ivp, start.loop_state, log, record, lambda log: log.written < length
    )
    return Checkpoint(end, log.last_accepted), log.segment


def _bare_dense_output(
    start: Point, series: Stages, offsets: Stages | None
) -> DenseOutput:
    """A `DenseOutput` without the parts that are not stored for each step."""
    start = start._replace(totals=None)
    return DenseOutput(start, series, offsets, signed=None, conserve=None)


def _series_length(controller: Controller) -> int:
    """The series length that fits the schemes before and after a method switch."""
    return max(x.scheme.rule.num_nodes for x in (controller, controller.last))


def _stored(
    ivp: IVP,
    old: State,
    new: State,
    attempted: AttemptedStep,
    previous: Array,
    terms: int,
) -> StoredStep:
    position, event_log = old.trajectory.position, new.trajectory.event_log
    dense = attempted.dense
    series, offsets = jax.tree.map(
        lambda x: jnp.pad(x, ((0, terms - len(x)), (0, 0), (0, 0))),
        (dense.series, dense.offsets),
    )
    start, linear, y = attempted.start, dense.start.linear, dense.start.scale
    direction, h = lax.stop_gradient((ivp.schedule.direction, attempted.t1 - old.t))
    model, value = ivp.during(position.passed, position.modes).model, start.value
    if old.tangents is not None:  # `start.value` carries no tangent.
        value = model(ivp.schedule.user_time(old.t, position.passed), y)
    return StoredStep(
        t0=old.t,
        t1=attempted.t1,
        reached=new.t,
        dense=_bare_dense_output(dense.start, series, offsets),
        drift=jnp.where(linear, 0, direction * h * start.drift),
        rate=direction * rate_in_coordinates(value, y, linear, model.per_capita),
        delay=end_time_gradient(ivp, position, start, attempted.t1, old.history.peak),
        passed=position.passed,
        modes=position.modes,
        crossing=event_log and event_log.crossing,
        previous=previous,
    )
