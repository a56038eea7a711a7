"""One attempted step: its size, the step, the error test, and the next state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.status import Status, Statuses, flag
from .._step.coordinates import choose_for_retry
from .._step.dense_output import DenseOutput
from .._step.history import History
from .._step.scheme import Control
from .._step.start import Start, StepPlan, start_at
from .._step.step import Step, take_step
from .._step.tolerance import MAX_LOG_ERROR, SIGNED_FLOOR, Tolerance
from .._step.variational.tangent import (
    Inputs,
    StepValues,
    TangentOptions,
    TangentSizes,
    differentiable,
)
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, choose, largest, smallest, total
from .controller import Controller
from .events.crossing import EventSearch, finish_step, locate_event
from .events.switching_functions import Path
from .ivp import IVP, pass_stop, step_times
from .moving_steps import end_time_gradient, steps_may_move
from .state import (
    Crossing,
    State,
    Trajectory,
    is_at_time_resolution,
    is_near_stall,
    resolution,
)
from .step_size import limited_size, next_size, step_end
from .stiffness import count_stiff_steps, should_switch_method
from .tangent_error import check_tangent_error

MAX_RESTARTS = 200_000
"""The most stops, or flips of switches in t, that each add steps to `max_steps`."""

_MAX_INFORMATIVE_RATIO = 1e3
"""Above this error ratio, a step's estimate of the fastest decay is not used."""
_MAX_RISE_FRACTION = 0.02
"""A rise from zero is assumed to last no longer than this fraction of the span."""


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
) -> tuple[AttemptedStep, TangentSizes | None]:
    """Take the step to `t1`, and attach its derivative rule if there are tangents."""
    (position, predictor, _), scheme = state.trajectory, controller.scheme
    if state.tangents is not None and steps_may_move(ivp.model):
        dt1_dy = end_time_gradient(ivp, position, start, t1, state.history.peak)
        y = position.point.scale
        # This adds zero to t1, but gives it a derivative in y; see `moving_steps`.
        t1 += total(jnp.where(dt1_dy != 0, dt1_dy * (y - lax.stop_gradient(y)), 0))
    times, h = step_times(scheme, ivp.schedule, position, t1)
    model, nodes, size = lax.stop_gradient((ivp.model, times, h))
    control = Control(predictor, state.history, tolerance)
    step = take_step(scheme, model, start, nodes, size, control)
    step_values, sizes = StepValues(step.dense(scheme.rule, model), step.end), None
    if state.tangents is not None:
        t0 = ivp.schedule.user_time(position.t, position.passed)
        step_values, sizes = differentiable(
            scheme,
            Inputs(model=ivp.model, point=position.point, t0=t0, t1=times[-1], h=h),
            step_values,
            TangentOptions(
                drift=start.drift,
                out_of_range=state.tangents.out_of_range,
                rtol=tolerance.rtol,
                allowed=step.allowed,
                noise=state.tangents.noise_left(step.start),
            ),
        )
    step = step._replace(end=step_values.end)
    return AttemptedStep(start=start, step=step, dense=step_values.dense, t1=t1), sizes


def _arrive(
    ivp: IVP,
    state: State,
    attempted: AttemptedStep,
    crossing: Crossing | None,
    accepted: Array,
) -> tuple[Trajectory, Statuses]:
    """The trajectory if the step is accepted, and the statuses of doses and events."""
    position, event_log = state.trajectory.position, state.trajectory.event_log
    step, t1 = attempted.step, attempted.t1
    if event_log is not None and crossing is not None:
        path = Path(ivp=ivp, start=position, t1=t1, dense=attempted.dense)
        return finish_step(path, step, crossing, event_log, accepted)
    assert step.predictor is not None
    arrival, statuses = pass_stop(ivp, position._replace(t=t1, point=step.end))
    predictor = step.predictor.reset_if(arrival.passed > position.passed)
    return Trajectory(arrival, predictor), statuses


def attempt(
    controller: Controller, ivp: IVP, state: State, next_save: Lanes
) -> tuple[State, AttemptedStep]:
    """Try one step in the lanes that are running."""
    (position, predictor, event_log), running = state.trajectory, state.running
    ivp = ivp.during(position.passed, position.modes)
    # Only `differentiable` and what happens at the step's end have derivatives.
    frozen, here = lax.stop_gradient((ivp, position))
    t = here.t
    plan = StepPlan(frozen.schedule.direction * state.h, predictor, state.history)
    start = start_at(
        frozen.model, frozen.schedule.user_time(t, here.passed), here.point, plan
    )
    requested, t1 = step_end(
        ivp, position, limited_size(frozen, state, start), state.target_h
    )
    h = lax.stop_gradient(t1) - t
    tolerance = _tolerance(frozen, state, start.t, t, lax.stop_gradient(t1), next_save)
    attempted, sizes = _step_to(controller, ivp, state, start, t1, tolerance)
    step, tangents = lax.stop_gradient(attempted.step), None

    ratios = _error_ratios(step)
    ratio = materialize(largest(ratios))
    if state.tangents is not None and sizes is not None:
        tangents = check_tangent_error(
            state.tangents, step, sizes, tolerance, running & (ratio <= 1)
        )
        ratio = jnp.maximum(ratio, tangents.ratio)
    accepted, search, statuses = running & (ratio <= 1), None, step.statuses
    shortest = requested <= resolution(position.t)
    retry, changed_coordinates = _for_retry(ivp, state, step, shortest & (ratios > 1))
    if event_log is not None and state.target_h is not None:
        path = Path(ivp=ivp, start=position, t1=attempted.t1, dense=attempted.dense)
        # A step that will be retried in y is not searched for roots.
        search = locate_event(
            path,
            step,
            event_log,
            accepted | (running & ~changed_coordinates),
            accepted,
            state.target_h > 0,
        )
        accepted = materialize(search.accepted)
        # An inaccurate step can be accepted for its root. It is cut there, so the error
        # of the whole step does not count.
        ratio = jnp.where(accepted, jnp.minimum(ratio, 1), ratio)
        # Past a root, the old modes may well drive a component through zero.
        past_root = search.has_root & (statuses == Status.CROSSES_ZERO)
        statuses = jnp.where(past_root, 0, statuses)
    trajectory, jump_statuses = _arrive(
        ivp, state, attempted, search and search.crossing, accepted
    )
    trajectory = choose(accepted, trajectory, retry)

    # A failure ends the solve only if no shorter step could avoid it.
    stalled = shortest & ~changed_coordinates
    cause = jnp.maximum(statuses, flag((ratios > 1, Status.STALLED)))
    cause = jnp.where(stalled | (statuses >= Status.UNDEFINED), cause, 0)
    statuses = jnp.where(
        running, jnp.where(accepted, jump_statuses, cause), state.statuses
    )

    outcome = step.outcome
    size = next_size(
        controller.scheme, ivp, state, outcome, h, requested, ratio, accepted
    )
    new = State(
        trajectory=trajectory,
        history=_history_after(ivp, state, step, trajectory, accepted, ratio),
        h=jnp.where(running, size, state.h),
        last_ratio=jnp.where(accepted, ratio, state.last_ratio),
        worst_ratio=jnp.maximum(state.worst_ratio, jnp.where(accepted, ratio, 0)),
        statuses=statuses,
        attempts=state.attempts + running.astype(jnp.int32),
        accepted=state.accepted + accepted.astype(jnp.int32),
        stiff_steps=count_stiff_steps(controller, state, outcome, tangents),
        running=running,
        tangents=tangents and tangents.history(accepted),
        target_h=state.target_h,
    )
    if search is not None:
        new = _with_event_step_size(state, new, search, requested)
    if controller.stiff_scheme is not None:
        stiff = flag((running & should_switch_method(ivp, new), Status.TOO_STIFF))
        new = new._replace(statuses=jnp.maximum(statuses, stiff))
    return new._replace(running=running & _continues(ivp, new)), attempted


def _tolerance(
    ivp: IVP, state: State, user_t: Lanes, t: Lanes, t1: Lanes, next_save: Lanes
) -> Tolerance:
    """The tolerance of the step from `t` to `t1`. `user_t` is `t` as f sees it."""
    assert ivp.rtol is not None and ivp.atol is not None
    passed, peak = state.trajectory.position.passed, state.history.peak
    # In a step at the resolution of t, as when a component is depleted in finite time,
    # each error is measured against the component's peak.
    magnitude = jnp.maximum(t, jnp.abs(user_t)) if ivp.model.reads_time else t
    coarse = is_at_time_resolution(magnitude, t1 - t)
    fraction = coarse.astype(t.dtype)
    if ivp.model.signed is not None:
        fraction = jnp.where(
            ivp.model.signed, jnp.maximum(fraction, SIGNED_FLOOR), fraction
        )
    next_output = jnp.minimum(next_save, ivp.schedule.next_stop(passed))
    horizon = jnp.minimum(next_output - t1, _MAX_RISE_FRACTION * ivp.schedule.end)
    ahead = horizon / (t1 - t)
    return Tolerance(
        rtol=ivp.rtol,
        atol=ivp.atol + ivp.rtol * fraction * peak,
        cap=jnp.where(coarse, jnp.inf, jnp.full_like(t, MAX_LOG_ERROR)),
        steps_to_save=materialize(jnp.where(coarse, jnp.maximum(ahead, 0), ahead)),
        largest_peak=largest(peak),
        age=None if ivp.model.stays_in_log else state.history.age,
        seed=smallest(jnp.where(ivp.y0 > 0, ivp.y0, jnp.inf)),
    )


def _error_ratios(step: Step) -> Vector:
    """Each component's error over its tolerance. The error norm is their maximum."""
    assert step.allowed is not None
    ratios = step.error / step.allowed
    failed = (step.statuses > 0) | jnp.isnan(ratios)
    return materialize(jnp.where(failed, jnp.inf, ratios))


def _for_retry(
    ivp: IVP, state: State, step: Step, stuck: Mask
) -> tuple[Trajectory, Array]:
    """The trajectory if `step` is rejected, and the lanes that change coordinates.

    A component into which inflow has begun is retried in y, with no predictor.
    """
    old, largest_peak = state.trajectory, largest(state.history.peak)
    if ivp.model.is_proportional:
        return old, jnp.zeros_like(state.running)
    point = old.position.point
    linear = materialize(
        choose_for_retry(point, step.start, step.outcome, largest_peak, stuck)
    )
    linear = jnp.where(state.running, linear, point.linear)
    changed = largest(linear & ~point.linear)
    position = old.position._replace(point=point._replace(linear=linear))
    return Trajectory(position, old.predictor.reset_if(changed), old.event_log), changed


def _history_after(
    ivp: IVP, state: State, step: Step, end: Trajectory, accepted: Array, ratio: Lanes
) -> History:
    """The next `History`. A rejected step still updates the decay rate and matrix."""
    old, new = state.history, step.history
    assert new is not None
    history = choose(accepted, new._replace(matrix=None), old._replace(matrix=None))
    if (matrix := new.matrix) is not None:
        matrix = matrix._replace(
            reusable=matrix.reusable & accepted & (end.predictor.h > 0)
        )
    peak = history.peak
    if ivp.schedule.amounts is not None or ivp.model.event_actions:
        peak = jnp.maximum(peak, jnp.abs(lax.stop_gradient(end.position.point.scale)))
    decay = jnp.where(
        state.running & (ratio < _MAX_INFORMATIVE_RATIO), new.decay, old.decay
    )
    return history._replace(peak=peak, decay=decay, matrix=matrix)


def _with_event_step_size(
    old: State, new: State, search: EventSearch, requested: Lanes
) -> State:
    """Adjust the next step size for event location.

    A step that was cut at a root, or sized to end near one, says little about the size
    that error control would allow.
    """
    assert old.target_h is not None
    targeted, crossed = old.target_h > 0, largest(search.crossing.lead)
    h = jnp.where(crossed, jnp.minimum(new.h, jnp.maximum(old.h, requested)), new.h)
    short = is_near_stall(old.t, old.target_h) & (new.accepted > old.accepted)
    h = jnp.where(targeted & (crossed | short | (search.target_h > 0)), old.h, h)
    h = jnp.where(search.oscillates & (search.target_h > 0), search.target_h, h)
    # If a targeted attempt is rejected too, error control may shorten the next.
    target_h = jnp.where(targeted, jnp.minimum(search.target_h, new.h), search.target_h)
    return new._replace(h=h, target_h=jnp.where(old.running, target_h, old.target_h))


def _continues(ivp: IVP, state: State) -> Array:
    assert ivp.max_steps is not None and ivp.steps_per_flip is not None
    limit = ivp.max_steps
    if (event_log := state.trajectory.event_log) is not None:
        limit += ivp.steps_per_flip * jnp.minimum(event_log.time_flips, MAX_RESTARTS)
    ok = (largest(state.statuses) == 0) & (state.attempts < limit)
    return ok & state.trajectory.is_unfinished(ivp.schedule.end)
