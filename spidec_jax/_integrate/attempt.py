"""One attempt at a step: its size, the step, the verdict, and the state after it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.status import Status, Statuses, flag
from .._step.coordinates import for_retry
from .._step.dense_output import DenseOutput
from .._step.history import History
from .._step.scheme import Control
from .._step.start import Start, StepPlan, start_at
from .._step.step import Step, take_step
from .._step.tolerance import MAX_LOG_ERROR, SIGNED_FLOOR, Tolerance
from .._step.variational.tangent import (
    Inputs,
    Setting,
    Sizes,
    StepValues,
    differentiable,
)
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, choose, largest, smallest, total
from .controller import Controller
from .events.crossing import EventSearch, finish_step, locate_event
from .events.switching_functions import Path
from .ivp import IVP, pass_stop, step_times
from .moving_steps import delay_of_end, steps_may_move
from .state import Crossing, State, Trajectory, is_coarse, is_near_stall, resolution
from .step_size import limited_size, next_size, step_end
from .stiffness import counted, should_switch_method
from .tangent_error import judge

MOST_RESTARTS = 200_000
"""Stops, or flips in t, that may each add to `max_steps`."""

_WILD = 1e3
"""A step that misses its tolerance by more than this says nothing of the model."""
_HORIZON = 0.02
"""A rise from zero is trusted to last no longer than this share of the span."""


class AttemptedStep(NamedTuple):
    """A step, whether or not it is accurate. A switch may cut it short of `t1`."""

    start: Start
    step: Step
    dense: DenseOutput
    t1: Lanes


def _step_to(
    controller: Controller,
    ivp: IVP,
    state: State,
    start: Start,
    t1: Lanes,
    tolerance: Tolerance,
) -> tuple[AttemptedStep, Sizes | None]:
    (position, predictor, _), scheme = state.trajectory, controller.scheme
    if state.tangents is not None and steps_may_move(ivp.model):
        delay = delay_of_end(ivp, position, start, t1, state.history.peak)
        y = position.point.scale
        t1 += total(jnp.where(delay != 0, delay * (y - lax.stop_gradient(y)), 0))
    times, h = step_times(scheme, ivp.schedule, position, t1)
    model, nodes, size = lax.stop_gradient((ivp.model, times, h))
    control = Control(predictor, state.history, tolerance)
    step = take_step(scheme, model, start, nodes, size, control)
    step_values, sizes = StepValues(step.dense(scheme.rule, model), step.end), None
    if state.tangents is not None:
        t0 = ivp.schedule.user_time(position.t, position.passed)
        step_values, sizes = differentiable(
            scheme,
            Inputs(ivp.model, position.point, t0, times[-1], h),
            step_values,
            Setting(
                start.drift,
                state.tangents.out_of_range,
                tolerance.rtol,
                step.allowed,
                state.tangents.noise_left(step.start),
            ),
        )
    return AttemptedStep(
        start, step._replace(end=step_values.end), step_values.dense, t1
    ), sizes


def _arrive(
    ivp: IVP,
    state: State,
    attempted: AttemptedStep,
    crossing: Crossing | None,
    kept: Array,
) -> tuple[Trajectory, Statuses]:
    """Where the step leads, and what is wrong with a dose or an event there."""
    (position, _, event_log), (_, step, dense, t1) = state.trajectory, attempted
    if event_log is not None and crossing is not None:
        return finish_step(
            Path(ivp, position, t1, dense), step, crossing, event_log, kept
        )
    assert step.predictor is not None
    arrival, statuses = pass_stop(ivp, position._replace(t=t1, point=step.end))
    predictor = step.predictor.ended_if(arrival.passed > position.passed)
    return Trajectory(arrival, predictor), statuses


def attempt(
    controller: Controller, ivp: IVP, state: State, next_save: Lanes
) -> tuple[State, AttemptedStep]:
    """Try one step in the lanes that are running."""
    (position, predictor, event_log), made = state.trajectory, state.running
    ivp = ivp.during(position.passed, position.modes)
    # Only `differentiable` and what happens at the step's end have derivatives.
    fixed, (t, point, passed, _) = lax.stop_gradient((ivp, position))
    plan = StepPlan(fixed.schedule.direction * state.h, predictor, state.history)
    start = start_at(fixed.model, fixed.schedule.user_time(t, passed), point, plan)
    wanted, t1 = step_end(ivp, position, limited_size(fixed, state, start), state.aim)
    h = lax.stop_gradient(t1) - t
    tolerance = _tolerance(fixed, state, start.t, t, lax.stop_gradient(t1), next_save)
    attempted, sizes = _step_to(controller, ivp, state, start, t1, tolerance)
    step, tangents = lax.stop_gradient(attempted.step), None

    ratios = _error_ratios(step)
    ratio = materialize(largest(ratios))
    if state.tangents is not None and sizes is not None:
        tangents = judge(state.tangents, step, sizes, tolerance, made & (ratio <= 1))
        ratio = jnp.maximum(ratio, tangents.ratio)
    kept, search, statuses = made & (ratio <= 1), None, step.statuses
    shortest = wanted <= resolution(position.t)
    retry, changed = _for_retry(ivp, state, step, shortest & (ratios > 1))
    if event_log is not None and state.aim is not None:
        path = Path(ivp, position, attempted.t1, attempted.dense)
        # A step that is to be taken again in y has shown nothing of the switches.
        search = locate_event(
            path, step, event_log, kept | (made & ~changed), kept, state.aim > 0
        )
        kept = materialize(search.kept)
        # A step that is kept only for its root is cut before its error counts.
        ratio = jnp.where(kept, jnp.minimum(ratio, 1), ratio)
        # Past a root, the old modes may well drive a component through zero.
        moot = search.has_root & (statuses == Status.CROSSES_ZERO)
        statuses = jnp.where(moot, 0, statuses)
    trajectory, bad_jump = _arrive(
        ivp, state, attempted, search and search.crossing, kept
    )
    trajectory = choose(kept, trajectory, retry)

    # Only what no shorter step can mend ends the solve.
    stalled = shortest & ~changed
    cause = jnp.maximum(statuses, flag((ratios > 1, Status.STALLED)))
    cause = jnp.where(stalled | (statuses >= Status.UNDEFINED), cause, 0)
    statuses = jnp.where(made, jnp.where(kept, bad_jump, cause), state.statuses)

    outcome = step.outcome
    size = next_size(controller.scheme, ivp, state, outcome, h, wanted, ratio, kept)
    new = State(
        trajectory=trajectory,
        history=_history_after(ivp, state, step, trajectory, kept, ratio),
        h=jnp.where(made, size, state.h),
        last_ratio=jnp.where(kept, ratio, state.last_ratio),
        worst_ratio=jnp.maximum(state.worst_ratio, jnp.where(kept, ratio, 0)),
        statuses=statuses,
        attempts=state.attempts + made.astype(jnp.int32),
        accepted=state.accepted + kept.astype(jnp.int32),
        stiff_steps=counted(controller, state, outcome, tangents),
        running=made,
        tangents=tangents and tangents.history(kept),
        aim=state.aim,
    )
    if search is not None:
        new = _aimed(state, new, search, wanted)
    if controller.stiff_scheme is not None:
        stiff = flag((made & should_switch_method(ivp, new), Status.TOO_STIFF))
        new = new._replace(statuses=jnp.maximum(statuses, stiff))
    return new._replace(running=made & _goes_on(ivp, new)), attempted


def _tolerance(
    ivp: IVP, state: State, clock: Lanes, t: Lanes, t1: Lanes, next_save: Lanes
) -> Tolerance:
    assert ivp.rtol is not None and ivp.atol is not None
    passed, peak = state.trajectory.position.passed, state.history.peak
    # Where time itself is too coarse to follow a component, as when it runs out in
    # finite time, its error is measured against its peak.
    clock = jnp.maximum(t, jnp.abs(clock)) if ivp.model.reads_time else t
    coarse = is_coarse(clock, t1 - t)
    share = coarse.astype(t.dtype)
    if ivp.model.signed is not None:
        share = jnp.where(ivp.model.signed, jnp.maximum(share, SIGNED_FLOOR), share)
    watched = jnp.minimum(next_save, ivp.schedule.next_stop(passed))
    ahead = jnp.minimum(watched - t1, _HORIZON * ivp.schedule.end) / (t1 - t)
    return Tolerance(
        rtol=ivp.rtol,
        atol=ivp.atol + ivp.rtol * share * peak,
        cap=jnp.where(coarse, jnp.inf, jnp.full_like(t, MAX_LOG_ERROR)),
        ahead=materialize(jnp.where(coarse, jnp.maximum(ahead, 0), ahead)),
        most=largest(peak),
        age=None if ivp.model.stays_in_log else state.history.age,
        seed=smallest(jnp.where(ivp.y0 > 0, ivp.y0, jnp.inf)),
    )


def _error_ratios(step: Step) -> Vector:
    """Each component's error over its tolerance. The norm is the largest."""
    assert step.allowed is not None
    ratios = step.error / step.allowed
    failed = (step.statuses > 0) | jnp.isnan(ratios)
    return materialize(jnp.where(failed, jnp.inf, ratios))


def _for_retry(
    ivp: IVP, state: State, step: Step, stuck: Mask
) -> tuple[Trajectory, Array]:
    """The trajectory if `step` is rejected, and the lanes where that is a new one."""
    old, most = state.trajectory, largest(state.history.peak)
    if ivp.model.is_proportional:
        return old, jnp.zeros_like(state.running)
    point = old.position.point
    linear = materialize(for_retry(point, step.start, step.outcome, most, stuck))
    linear = jnp.where(state.running, linear, point.linear)
    changed = largest(linear & ~point.linear)
    position = old.position._replace(point=point._replace(linear=linear))
    return Trajectory(position, old.predictor.ended_if(changed), old.event_log), changed


def _history_after(
    ivp: IVP, state: State, step: Step, end: Trajectory, kept: Array, ratio: Lanes
) -> History:
    """A rejected step still shows the fastest decay, and leaves Newton's matrix."""
    old, new = state.history, step.history
    assert new is not None
    history = choose(kept, new._replace(matrix=None), old._replace(matrix=None))
    if (matrix := new.matrix) is not None:
        matrix = matrix._replace(good=matrix.good & kept & (end.predictor.h > 0))
    peak = history.peak
    if ivp.schedule.amounts is not None or ivp.model.event_actions:
        peak = jnp.maximum(peak, jnp.abs(lax.stop_gradient(end.position.point.scale)))
    decay = jnp.where(state.running & (ratio < _WILD), new.decay, old.decay)
    return history._replace(peak=peak, decay=decay, matrix=matrix)


def _aimed(old: State, new: State, search: EventSearch, wanted: Lanes) -> State:
    """The sizes to go on with. Neither a root nor an aim says much about the error."""
    assert old.aim is not None
    aimed, crossed = old.aim > 0, largest(search.crossing.lead)
    h = jnp.where(crossed, jnp.minimum(new.h, jnp.maximum(old.h, wanted)), new.h)
    short = is_near_stall(old.t, old.aim) & (new.accepted > old.accepted)
    h = jnp.where(aimed & (crossed | short | (search.aim > 0)), old.h, h)
    h = jnp.where(search.swings & (search.aim > 0), search.aim, h)
    # A second miss is the step's own fault.
    aim = jnp.where(aimed, jnp.minimum(search.aim, new.h), search.aim)
    return new._replace(h=h, aim=jnp.where(old.running, aim, old.aim))


def _goes_on(ivp: IVP, state: State) -> Array:
    assert ivp.max_steps is not None and ivp.steps_per_flip is not None
    most = ivp.max_steps
    if (event_log := state.trajectory.event_log) is not None:
        most += ivp.steps_per_flip * jnp.minimum(event_log.timed, MOST_RESTARTS)
    sound = (largest(state.statuses) == 0) & (state.attempts < most)
    return sound & state.trajectory.falls_short(ivp.schedule.end)
