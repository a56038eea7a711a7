"""One attempt of an adaptive solve: pick a size, step, and judge the result."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._backend.fusion import once
from .._backend.kernel import needs_marking
from .._backend.lanes import Lanes, Vector, apart, choose, count_lanes, largest, take
from .._charts.switching import Opening, open_step
from .._model.precision import limits_of
from .._model.status import Status, flag
from .._steps.spectrum import Mode, fastest_rate
from .._steps.step import (
    ABRUPT,
    MAX_LOG_ERROR,
    History,
    Rates,
    Scheme,
    Segment,
    Step,
    Tolerance,
    Trouble,
    take_step,
)
from .schedule import Position, Task, arrive, begin, step_times

_SAFETY = 0.8
_MAX_GROWTH = 4.0
_FORCED_SAMPLES = 50
"""Steps at the least when f depends on t: exact decay would stride over a pulse."""


class Trajectory(NamedTuple):
    """The differentiable part of the state."""

    position: Position
    rates: Rates
    last_h: Lanes
    """Zero at the start and after a stop, where `rates` predict nothing."""


class State(NamedTuple):
    trajectory: Trajectory
    h: Lanes
    longest: Lanes
    """The largest step so far, as the model's time scale."""
    peak: Vector
    last_ratio: Lanes
    worst_ratio: Lanes
    trouble: Trouble
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    sluggish: Int[Array, " lanes"]
    """Attempts that were limited although the state hardly moved: stiffness."""
    running: Bool[Array, " lanes"]
    fastest_mode: Vector | None

    @property
    def t(self) -> Lanes:
        return self.trajectory.position.t


@dataclass(frozen=True)
class Controller:
    scheme: Scheme
    max_steps: int
    time_dependent: bool
    derivative: Mode | None = None
    """Set while differentiating, when steps must suit the derivatives too."""

    def start(self, task: Task) -> State:
        position, trouble = begin(task, count_lanes(task))
        zero, y = jnp.zeros_like(position.t), position.point.scale
        trajectory = Trajectory(position, Rates.zero(self.scheme.rule, y), zero)
        h, count = zero + task.schedule.end / 100, position.passed * 0
        running = (largest(trouble) == 0) & (task.schedule.end > 0)
        mode = None if self.derivative is None else jnp.zeros_like(y)
        h, peak = lax.stop_gradient((h, jnp.abs(y)))
        return State(
            trajectory=trajectory,
            h=h,
            longest=zero,
            peak=peak,
            last_ratio=zero,
            worst_ratio=zero,
            trouble=trouble,
            attempts=count,
            accepted=count,
            sluggish=count,
            running=running,
            fastest_mode=mode,
        )

    def open(self, task: Task, position: Position) -> Opening:
        t = task.schedule.user_time(position.t, position.passed)
        return open_step(task.model, t, position.point)

    def advance(
        self,
        task: Task,
        state: State,
        opening: Opening,
        t1: Lanes,
        next_save: Lanes,
    ) -> tuple[Trajectory, Step, Tolerance, Trouble]:
        """The step to `t1`, whether or not it is accurate."""
        position, rates, last_h = state.trajectory
        times, signed_h = step_times(self.scheme, task.schedule, position, t1)
        h = t1 - position.t
        stretch = jnp.where(last_h > 0, h / jnp.where(last_h > 0, last_h, 1), 0)
        tolerance = self._tolerance(task, state, opening, h, next_save)
        history = History(rates, once(lax.stop_gradient(stretch)))
        step = take_step(
            self.scheme, task.model, opening, times, signed_h, history, tolerance
        )
        arrival, bad_dose = arrive(task, position, step, t1)
        last_h = jnp.where(arrival.passed > position.passed, 0, h)
        return Trajectory(arrival, step.rates, last_h), step, tolerance, bad_dose

    def segment(self, task: Task, before: Trajectory, after: Trajectory) -> Segment:
        """The interpolant of the accepted step between two states."""
        start = before.position.point._replace(linear=after.position.point.linear)
        return Segment.of(self.scheme.rule, task.model, start, after.rates)

    def attempt(self, task: Task, state: State, saved: Array) -> State:
        """Try one step, given how many rows are saved."""
        saves = task.schedule.saves
        task = task._replace(schedule=task.schedule._replace(saves=saves[-1:]))
        next_save = take(saves, saved)
        if needs_marking() or (len(saves) <= 2 and self.derivative != "reverse"):
            return self._attempt(task, state, next_save)
        # Away from the saved rows and the tape, which are the loop's large buffers.
        return apart(lambda: self._attempt(task, state, next_save), state)

    def _attempt(self, task: Task, state: State, next_save: Lanes) -> State:
        position, schedule = state.trajectory.position, task.schedule
        opening = self.open(task, position)
        wanted, fastest_mode = self._size(
            *lax.stop_gradient((task, state, opening, next_save))
        )
        stop = schedule.next_stop(position.passed)
        t1 = once(
            jnp.where(position.t + 1.05 * wanted >= stop, stop, position.t + wanted)
        )
        h = lax.stop_gradient(t1 - position.t)
        trajectory, step, tolerance, bad_dose = self.advance(
            task, state, opening, t1, next_save
        )

        ratios = once(self._error_ratios(lax.stop_gradient(step), tolerance))
        ratio = largest(ratios)
        kept = once(state.running & (ratio <= 1))
        stalled = wanted <= _resolution(position.t)
        trouble = jnp.where(
            stalled,
            _diagnose(step, opening, h * schedule.direction, ratios, state.peak),
            jnp.where(step.trouble >= Status.UNDEFINED, step.trouble, 0),
        )
        trouble = jnp.where(kept, bad_dose, trouble)
        trouble = once(jnp.where(state.running, trouble, state.trouble))

        trajectory = choose(kept, trajectory, state.trajectory)
        moved = jnp.abs(step.increment) > 0.05 * jnp.where(
            step.start.linear, jnp.abs(step.end.scale), 1
        )
        sluggish = state.running & ~largest(moved) & (ratio > 0.01)
        attempts = state.attempts + state.running.astype(jnp.int32)
        return State(
            trajectory,
            self._next_size(state, h, wanted, ratio, kept, sluggish),
            jnp.where(
                kept,
                jnp.maximum(state.longest, h),
                jnp.where(state.attempts == 0, h, state.longest),
            ),
            jnp.maximum(
                state.peak,
                jnp.abs(lax.stop_gradient(trajectory.position.point).shallow),
            ),
            jnp.where(kept, ratio, state.last_ratio),
            jnp.where(kept, jnp.maximum(state.worst_ratio, ratio), state.worst_ratio),
            trouble,
            attempts,
            state.accepted + kept.astype(jnp.int32),
            state.sluggish + sluggish.astype(jnp.int32),
            (trajectory.position.t < schedule.end)
            & (largest(trouble) == 0)
            & (attempts < self.max_steps),
            fastest_mode,
        )

    def verdict(self, task: Task, state: State) -> Trouble:
        short = state.t < task.schedule.end
        stiff = (2 * state.sluggish > state.attempts) & (not self.scheme.is_stiff)
        out_of_steps = flag(
            (short, Status.TOO_MANY_STEPS), (short & stiff, Status.TOO_STIFF)
        )
        return jnp.maximum(state.trouble, out_of_steps)

    def _size(
        self, task: Task, state: State, opening: Opening, next_save: Lanes
    ) -> tuple[Lanes, Vector | None]:
        assert task.rtol is not None
        # With no history, go by the fastest decline. Fast *rises* are no guide: they
        # are mostly inflow into a nearly empty compartment.
        growth = task.schedule.direction * opening.per_capita_rate
        decline = largest(-growth)
        first_reach = jnp.sqrt(jnp.sqrt(task.rtol))
        cautious = jnp.where(decline > 0, first_reach / decline, jnp.inf)
        # A step is accurate relative to its end. Early in it, what has just begun to
        # fill is smaller by any factor, so no saved point may lie there.
        filling = largest((opening.y == 0) | (growth * state.h > 1))
        due = next_save - state.t
        early = filling & (due > _resolution(state.t))
        cautious = jnp.where(early, jnp.minimum(cautious, due), cautious)
        cold = (state.trajectory.last_h == 0) & (cautious < state.h)
        h = jnp.where(cold, jnp.maximum(cautious, 1e-12 * state.h), state.h)
        if self.time_dependent:
            h = jnp.minimum(h, task.schedule.end / _FORCED_SAMPLES)
        mode = state.fastest_mode
        if self.derivative is not None and mode is not None:
            rate, mode = fastest_rate(task.model, opening, mode, self.derivative)
            reach = 4 * jnp.exp(_rough_log(task.rtol) / (self.scheme.order + 1)).astype(
                h.dtype
            )
            reach = jnp.where(state.trajectory.last_h == 0, first_reach, reach)
            limit = jnp.minimum(reach, 1) / rate
            if self.scheme.is_stiff:
                # Steps that grow by half at most resolve every mode until it has died.
                stride = jnp.minimum(
                    1.5 * state.trajectory.last_h, task.schedule.end / _FORCED_SAMPLES
                )
                limit = jnp.maximum(limit, jnp.maximum(stride, 1e-6 * h))
            h = jnp.minimum(h, limit)
        return once(jnp.maximum(h, _resolution(state.t))), mode

    def _next_size(
        self,
        state: State,
        h: Lanes,
        wanted: Lanes,
        ratio: Lanes,
        kept: Array,
        sluggish: Array,
    ) -> Lanes:
        last_h = lax.stop_gradient(state.trajectory.last_h)
        order, continues = self.scheme.error_order, kept & (last_h > 0)
        room = math.log(_SAFETY) - _rough_log(ratio) / order
        fall = _rough_log(jnp.maximum(state.last_ratio, 0.01) / ratio) / order
        # Gustafsson's predictive rule: an error that is growing will go on growing.
        change = room + jnp.minimum(_rough_log(h / last_h) + fall, 0)
        if not self.scheme.is_stiff:
            # At the limit of stability that rule oscillates, and his PI rule does not.
            change = jnp.where(sluggish, 0.3 * room + 0.4 * fall, change)
        factor = jnp.exp(jnp.where(continues, change, room)).astype(h.dtype)
        # A step that continues an accepted one is seldom far too long.
        least = jnp.where(last_h > 0, 0.3, jnp.full_like(h, 0.1))
        proposal = h * jnp.clip(factor, least, _MAX_GROWTH)
        # A step cut short by a stop says nothing against the size that was wanted.
        return jnp.where(kept & (h < wanted / 2), wanted, proposal)

    def _tolerance(
        self, task: Task, state: State, opening: Opening, h: Lanes, next_save: Lanes
    ) -> Tolerance:
        assert task.rtol is not None and task.atol is not None
        # Where time itself is too coarse to follow a component, as when it runs out
        # in finite time, measure its error against its peak.
        clock = (
            jnp.maximum(state.t, jnp.abs(opening.t)) if self.time_dependent else state.t
        )
        coarse = h <= 2 * _resolution(clock)
        share = coarse.astype(h.dtype)
        if task.model.signed is not None:
            share = jnp.where(task.model.signed, jnp.maximum(share, 1e-3), share)
        horizon = jnp.minimum(state.longest, next_save - state.t)
        jitter = jnp.minimum(limits_of(h).eps * clock / h, 1)
        scale = largest(state.peak)
        tolerance = Tolerance(
            task.rtol,
            task.atol + task.rtol * share * state.peak,
            jnp.where(coarse, jnp.inf, jnp.full_like(h, MAX_LOG_ERROR)),
            horizon / h - 1,
            jnp.where(scale > limits_of(h).negligible, scale, jnp.inf),
            jitter if self.time_dependent else None,
        )
        return lax.stop_gradient(tolerance)

    def _error_ratios(self, step: Step, tolerance: Tolerance) -> Vector:
        allowed = tolerance.allowed(
            step.start, step.increment, step.end.shallow, step.rates.rest[-1]
        )
        ratios = step.error / allowed
        # A component may collapse by any factor once it is within its tolerance.
        gone = ~step.start.linear & (step.increment < 0) & tolerance.coarse
        gone &= step.start.shallow <= tolerance.atol
        # A smaller ratio stands, or the step could never grow again.
        ratios = jnp.where(gone & ~(ratios < 0.5), 0.5, ratios)
        return jnp.where((step.trouble > 0) | jnp.isnan(ratios), jnp.inf, ratios)


def _rough_log(x: Lanes) -> Lanes:
    # XLA vectorises the logarithm in float32 only, and a few digits will do.
    return jnp.log(jnp.clip(x, 1e-30, 1e30).astype(jnp.float32))


def _resolution(t: Lanes) -> Lanes:
    return 4 * limits_of(t).eps * t + np.finfo(t.dtype).tiny ** 0.75


def _diagnose(
    step: Step, opening: Opening, h: Lanes, ratios: Vector, peak: Vector
) -> Trouble:
    """Why the smallest possible step still failed."""
    y = opening.y
    growth = h * opening.per_capita_rate
    # A small component that is filling rises this fast too, and harmlessly.
    runaway = (growth > ABRUPT) & (~opening.chart.filling | (y > 1e3))
    runaway |= (h * opening.value * jnp.sign(y) > ABRUPT * jnp.abs(y)) & (y < 0)
    runaway &= jnp.abs(y) >= largest(jnp.abs(y)) * 1e-6
    vanishing = (growth < -ABRUPT) & (y < 1e-6 * peak) & ~opening.chart.lifted
    found = flag(
        (ratios > 1, Status.STALLED),
        (runaway, Status.BLOW_UP),
        (vanishing, Status.CROSSES_ZERO),
    )
    return jnp.maximum(
        found, jnp.where(step.trouble > Status.NEWTON_FAILED, step.trouble, 0)
    )
