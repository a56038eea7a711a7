"""A plain attempt: what a full one does, in the lanes whose state is ordinary.

A lane in which the step meets anything else is left as it was, and waits for a full
attempt. So no lane's values depend on which attempts the others need.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Vector, largest, take, total
from .._charts.switching import FirstStage
from .._steps.explicit import FLOODING
from .._steps.in_turn import Swept
from .._steps.plain import STIFF, is_sound, take_plain_step
from .._steps.sampling import sampling_error
from .._steps.step import Step, is_born
from .._steps.tolerance import Tolerance
from .control import Controller
from .error_norm import tolerance_for
from .full import AUDIT_PERIOD, is_collapsing
from .ivp import IVP, first_stage_at
from .lookout import look
from .state import State, Trajectory, is_near_stall

_LIMITED = 1.7
"""From this many e-folds of the fastest decay, stability shapes the step's error."""
_FORGETTING = 0.3
"""A step shows the fastest decay only while it is excited, so the estimate fades
by no more than this share."""
_LONGEST_AUDIT_PERIOD = 256
"""Audits grow rarer up to this, so noise wastes no more attempts than went before."""


def _advance(
    controller: Controller,
    ivp: IVP,
    state: State,
    stage0: FirstStage,
    t1: Lanes,
    cold: Array | None,
) -> tuple[Trajectory, Step, Swept, Array]:
    """The step to `t1`, and the components or lanes for which its end is too much."""
    stride = controller.stride(ivp, state, stage0, t1)
    decay = lax.stop_gradient(stride.h) * state.fastest_decay
    if controller.carries_derivatives:  # Those steps are too short to be stiff.
        decay = None
    step, swept = take_plain_step(
        controller.scheme.rule, ivp.model, stage0, *stride.for_step, decay, cold
    )
    trajectory, bad_dose = stride.ended_by(ivp, step)
    if stride.cut is None:
        return trajectory, step, swept, bad_dose > 0
    sighting = look(stride.path(controller.scheme, ivp, step), plainly=True)
    stops = trajectory.position.passed > stride.start.passed
    odd = stops | sighting.has_root | (sighting.closer < jnp.inf)
    conditions = sighting.samples.margin[-1, ::-1][: len(ivp.model.reactions)]
    if len(conditions):
        odd |= largest(jnp.isnan(conditions))
    return trajectory, step, swept, materialize(odd)


def due_in(state: State, only_warm: bool) -> Array:
    """The lanes of the next attempt. A warm one has a last step to predict from."""
    due = state.running & state.plain
    return due & (state.trajectory.last_h > 0) if only_warm else due


def attempt(
    controller: Controller, ivp: IVP, state: State, saved: Array, only_warm: bool
) -> State:
    """Try one step, given how many rows are saved."""
    turn = due_in(state, only_warm)
    cold = None if only_warm else materialize(turn & (state.trajectory.last_h == 0))
    position, history = state.trajectory.position, state.history.without_findings()
    ivp = ivp.during(position.passed, position.modes, sliding=False)
    next_save = take(ivp.schedule.saves, saved)
    stage0 = first_stage_at(ivp, position, history, plain=True)
    proposal = controller.propose(ivp, state, stage0, next_save)
    trajectory, step, swept, odd = _advance(
        controller, ivp, state, stage0, proposal.t1, cold
    )
    step, swept, h = *lax.stop_gradient((step, swept)), proposal.h

    clean = state._replace(history=history)
    tolerance = tolerance_for(ivp, clean, stage0, h, next_save)
    ratio, weights = _error_norm(controller, ivp, clean, stage0, step, tolerance, odd)
    fine = ~tolerance.coarse & ~is_near_stall(state.t, h)
    made = materialize(turn & fine & (ratio < jnp.inf))
    kept = materialize(made & (ratio <= 1))
    decay = state.fastest_decay
    if not controller.carries_derivatives:
        decay = _fastest_decay(state, swept, weights, h)

    # Other lanes may be deep.
    trajectory = eqx.tree_at(
        lambda x: x.position.point.exponent, trajectory, position.point.exponent
    )
    new = controller.settled(
        ivp,
        state,
        stage0,
        proposal,
        trajectory,
        ratio,
        made,
        kept,
        decay * h > _LIMITED,
    )
    y = lax.stop_gradient(new.trajectory.position.point.scale)
    peak = jnp.where(kept, jnp.maximum(state.history.peak, abs(y)), state.history.peak)
    stiff = made & (decay * h > STIFF)
    return new._replace(
        history=state.history._replace(peak=peak),
        stability_limited=state.stability_limited + stiff.astype(jnp.int32),
        fastest_decay=jnp.where(made, decay, state.fastest_decay),
        plain=jnp.where(turn, made & ~_is_audit_due(ivp, new), state.plain),
    )


def _error_norm(
    controller: Controller,
    ivp: IVP,
    state: State,
    stage0: FirstStage,
    step: Step,
    tolerance: Tolerance,
    odd: Array,
) -> tuple[Lanes, Vector]:
    """The norm, which is not finite if the step is void, and each error's weight."""
    outlook, rate = tolerance.outlook, step.rates.rest[-1]
    tolerance = tolerance._replace(outlook=outlook._replace(least=None, most=None))
    allowed = tolerance.allowed(step.start, step.increment, step.end.scale, rate)
    weights = materialize(1 / allowed)
    step = step._replace(error=materialize(step.error))
    least = sampling_error(controller.scheme, ivp.model, step, state.history.peak)
    ratios = jnp.maximum(step.error, least) * weights
    void = ~is_sound(step, ivp.model.signed) | odd
    void |= is_born(stage0, step) & (state.t > 0)  # A full attempt notes when.
    fed = ~step.start.linear & (step.rates.first > FLOODING.at_start) & (ratios > 1)
    void |= fed & (state.trajectory.last_h == 0)
    void |= outlook.is_steep_trace(step.start, abs(step.end.scale), abs(rate))
    return materialize(largest(materialize(jnp.where(void, jnp.inf, ratios)))), weights


def _fastest_decay(state: State, swept: Swept, weights: Vector, h: Lanes) -> Lanes:
    """A Rayleigh quotient, of what the last sweep changed."""
    shift, old = swept.shift * weights, state.fastest_decay
    new = -total(shift * swept.response * weights) / (h * total(shift * shift))
    fading = old + _FORGETTING * (new - old)
    return materialize(jnp.where(jnp.isfinite(new), jnp.maximum(new, fading), old))


def _is_audit_due(ivp: IVP, state: State) -> Array:
    """If the next attempt is to be a full one, in which the audit is then due."""
    count = state.attempts + 1
    doubled = (count >= AUDIT_PERIOD) & (count & state.attempts == 0)
    periodic = doubled | (count & (_LONGEST_AUDIT_PERIOD - 1) == 0)
    # Noise that costs only a few more steps is not worth finding.
    far = ivp.schedule.end - state.t > 2 * AUDIT_PERIOD * state.h
    return (periodic & far) | is_collapsing(state, state.h)
