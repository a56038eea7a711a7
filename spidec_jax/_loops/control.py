"""One attempt of an adaptive solve: pick a size, step, and judge the result."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import away_from_large_buffers
from .._backend.lanes import Lanes, Vector, choose, count_lanes, largest, take
from .._charts.switching import FirstStage
from .._model.status import Trouble
from .._steps.dense_output import DenseOutput
from .._steps.predictor import Predictor
from .._steps.rates import Rates
from .._steps.scheme import Scheme
from .._steps.spectrum import fastest_rate
from .._steps.step import Step, take_step
from .._steps.tolerance import Tolerance
from .diagnosis import is_stability_limited, trouble_after, why_stalled
from .error_norm import error_ratios, is_accepted, tolerance_for
from .ivp import IVP, arrive, begin, first_stage_at, step_times
from .state import State, Trajectory, resolution
from .step_size import (
    FIRST_STEPS,
    limited_size,
    next_size,
    size_for_derivatives,
    step_end,
)


@dataclass(frozen=True)
class Controller:
    scheme: Scheme
    max_steps: int
    time_dependent: bool
    differentiated: bool = False
    """Then the steps must suit the derivatives too."""

    def start(self, ivp: IVP) -> State:
        position, trouble = begin(ivp, count_lanes(ivp))
        zero, y = jnp.zeros_like(position.t), position.point.scale
        trajectory = Trajectory(position, Rates.zero(self.scheme.rule, y), zero)
        h, count = zero + ivp.schedule.end / FIRST_STEPS, position.passed * 0
        running = (largest(trouble) == 0) & (ivp.schedule.end > 0)
        mode = jnp.zeros_like(y) if self.differentiated else None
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
            stability_limited=count,
            running=running,
            fastest_mode=mode,
        )

    def advance(
        self,
        ivp: IVP,
        state: State,
        stage0: FirstStage,
        t1: Lanes,
        next_save: Lanes,
    ) -> tuple[Trajectory, Step, Tolerance, Trouble]:
        """The step to `t1`, whether or not it is accurate."""
        position, rates, last_h = state.trajectory
        times, signed_h = step_times(self.scheme, ivp.schedule, position, t1)
        h = t1 - position.t
        tolerance = tolerance_for(ivp, state, stage0, h, next_save, self.time_dependent)
        predictor = Predictor.of(rates, last_h, h)
        step = take_step(
            self.scheme, ivp.model, stage0, times, signed_h, predictor, tolerance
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
        stage0 = first_stage_at(ivp, position)
        wanted, fastest_mode = self._size(
            *lax.stop_gradient((ivp, state, stage0, next_save))
        )
        wanted, t1 = step_end(ivp, position, wanted)
        h = lax.stop_gradient(t1 - position.t)
        trajectory, step, tolerance, bad_dose = self.advance(
            ivp, state, stage0, t1, next_save
        )

        ratios = error_ratios(step, tolerance)
        ratio = largest(ratios)
        kept = is_accepted(state, ratio)
        stalled = wanted <= resolution(position.t)
        cause = why_stalled(step, stage0, h * schedule.direction, ratios, state.peak)
        trouble = trouble_after(state, step, kept, bad_dose, stalled, cause)

        trajectory = choose(kept, trajectory, state.trajectory)
        limited = state.running & is_stability_limited(step, ratio)
        attempts = state.attempts + state.running.astype(jnp.int32)
        size = jnp.abs(lax.stop_gradient(trajectory.position.point).shallow)
        return State(
            trajectory=trajectory,
            h=next_size(self.scheme, state, h, wanted, ratio, kept, limited),
            longest=jnp.where(
                kept,
                jnp.maximum(state.longest, h),
                jnp.where(state.attempts == 0, h, state.longest),
            ),
            peak=jnp.maximum(state.peak, size),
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
        h = limited_size(ivp, state, stage0, next_save, self.time_dependent)
        if state.fastest_mode is None:
            return h, None
        rate, mode = fastest_rate(ivp.model, stage0, state.fastest_mode)
        return size_for_derivatives(self.scheme, ivp, state, h, rate), mode
