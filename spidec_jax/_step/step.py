"""One step of any scheme, fixed or adaptive.

`take_step` chooses the coordinates, has the scheme solve the collocation equations, and
applies the increment. An adaptive step also returns its error, its error scale and the
next step's inputs. The caller accepts or rejects it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.choice import exceeds_rounding, has_left_zero
from .._coordinates.conservation import leaks, restore_totals
from .._coordinates.point import Point
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status, Statuses, flag
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Times, Vector, largest
from .coordinates import (
    choose_at_start,
    choose_for_next,
    compare_coordinates,
    zero_depleted,
)
from .dense_output import DenseOutput
from .equations import Equations
from .history import History
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .sampling import sampling_error
from .scheme import Control, Outcome, Scheme
from .start import Start, start_at
from .tolerance import MAX_LOG_ERROR
from .variational.tangent import Inputs, StepValues, TangentOptions, differentiable

_ROUNDINGS = 100
"""The rounding error that a whole solve can leave, in units of eps times the peak."""
_LARGE_SHARE = 1e-3
"""A component above this share of the largest value is above any sensible atol."""
_NOISE_POWER = 0.75
"""Rounding error passes to the next step once it exceeds y times this power of eps."""


class Step(NamedTuple):
    """The result of one step, before it is accepted or rejected."""

    start: Point
    """The start as f saw it, in the coordinates that the step took."""
    end: Point
    """The end, in the coordinates for the next step."""
    rates: Rates
    shift: Vector
    """Added to the integral of `rates`: `Equations.drift`, and the totals' correction.
    """
    error: Vector
    """The error estimate: relative in log y, and absolute in y."""
    statuses: Statuses
    outcome: Outcome
    allowed: Vector | None = None
    """The error scale, in the units of `error`; None in a fixed step."""
    predictor: Predictor | None = None
    """The next step's predictor; None in a fixed step."""
    history: History | None = None
    """The history with this step included; None in a fixed step."""

    def dense(self, rule: Quadrature, model: Model) -> DenseOutput:
        return DenseOutput.of(rule, model, self.start, self.rates, self.shift)


def take_step(
    scheme: Scheme,
    model: Model,
    start: Start,
    times: Times,
    h: Lanes,
    control: Control | None = None,
) -> Step:
    """A step of size `h` with nodes at `times`. It is adaptive if given `control`."""
    if control is not None:
        start = zero_depleted(model, start, h, control)
    linear = materialize(choose_at_start(scheme, model, start, h, control))
    equations = Equations(model, start, linear, times, h)
    outcome = scheme(equations, control)
    # The scheme may have moved more components to y.
    equations = equations._replace(linear=outcome.linear)
    first, shift = start.point._replace(linear=outcome.linear), equations.drift
    # Apply the increment. The drift goes straight to the exponent.
    end = first.moved(outcome.increment, model.signed)
    end = end._replace(exponent=end.exponent + shift)

    step = Step(
        start=first,
        end=end,
        rates=outcome.rates,
        shift=shift,
        error=outcome.error,
        statuses=jnp.zeros(linear.shape, jnp.int32),
        outcome=outcome,
    )
    if control is None:
        return _finish_fixed(equations, step)
    return _finish_adaptive(scheme, equations, step, control)


def fixed_step(
    scheme: Scheme, model: Model, t: Lanes, point: Point, times: Times, h: Lanes
) -> tuple[Step, Start, Callable[[], DenseOutput]]:
    """A fixed step from `point`, with the exact derivative of the discrete scheme.

    JAX differentiates sweeps directly; an implicit step uses the rule `differentiable`.
    The dense output is made on request, since most fixed steps hold no save time.
    """
    inputs = Inputs(model, point, t, times[-1], h)
    if scheme.is_implicit:
        model, t, point, times, h = lax.stop_gradient((model, t, point, times, h))
    start = start_at(model, t, point)
    step = take_step(scheme, model, start, times, h)
    dense = functools.partial(step.dense, scheme.rule, model)
    if not scheme.is_implicit:
        return step, start, dense
    values = StepValues(dense(), step.end)
    step_values = differentiable(scheme, inputs, values, TangentOptions(start.drift))[0]
    return step._replace(end=step_values.end), start, lambda: step_values.dense


def _undershoot(equations: Equations, outcome: Outcome) -> Vector:
    """How far below zero the step ends; not positive where it stays admissible."""
    return jnp.where(equations.bounded, -(equations.y + outcome.increment), -1)


def _finish_fixed(equations: Equations, step: Step) -> Step:
    """Restore the declared totals, count an undershoot as error, and set statuses."""
    fixed, result = lax.stop_gradient((equations, step.outcome))
    slack = 2 * limits_of(fixed.h).rounding * largest(jnp.abs(fixed.y))
    end = restore_totals(step.end, equations.model.conserve)
    return step._replace(
        end=end,
        error=jnp.maximum(result.error, _undershoot(fixed, result) - slack),
        statuses=_statuses(fixed, result, slack, slack, step.end, end),
    )


def _finish_adaptive(
    scheme: Scheme, equations: Equations, step: Step, control: Control
) -> Step:
    """Correct the end, and add the error, its scale and the next step's inputs."""
    model, past, tolerance = equations.model, control.history, control.tolerance
    outcome, y = step.outcome, step.end.scale
    limits, underflows, error = limits_of(y), equations.start.underflows, outcome.error
    # If f may hold a pulse or a threshold, limit the e-folds that a step spans.
    if model.may_have_pulses:
        size, e_folds = jnp.maximum(equations.y, y), outcome.increment + step.shift
        least = sampling_error(scheme, model, step.start, e_folds, size, past.peak)
        error = jnp.maximum(error, least)

    # Set to zero the components that ended below zero, and the dropped ones (see
    # `linearity`) that have now underflowed.
    undershoot = _undershoot(equations, outcome)
    depleted = (undershoot > 0) | (underflows.dropped & (y < underflows.zero_below))
    if control.as_fixed is not None:
        # A fixed step cannot be rejected, so its undershoot keeps a positive remainder.
        depleted &= (
            ~control.as_fixed | tolerance.at_time_resolution | underflows.dropped
        )
    scale, shift, lost = jnp.where(depleted, 0, step.end.scale), step.shift, past.lost

    # Keep linear totals: move the end to the quadrature of f, and count the distance
    # as error. What is not corrected adds to `History.lost`.
    if scheme.is_tuned:
        mismatch, correction = _quadrature_mismatch(
            equations, outcome._replace(error=error), y, control
        )
        error = jnp.maximum(error, mismatch)
        # The dense output omits a correction that is mere rounding, which would spoil
        # its slope in a very short step.
        shift += jnp.where(jnp.abs(correction) > limits.rounding, correction, 0)
        scale += scale * correction
        drift = jnp.where(correction == 0, mismatch * y, 0)
        lost += largest(drift)
        if control.delegated:
            # Diffrax may accept a step that was not corrected. So its drift, as a share
            # of the peak, counts so heavily that only about rounding passes.
            drift = drift / (past.peak + limits.floor) - _ROUNDINGS * limits.eps
            error = jnp.maximum(error, jnp.minimum(drift, 1) / limits.eps**0.5)
    end = step.end._replace(scale=materialize(scale))
    y = end.scale

    # An undershoot counts as error only beyond `slack`, which rounding and
    # `History.lost` can explain.
    noise = materialize(tolerance.noise(equations, outcome.stiffness))
    slack = _ROUNDINGS * (limits.eps * past.peak + noise)
    slack += jnp.minimum(_ROUNDINGS * past.lost, tolerance.rtol * past.peak)
    # A component at zero with no inflow may dip below it by rounding.
    error -= jnp.where(
        (equations.y == 0) & (equations.first <= 0) & (undershoot > 0), slack, 0
    )
    error = jnp.maximum(jnp.maximum(error, 0), undershoot - slack)
    # Stepping a rescaled component in y takes its scale for its true value. Reject the
    # step unless inflow has made that value negligible.
    outgrown = (y > equations.y * math.exp(limits.gap)) | tolerance.at_time_resolution
    error = jnp.where(
        step.start.is_rescaled & equations.linear & ~outgrown, jnp.inf, error
    )
    if scheme.is_implicit or not scheme.is_tuned:
        # These schemes hide a rescaled component's rise from f (see `states_at`). That
        # is valid only while its true value stays negligible.
        hidden = step.start.is_rescaled & (outcome.increment > limits.gap / 2)
        hidden &= ~equations.linear & ~tolerance.at_time_resolution
        error = jnp.where(hidden & (end.y > limits.negligible), jnp.inf, error)

    # The error scale.
    other = compare_coordinates(scheme.rule, equations, outcome)
    rate, fed = outcome.rates.rest[-1], other.smoother_in_y
    allowed = tolerance.allowed(equations, outcome.increment, y, rate, noise, fed)
    # A large exponent has its own rounding error. That is added here and not in
    # `Tolerance.allowed`, where it would loosen Newton's stopping test too.
    depth = jnp.where(equations.linear, 0, jnp.abs(equations.start.point.exponent))
    allowed = materialize(allowed + limits.rounding * depth)

    # The next step's state, coordinates, predictor and history.
    restored = restore_totals(end, model.conserve)
    linear, leaving_zero, predictor = choose_for_next(
        scheme, equations, outcome, other, y, noise, allowed, control
    )
    assert outcome.history is not None
    age = jnp.where(has_left_zero(equations.y, y), 0, past.age) + jnp.abs(equations.h)
    history = outcome.history._replace(
        peak=jnp.maximum(past.peak, jnp.abs(y)),
        age=past.age if tolerance.age is None else age,
        lost=lost,
        noise=_noise_at_end(equations, outcome, y, noise),
        dropped=underflows.dropped & (y < limits.negligible),
    )
    return step._replace(
        end=restored._replace(linear=linear, leaving_zero=leaving_zero),
        shift=shift,
        error=error,
        statuses=_statuses(equations, outcome, slack, 0, end, restored),
        allowed=allowed,
        predictor=predictor,
        history=history,
    )


def _quadrature_mismatch(
    equations: Equations, outcome: Outcome, y: Vector, control: Control
) -> tuple[Vector, Vector]:
    """The end's relative mismatch with the quadrature of f, and the correction.

    That quadrature keeps every linear total, which a step in log y lets drift by its
    error. A small difference of large amounts could then lose all its digits. The
    correction is the signed mismatch where that is within rtol, and otherwise zero.
    """
    start, eps = equations.y, limits_of(y).eps
    # Check components in log y that are above rounding and not rescaled. Skip a lane in
    # which every component is a pure exponential, since none then feeds another.
    inexact = outcome.error > _ROUNDINGS * eps * jnp.abs(outcome.increment)
    exchanges = jnp.where(equations.linear, outcome.increment != 0, inexact)
    checked = ~equations.linear & materialize(largest(exchanges))
    checked &= exceeds_rounding(jnp.maximum(start, y), control.history.peak)
    checked &= ~equations.start.point.is_rescaled
    if (in_no_total := equations.model.in_no_total) is not None:
        checked &= ~in_no_total  # The step in log y is often far the more accurate.
    # A component that falls by `gap` e-folds in one step has lost all of its value.
    underflowed = outcome.increment < -limits_of(y).gap
    mismatch = jnp.where(underflowed, 1, (start - y + outcome.integral_of_f) / y)
    mismatch = materialize(jnp.where(checked, mismatch, 0))
    correctable = jnp.abs(mismatch) <= control.tolerance.rtol
    if control.adapts is not None:
        # Diffrax's atol does not hide a large component, so its rtol bounds the error.
        large = y > _LARGE_SHARE * control.tolerance.largest_peak
        correctable |= large & (jnp.abs(mismatch) <= MAX_LOG_ERROR)
        correctable &= control.adapts
    return jnp.abs(mismatch), jnp.where(correctable, mismatch, 0)


def _noise_at_end(
    equations: Equations, outcome: Outcome, y: Vector, noise: Vector
) -> Vector:
    """`History.noise`: the rounding error at the step's end, if more than ordinary."""
    # In log y the error is relative, so it shrinks as the component decays.
    share = jnp.minimum(y / equations.y, 1) / (1 + jnp.abs(outcome.increment))
    noise = jnp.where(equations.linear, noise, noise * share)
    matters: Mask = noise > limits_of(y).eps ** _NOISE_POWER * jnp.abs(y)
    return jnp.where(matters & ~equations.start.point.is_rescaled, noise, 0)


def _statuses(
    equations: Equations,
    outcome: Outcome,
    slack: Array,
    empty: Array | float,
    end: Point,
    restored: Point,
) -> Statuses:
    """Each component's status after a step to `end`, or `restored` with its totals.

    A value up to `empty` counts as zero, and an undershoot up to `slack` as rounding.
    """
    model, start, h = equations.model, equations.start, equations.h
    end = lax.stop_gradient(end)
    # The model itself crosses zero if f is negative at zero, and the step's error does
    # not explain the undershoot.
    crossing = (start.y <= empty) & (h * start.value < -slack)
    crossing &= _undershoot(equations, outcome) - slack > outcome.error
    cases = [
        (
            ~jnp.isfinite(outcome.increment) | jnp.isnan(restored.scale),
            Status.NOT_FINITE,
        ),
        (jnp.abs(restored.scale) > limits_of(h).ceiling, Status.BLOW_UP),
        (jnp.isnan(start.value), Status.UNDEFINED),
        (start.underflows.regrows, Status.UNDERFLOW),
        (crossing, Status.CROSSES_ZERO),
    ]
    converged = True if outcome.converged is None else outcome.converged
    if outcome.converged is not None:
        cases.append((~outcome.converged, Status.NEWTON_FAILED))
    if model.conserve is not None:
        change = h * start.value * (start.y if model.per_capita else 1)
        size = jnp.where(equations.linear, 1, jnp.maximum(start.y, end.y))
        leaking = leaks(model.conserve, change, end, outcome.error * size)
        cases.append((converged & leaking, Status.NOT_CONSERVED))
    return materialize(flag(*cases))
