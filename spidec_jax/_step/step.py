"""One step of any scheme: choose the coordinates, solve, move, and judge the result."""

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
from .coordinates import at_start, compare, depleted, for_next
from .dense_output import DenseOutput
from .equations import Equations
from .history import History
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .sampling import sampling_error
from .scheme import Control, Outcome, Scheme
from .start import Start, start_at
from .variational.tangent import Inputs, Setting, StepValues, differentiable

_ROUNDINGS = 100
"""What a whole solve can leave in a total, in units of eps times its peak."""
_NOISY = 0.75
"""Noise is handed on once its share of the component is this power of eps."""


class Step(NamedTuple):
    start: Point
    """As f saw it, and in the coordinates that were taken."""
    end: Point
    """In the coordinates for the next step."""
    rates: Rates
    shift: Vector
    """What the step adds to the integral of those."""
    error: Vector
    """Relative in log y, and absolute in y."""
    statuses: Statuses
    outcome: Outcome
    allowed: Vector | None = None
    predictor: Predictor | None = None
    history: History | None = None
    """These three are an adaptive step's."""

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
    if control is not None:
        start = depleted(model, start, h, control)
    linear = materialize(at_start(scheme, model, start, h, control))
    equations = Equations(model, start, linear, times, h)
    outcome = scheme(equations, control)
    equations = equations._replace(linear=outcome.linear)
    first, shift = start.point._replace(linear=outcome.linear), equations.drift
    end = first.moved(outcome.increment, model.signed)
    end = end._replace(exponent=end.exponent + shift)

    sound = jnp.zeros(linear.shape, jnp.int32)
    step = Step(first, end, outcome.rates, shift, outcome.error, sound, outcome)
    if control is None:
        return _as_fixed(equations, step)
    return _judged(scheme, equations, step, control)


def fixed_step(
    scheme: Scheme, model: Model, t: Lanes, point: Point, times: Times, h: Lanes
) -> tuple[Step, Start, Callable[[], DenseOutput]]:
    """With the exact derivative of the scheme. JAX finds that of the sweeps.

    The dense output is made on request, since most fixed steps hold no saved time.
    """
    inputs = Inputs(model, point, t, times[-1], h)
    if scheme.is_stiff:
        model, t, point, times, h = lax.stop_gradient((model, t, point, times, h))
    start = start_at(model, t, point)
    step = take_step(scheme, model, start, times, h)
    dense = functools.partial(step.dense, scheme.rule, model)
    if not scheme.is_stiff:
        return step, start, dense
    values = StepValues(dense(), step.end)
    step_values = differentiable(scheme, inputs, values, Setting(start.drift))[0]
    return step._replace(end=step_values.end), start, lambda: step_values.dense


def _undershoot(equations: Equations, outcome: Outcome) -> Vector:
    """How far below zero the step would take what may not be negative."""
    return jnp.where(equations.bounded, -(equations.y + outcome.increment), -1)


def _as_fixed(equations: Equations, step: Step) -> Step:
    fixed, result = lax.stop_gradient((equations, step.outcome))
    slack = 2 * limits_of(fixed.h).rounding * largest(jnp.abs(fixed.y))
    end = restore_totals(step.end, equations.model.conserve)
    return step._replace(
        end=end,
        error=jnp.maximum(result.error, _undershoot(fixed, result) - slack),
        statuses=_statuses(fixed, result, slack, slack, step.end, end),
    )


def _judged(scheme: Scheme, equations: Equations, step: Step, control: Control) -> Step:
    """With its error and tolerance, and what the next step needs to know."""
    model, past, tolerance = equations.model, control.history, control.tolerance
    outcome, y = step.outcome, step.end.scale
    limits, underflows, error = limits_of(y), equations.start.underflows, outcome.error
    if model.has_features:
        size, e_folds = jnp.maximum(equations.y, y), outcome.increment + step.shift
        least = sampling_error(scheme, model, step.start, e_folds, size, past.peak)
        error = jnp.maximum(error, least)

    undershoot = _undershoot(equations, outcome)
    gone = (undershoot > 0) | (underflows.dropped & (y < underflows.least))
    if control.as_fixed is not None:  # Nothing may reject a fixed step's overshoot.
        gone &= ~control.as_fixed | tolerance.coarse | underflows.dropped
    scale, shift, lost = jnp.where(gone, 0, step.end.scale), step.shift, past.lost
    if scheme.is_tuned and not model.is_proportional:
        leak, correction = _balance(
            equations, outcome._replace(error=error), y, control
        )
        error = jnp.maximum(error, leak)
        # Spread over the shortest of steps, mere rounding would spoil the slope.
        shift += jnp.where(jnp.abs(correction) > limits.rounding, correction, 0)
        scale += scale * correction
        lost += largest(jnp.where(correction == 0, leak * y, 0))
    end = step.end._replace(scale=materialize(scale))
    y = end.scale

    noise = materialize(tolerance.noise(equations, outcome.stiffness))
    slack = _ROUNDINGS * (limits.eps * past.peak + noise)
    slack += jnp.minimum(_ROUNDINGS * past.lost, tolerance.rtol * past.peak)
    # What is empty may be overdrawn by that much, and stays empty.
    error -= jnp.where(
        (equations.y == 0) & (equations.first <= 0) & (undershoot > 0), slack, 0
    )
    error = jnp.maximum(jnp.maximum(error, 0), undershoot - slack)
    # A lifted component gives up its value to be stepped in y, so inflow must be real.
    surfaced = (y > equations.y * math.exp(limits.gap)) | tolerance.coarse
    error = jnp.where(
        step.start.is_rescaled & equations.linear & ~surfaced, jnp.inf, error
    )
    other = compare(scheme.rule, equations, outcome)
    rate, fed = outcome.rates.rest[-1], other.smoother_in_y
    allowed = tolerance.allowed(equations, outcome.increment, y, rate, noise, fed)
    # A deep log y has only so many digits. Newton may not use this up.
    depth = jnp.where(equations.linear, 0, jnp.abs(equations.start.point.exponent))
    allowed = materialize(allowed + limits.rounding * depth)

    restored = restore_totals(end, model.conserve)
    linear, leaving_zero, predictor = for_next(
        scheme, equations, outcome, other, y, noise, allowed, control
    )
    assert outcome.history is not None
    age = jnp.where(has_left_zero(equations.y, y), 0, past.age) + jnp.abs(equations.h)
    history = outcome.history._replace(
        peak=jnp.maximum(past.peak, jnp.abs(y)),
        age=past.age if tolerance.age is None else age,
        lost=lost,
        noise=_handed_on(equations, outcome, y, noise),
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


def _balance(
    equations: Equations, outcome: Outcome, y: Vector, control: Control
) -> tuple[Vector, Vector]:
    """The share by which the end in log y misses the quadrature of f; and its cure.

    That quadrature keeps every linear total, which the step would otherwise let drift
    by its error. A small difference of large amounts could lose all its digits so.
    """
    start, eps = equations.y, limits_of(y).eps
    # If every component is a pure exponential, none feeds another.
    inexact = outcome.error > _ROUNDINGS * eps * jnp.abs(outcome.increment)
    moves = jnp.where(equations.linear, outcome.increment != 0, inexact)
    counts = ~equations.linear & materialize(largest(moves))
    counts &= exceeds_rounding(jnp.maximum(start, y), control.history.peak)
    counts &= ~equations.start.point.is_rescaled
    # What sinks out of range in one step has lost all that it held.
    sank = outcome.increment < -limits_of(y).gap
    miss = jnp.where(sank, 1, (start - y + outcome.gain) / y)
    miss = materialize(jnp.where(counts, miss, 0))
    cured = jnp.abs(miss) <= control.tolerance.rtol
    if control.as_fixed is not None:
        cured &= ~control.as_fixed
    return jnp.abs(miss), jnp.where(cured, miss, 0)


def _handed_on(
    equations: Equations, outcome: Outcome, y: Vector, noise: Vector
) -> Vector:
    """The noise at the step's end, where it is more than ordinary rounding."""
    share = jnp.minimum(y / equations.y, 1) / (1 + jnp.abs(outcome.increment))
    noise = jnp.where(equations.linear, noise, noise * share)
    matters: Mask = noise > limits_of(y).eps ** _NOISY * jnp.abs(y)
    return jnp.where(matters & ~equations.start.point.is_rescaled, noise, 0)


def _statuses(
    equations: Equations,
    outcome: Outcome,
    slack: Array,
    empty: Array | float,
    end: Point,
    restored: Point,
) -> Statuses:
    """What went wrong in a step to `end`, which is `restored` to its totals."""
    (model, start, linear, _, h), end = equations, lax.stop_gradient(end)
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
        size = jnp.where(linear, 1, jnp.maximum(start.y, end.y))
        leaking = leaks(model.conserve, change, end, outcome.error * size)
        cases.append((converged & leaking, Status.NOT_CONSERVED))
    return materialize(flag(*cases))
