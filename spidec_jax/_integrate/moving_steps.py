"""Differentiating the step sizes, so that steps move with a spike in the solution.

An input that delays a spike by τ adds τ f to the tangent. On a fixed grid each step
errs by a fraction of τ f, which dwarfs the true derivative once h is far below τ. No
tolerance helps, since the true derivative is what is left when those terms cancel. So
within a spike, the step size is given the derivative that moves the delay τ from y into
t. The solution does not depend on the step sizes, so derivatives of every order remain
valid.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jaxpr.traits import Traits
from .._model.model import Model
from .._model.precision import finite_or_zero, limits_of
from .._step.start import Start
from .._xla.lanes import Lanes, Vector, largest, total
from .ivp import IVP, Position

_SHARP_STEP_FRACTION = 1e-3
"""Only steps shorter than this fraction of t move."""
_MIN_RELATIVE_CHANGE = 0.01
"""A step that changes y by a smaller fraction is short for some other reason."""
_DEPLETION_FRACTION = 1e-3
"""A component that falls in sharp steps below this fraction of its peak is taken to be
depleted in finite time."""


def steps_may_move(model: Model) -> bool:
    """Can any step size of this model have a derivative?"""
    return _follows_spikes(model) or model.guarded is not None


def _follows_spikes(model: Model) -> bool:
    """Only if f is autonomous and has no jump: those must keep their place in t."""
    return not model.traits & (Traits.TIME | Traits.JUMP) and model.switches is None


def is_moving_step(t0: Lanes, t1: Lanes) -> Array:
    """Is the step so short relative to t that it moves with the solution?"""
    return t1 - t0 < _SHARP_STEP_FRACTION * t0


def end_time_gradient(
    ivp: IVP, position: Position, start: Start, t1: Lanes, peak: Vector
) -> Vector:
    """The derivative of the step's end time in each component of y at its start."""
    ivp, position, t1 = lax.stop_gradient((ivp, position, t1))
    t, passed = position.t, position.passed
    model, h, in_range = ivp.model, t1 - t, ~start.point.is_rescaled
    y, rate = jnp.where(in_range, start.y, 0), jnp.where(in_range, start.value, 0)
    change = ivp.schedule.direction * h * (rate * y if model.per_capita else rate)
    direction, damping = jnp.zeros_like(y), 0
    if _follows_spikes(model):
        # Measured in y, not log y, so that the tangent of a negligible component cannot
        # move the steps.
        direction = change / largest(jnp.abs(change))
        damping = _MIN_RELATIVE_CHANGE * jnp.abs(y) + limits_of(y).eps ** 0.5 * largest(
            peak
        )
    elif model.guarded is not None:
        # A component that is depleted like y' = -√y has zero slope at y = 0, so event
        # location cannot differentiate that time. The steps that approach it carry the
        # derivative instead.
        fall = jnp.where(
            model.guards & (y > 0) & (y < _DEPLETION_FRACTION * peak), -change / y, 0
        )
        fastest = (fall > _MIN_RELATIVE_CHANGE) & (fall == largest(fall))
        direction = -fastest.astype(y.dtype)
    # The damped least-squares fit of a shift in time to a change of y.
    size = total(jnp.abs(direction) * (jnp.abs(change) + damping))
    sharp = is_moving_step(t, t1) & (t1 < ivp.schedule.next_stop(passed))
    return jnp.where(sharp, finite_or_zero(-direction * (h / size)), 0)
