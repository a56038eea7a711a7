"""One attempt of an adaptive solve: pick a size, step, and judge the result."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import away_from_large_buffers
from .._backend.lanes import Lanes, Vector, choose, count_lanes, largest, take
from .._charts.balances import Balances
from .._charts.history import History
from .._charts.switching import FirstStage
from .._model.status import Trouble
from .._steps.dense_output import DenseOutput
from .._steps.predictor import Predictor
from .._steps.rates import Rates
from .._steps.sampling import sampling_error
from .._steps.scheme import Scheme
from .._steps.spectrum import fastest_rate
from .._steps.step import Step, take_step
from .._steps.tolerance import Tolerance
from .diagnosis import is_stability_limited, trouble_after, why_stalled
from .error_norm import error_ratios, is_accepted, tolerance_for
from .ivp import IVP, arrive, begin, first_stage_at, step_times
from .spikes import moving_end, steps_may_move
from .state import State, Trajectory, resolution
from .step_size import (
    FIRST_STEPS,
    limited_size,
    next_size,
    size_for_derivatives,
    step_end,
)

_AUDIT_PERIOD = 32
"""Attempts between looks at f's rounding. Noise wastes no more than these."""
_COLLAPSE = 0.05
"""A step this much shorter than the last has been rejected three times."""
_NEAR_STALL, _SHRUNK = 1e3, 0.7
"""Within this many of the shortest steps, one rejection is enough."""


@dataclass(frozen=True)
class Controller:
    scheme: Scheme
    max_steps: int
    differentiated: bool = False
    """Then the steps must suit the derivatives too."""

    def first_trajectory(self, ivp: IVP) -> tuple[Trajectory, Trouble]:
        position, trouble = begin(ivp, count_lanes(ivp))
        rates = Rates.zero(self.scheme.rule, position.point.scale)
        return Trajectory(position, rates, jnp.zeros_like(position.t)), trouble

    def start(self, ivp: IVP) -> tuple[State, Balances]:
        trajectory, trouble = self.first_trajectory(ivp)
        position, zero = trajectory.position, trajectory.last_h
        y = position.point.scale
        h, count = zero + ivp.schedule.end / FIRST_STEPS, position.passed * 0
        running = (largest(trouble) == 0) & (ivp.schedule.end > 0)
        mode = jnp.zeros_like(y) if self.differentiated else None
        t = ivp.schedule.user_time(position.t, position.passed)
        balances = Balances.of(ivp.model, t, y)
        state = State(
            trajectory=trajectory,
            h=lax.stop_gradient(h),
            longest=zero,
            birth=zero,
            history=History.at_start(y, balances.drained),
            last_error=jnp.zeros_like(y),
            last_growth=jnp.zeros_like(y),
            last_ratio=zero,
            worst_ratio=zero,
            trouble=trouble,
            attempts=count,
            accepted=count,
            stability_limited=count,
            running=running,
            fastest_mode=mode,
        )
        return state, balances

    def advance(
        self,
        ivp: IVP,
        state: State,
        stage0: FirstStage,
        t1: Lanes,
        next_save: Lanes,
        audited: Array | None = None,
    ) -> tuple[Trajectory, Step, Tolerance, Trouble]:
        """The step to `t1`, whether or not it is accurate."""
        position, rates, last_h = state.trajectory
        if self.differentiated and steps_may_move(ivp):
            t1 = moving_end(ivp, position, stage0, t1)
        times, signed_h = step_times(self.scheme, ivp.schedule, position, t1)
        h = t1 - position.t
        tolerance = tolerance_for(ivp, state, stage0, h, next_save)
        predictor = Predictor.of(rates, state.last_error, last_h, h)
        spent = tolerance.coarse & (stage0.y <= tolerance.atol)
        step = take_step(
            self.scheme,
            ivp.model,
            stage0,
            times,
            signed_h,
            predictor,
            tolerance,
            spent,
            audited,
        )
        arrival, bad_dose = arrive(ivp, position, step, t1)
        last_h = jnp.where(arrival.passed > position.passed, 0, h)
        return Trajectory(arrival, step.rates, last_h), step, tolerance, bad_dose

    def dense_output(
        self, ivp: IVP, before: Trajectory, after: Trajectory
    ) -> DenseOutput:
        """The interpolant of the accepted step between two states."""
        start = before.position.point._replace(linear=after.position.point.linear)
        return DenseOutput.of(self.scheme.rule, ivp.model, start, after.rates)

    def attempt(
        self, ivp: IVP, state: State, saved: Array, taped: bool = False
    ) -> State:
        """Try one step, given how many rows are saved."""
        saves = ivp.schedule.saves
        ivp = ivp._replace(schedule=ivp.schedule._replace(saves=saves[-1:]))
        next_save = take(saves, saved)
        attempt = functools.partial(self._attempt, ivp, state, next_save)
        large = taped or len(saves) > 2
        return away_from_large_buffers(attempt, state) if large else attempt()

    def _attempt(self, ivp: IVP, state: State, next_save: Lanes) -> State:
        position, schedule = state.trajectory.position, ivp.schedule
        stage0 = first_stage_at(ivp, position, state.history)
        wanted, fastest_mode = self._size(
            *lax.stop_gradient((ivp, state, stage0, next_save))
        )
        wanted, t1 = step_end(ivp, position, wanted)
        h = lax.stop_gradient(t1 - position.t)
        trajectory, step, tolerance, bad_dose = self.advance(
            ivp, state, stage0, t1, next_save, _is_audit_due(state, h)
        )
        assert step.history is not None

        peak = state.history.peak
        least = sampling_error(self.scheme, ivp.model, lax.stop_gradient(step), peak)
        ratios = error_ratios(step, least, tolerance)
        ratio = largest(ratios)
        kept = is_accepted(state, ratio)
        stalled = wanted <= resolution(position.t)
        cause = why_stalled(step, stage0, h * schedule.direction, ratios, peak)
        trouble = trouble_after(state, step, kept, bad_dose, stalled, cause)

        trajectory = choose(kept, trajectory, state.trajectory)
        limited = state.running & is_stability_limited(step, ratio)
        attempts = state.attempts + state.running.astype(jnp.int32)
        # Noise or a trough may be why a step is rejected, so any step teaches those.
        history = choose(kept, step.history, state.history)
        history = history._replace(
            noise=step.history.noise, dropped=step.history.dropped
        )
        y = trajectory.position.point.shallow
        dosed = trajectory.position.passed > position.passed
        history = history.reaching(y, dosed & (y != step.end.shallow))
        before = stage0.chart
        born = (
            step.start.linear
            & (~before.linear | (before.y == 0))
            & (step.increment > 0)
        )
        return State(
            trajectory=trajectory,
            h=next_size(self.scheme, state, h, wanted, ratio, kept, limited),
            longest=jnp.where(
                kept,
                jnp.maximum(state.longest, h),
                jnp.where(state.attempts == 0, h, state.longest),
            ),
            birth=jnp.where(
                kept & largest(born), lax.stop_gradient(state.t), state.birth
            ),
            history=history,
            last_error=jnp.where(
                kept & (ratio > 0), step.error / ratio, state.last_error
            ),
            last_growth=jnp.where(kept, stage0.per_capita_rate, state.last_growth),
            last_ratio=jnp.where(kept, ratio, state.last_ratio),
            worst_ratio=jnp.where(
                kept, jnp.maximum(state.worst_ratio, ratio), state.worst_ratio
            ),
            trouble=trouble,
            attempts=attempts,
            accepted=state.accepted + kept.astype(jnp.int32),
            stability_limited=state.stability_limited + limited.astype(jnp.int32),
            running=(trajectory.position.t < schedule.end)
            & (largest(trouble) == 0)
            & (attempts < self.max_steps),
            fastest_mode=fastest_mode,
        )

    def _size(
        self, ivp: IVP, state: State, stage0: FirstStage, next_save: Lanes
    ) -> tuple[Lanes, Vector | None]:
        h = limited_size(ivp, state, stage0, next_save)
        if state.fastest_mode is None:
            return h, None
        rate, mode, _ = fastest_rate(ivp.model, stage0, state.fastest_mode)
        return size_for_derivatives(self.scheme, ivp, state, stage0, h, rate), mode


def _is_audit_due(state: State, h: Lanes) -> Array:
    """Now and then, and when steps collapse: either could be the work of noise."""
    share = jnp.where(h < _NEAR_STALL * resolution(state.t), _SHRUNK, _COLLAPSE)
    collapsing = h < share * state.trajectory.last_h
    return state.running & (collapsing | ((state.attempts + 1) % _AUDIT_PERIOD == 0))
