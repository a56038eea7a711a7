"""The steps that the adjoint follows: solved again, a segment at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._coordinates.increment import rate_in_coordinates
from ..._integrate.adaptive import LoopState, integrate
from ..._integrate.attempt import AttemptedStep
from ..._integrate.controller import Controller
from ..._integrate.ivp import IVP
from ..._integrate.moving_steps import delay_of_end
from ..._integrate.state import Crossing, State
from ..._model.sliding import Modes
from ..._step.dense_output import DenseOutput
from ..._xla.lanes import Lanes, Vector, take
from ..._xla.packing import Packed

_LENGTH, _LARGE_STATE, _LARGE_LENGTH = 128, 1000, 16
"""Attempts in a segment. Most solves take fewer than the first, and are not repeated.
For a large state, memory matters more."""


class StoredStep(NamedTuple):
    t0: Lanes
    t1: Lanes
    """The ends of `dense`."""
    reached: Lanes
    """`t1`, or the root at which the step was cut."""
    dense: DenseOutput
    drift: Vector
    """As in `Equations`."""
    rate: Vector
    """At the start, in the step's coordinates."""
    delay: Vector
    """See `delay_of_end`."""
    passed: Int[Array, " lanes"]
    modes: Modes | None
    crossing: Crossing | None
    previous: Int[Array, " lanes"]
    """The last attempt before this one that was kept, or -1."""

    @property
    def span(self) -> Lanes:
        return self.t1 - self.t0

    def packed(self) -> "Packed[StoredStep]":
        def moving(x: StoredStep) -> tuple:
            return (
                *x[:3],
                x.dense.start.scale,
                x.dense.start.offset,
                *x.dense[1:3],
                x.rate,
            )

        return Packed.of(self, moving)


class Checkpoint(NamedTuple):
    """What a segment starts from."""

    loop_state: LoopState
    last_kept: Int[Array, " lanes"]

    @staticmethod
    def at_start(controller: Controller, ivp: IVP) -> "Checkpoint":
        loop_state = LoopState.at_start(controller, ivp)
        return Checkpoint(loop_state, loop_state.state.attempts - 1)

    @property
    def state(self) -> State:
        return self.loop_state.state

    def packed(self) -> "Packed[Checkpoint]":
        def moving(x: Checkpoint) -> tuple:
            t, point, *_ = x.state.trajectory.position
            return t, point.scale, point.exponent, point.totals, point.offset

        return Packed.of(self, moving)


class Segment(NamedTuple):
    steps: Packed[StoredStep]
    """With the attempts along a first axis. Rejected ones are never read."""

    @staticmethod
    def length(ivp: IVP) -> int:
        return _LENGTH if len(ivp.y0) <= _LARGE_STATE else _LARGE_LENGTH

    @staticmethod
    def blank(controller: Controller, ivp: IVP, start: Checkpoint) -> "Segment":
        (t, point, passed, modes), _, event_log = start.state.trajectory
        y = point.scale
        series = jnp.zeros((_terms(controller), *y.shape), y.dtype)
        offsets = None if point.offset is None else series
        dense = DenseOutput(point._replace(totals=None), series, offsets, None, None)
        crossing = event_log and event_log.crossing
        like = StoredStep(t, t, t, dense, y, y, y, passed, modes, crossing, passed)
        rows = Segment.length(ivp)
        zeros = lambda x: jnp.zeros((rows, *x.shape), x.dtype)  # noqa: E731
        return Segment(jax.tree.map(zeros, like.packed()))

    def step(self, ivp: IVP, index: Int[Array, " lanes"]) -> StoredStep:
        """Each lane's own."""
        step = jax.tree.map(lambda x: take(x, index), self.steps).opened()
        return step._replace(dense=step.dense._replace(signed=ivp.model.signed))


class _Log(NamedTuple):
    written: Array
    last_kept: Int[Array, " lanes"]
    segment: Segment


def solve_segment(
    controller: Controller, ivp: IVP, number: Array, start: Checkpoint, old: Segment
) -> tuple[Checkpoint, Segment]:
    """The attempts of segment `number`, written over `old`; and the state after."""
    length = Segment.length(ivp)

    def record(log: _Log, old: State, new: State, attempted: AttemptedStep) -> _Log:
        step = _stored(
            ivp, old, new, attempted, log.last_kept, _terms(controller)
        ).packed()
        steps = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(
                rows, x, log.written, 0, allow_negative_indices=False
            ),
            log.segment.steps,
            step,
        )
        kept = new.accepted > old.accepted
        last_kept = jnp.where(kept, number * length + log.written, log.last_kept)
        return _Log(log.written + 1, last_kept, Segment(steps))

    log = _Log(jnp.int32(0), start.last_kept, old)
    end, log = integrate(
        controller, ivp, start.loop_state, log, record, lambda log: log.written < length
    )
    return Checkpoint(end, log.last_kept), log.segment


def _terms(controller: Controller) -> int:
    return max(x.scheme.rule.num_nodes for x in (controller, controller.last))


def _stored(
    ivp: IVP,
    old: State,
    new: State,
    attempted: AttemptedStep,
    previous: Array,
    terms: int,
) -> StoredStep:
    position, event_log, dense = (
        old.trajectory.position,
        new.trajectory.event_log,
        attempted.dense,
    )
    series, offsets = jax.tree.map(
        lambda x: jnp.pad(x, ((0, terms - len(x)), (0, 0), (0, 0))), dense[1:3]
    )
    start, linear, y = attempted.start, dense.start.linear, dense.start.scale
    direction, h = lax.stop_gradient((ivp.schedule.direction, attempted.t1 - old.t))
    model, value = ivp.during(position.passed, position.modes).model, start.value
    if old.tangents is not None:  # That of the start has no derivative.
        value = model(ivp.schedule.user_time(old.t, position.passed), y)
    return StoredStep(
        t0=old.t,
        t1=attempted.t1,
        reached=new.t,
        dense=DenseOutput(
            dense.start._replace(totals=None), series, offsets, None, None
        ),
        drift=jnp.where(linear, 0, direction * h * start.drift),
        rate=direction * rate_in_coordinates(value, y, linear, model.per_capita),
        delay=delay_of_end(ivp, position, start, attempted.t1, old.history.peak),
        passed=position.passed,
        modes=position.modes,
        crossing=event_log and event_log.crossing,
        previous=previous,
    )
