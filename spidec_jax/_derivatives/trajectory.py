"""The steps that the adjoint follows: solved again, a segment at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._backend.lanes import Lanes, Vector, anywhere, choose, take
from .._backend.packing import Packed
from .._charts.chart import chart_rate
from .._loops.attempt import Taken, attempt
from .._loops.controller import Controller
from .._loops.ivp import IVP
from .._loops.saving import Cursor, save
from .._loops.spikes import delay_of_end
from .._loops.state import Crossing, State
from .._model.sliding import Modes
from .._steps.dense_output import DenseOutput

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

    state: State
    """Without Newton's matrix, which is large."""
    cursor: Cursor
    last_kept: Int[Array, " lanes"]
    handed_over: Bool[Array, " lanes"]
    """The same in every lane."""

    @staticmethod
    def at_start(controller: Controller, ivp: IVP) -> "Checkpoint":
        state = _without_matrix(controller.start(ivp))
        cursor = Cursor.at_start(ivp.schedule, state.t)
        return Checkpoint(state, cursor, state.attempts - 1, state.attempts > 0)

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
        (t, point, passed, modes), _, cut = start.state.trajectory
        y = point.scale
        series = jnp.zeros((_terms(controller), *y.shape), y.dtype)
        offsets = None if point.offset is None else series
        dense = DenseOutput(point._replace(totals=None), series, offsets, None, None)
        crossing = cut and cut.crossing
        like = StoredStep(t, t, t, dense, y, y, y, passed, modes, crossing, passed)
        rows = Segment.length(ivp)
        zeros = lambda x: jnp.zeros((rows, *x.shape), x.dtype)  # noqa: E731
        return Segment(jax.tree.map(zeros, like.packed()))

    def step(self, ivp: IVP, index: Int[Array, " lanes"]) -> StoredStep:
        """Each lane's own."""
        step = jax.tree.map(lambda x: take(x, index), self.steps).opened()
        return step._replace(dense=step.dense._replace(signed=ivp.model.signed))


def solve_segment(
    controller: Controller, ivp: IVP, number: Array, start: Checkpoint, old: Segment
) -> tuple[Checkpoint, Segment]:
    """The attempts of segment `number`, written over `old`; and the state after."""
    saves, length = ivp.schedule.saves, Segment.length(ivp)

    def advance(by: Controller, carry: tuple[Array, Checkpoint, Segment]) -> tuple:
        index, (old, cursor, last_kept, handed_over), segment = carry
        new, taken = attempt(by, ivp, old, cursor.next_save)
        if len(saves) > 2:
            cursor = save(saves, taken, old.t, new.t, None, cursor)[1]
        step = _stored(ivp, old, new, taken, last_kept, _terms(controller)).packed()
        steps = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(
                rows, x, index, 0, allow_negative_indices=False
            ),
            segment.steps,
            step,
        )
        kept = new.accepted > old.accepted
        last_kept = jnp.where(kept, number * length + index, last_kept)
        return (
            index + 1,
            Checkpoint(new, cursor, last_kept, handed_over),
            Segment(steps),
        )

    def march(
        by: Controller, turn: bool, index: Array, now: Checkpoint, segment: Segment
    ) -> tuple[Array, Checkpoint, Segment]:
        def goes_on(carry: tuple[Array, Checkpoint, Segment]) -> Array:
            running = anywhere(carry[1].state.running)
            return (
                (carry[0] < length) & anywhere(carry[1].handed_over == turn) & running
            )

        now = now._replace(state=by.with_blank_matrix(ivp, now.state))
        index, now, segment = lax.while_loop(
            goes_on, functools.partial(advance, by), (index, now, segment)
        )
        return index, now._replace(state=_without_matrix(now.state)), segment

    index, now, segment = march(controller, False, jnp.int32(0), start, old)
    if controller.successor is None:
        return now, segment
    last, due = (
        controller.last,
        ~anywhere(now.handed_over) & ~anywhere(now.state.running),
    )
    state = choose(due, _without_matrix(last.taking_over(ivp, now.state)), now.state)
    now = now._replace(state=state, handed_over=now.handed_over | due)
    return march(last, True, index, now, segment)[1:]


def _without_matrix(state: State) -> State:
    return state._replace(history=state.history._replace(matrix=None))


def _terms(controller: Controller) -> int:
    return max(x.scheme.rule.num_nodes for x in (controller, controller.last))


def _stored(
    ivp: IVP, old: State, new: State, taken: Taken, previous: Array, terms: int
) -> StoredStep:
    position, cut, dense = old.trajectory.position, new.trajectory.cut, taken.dense
    series, offsets = jax.tree.map(
        lambda x: jnp.pad(x, ((0, terms - len(x)), (0, 0), (0, 0))), dense[1:3]
    )
    start, linear, y = taken.start, dense.start.linear, dense.start.scale
    direction, h = lax.stop_gradient((ivp.schedule.direction, taken.t1 - old.t))
    model, value = ivp.during(position.passed, position.modes).model, start.value
    if old.tangents is not None:  # That of the start has no derivative.
        value = model(ivp.schedule.user_time(old.t, position.passed), y)
    return StoredStep(
        t0=old.t,
        t1=taken.t1,
        reached=new.t,
        dense=DenseOutput(
            dense.start._replace(totals=None), series, offsets, None, None
        ),
        drift=jnp.where(linear, 0, direction * h * start.drift),
        rate=direction * chart_rate(value, y, linear, model.per_capita),
        delay=delay_of_end(ivp, position, start, taken.t1, old.history.peak),
        passed=position.passed,
        modes=position.modes,
        crossing=cut and cut.crossing,
        previous=previous,
    )
