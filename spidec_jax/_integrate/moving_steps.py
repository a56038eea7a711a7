"""Steps that move with a spike when the inputs do.

An input that delays a spike by τ adds τ f to the tangent. On a fixed grid each step
errs by a share of that, which dwarfs the true derivative once h is far below τ. No
tolerance helps, since the true one is what is left when those terms cancel. So there a
step's size gets the derivative that takes τ out of y, and puts it into t. Any choice of
sizes gives the same solution, so derivatives of every order still hold.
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

_SHARP = 1e-3
"""Steps move once they are below this share of t."""
_LEAST_CHANGE = 0.01
"""A step that changes y by a smaller share is short for some other reason."""
_REMNANT = 1e-3
"""Below this share of its peak, a component that falls in sharp steps runs out."""


def steps_may_move(model: Model) -> bool:
    return _follows_spikes(model) or model.guarded is not None


def _follows_spikes(model: Model) -> bool:
    """What f does at a set time, or by a jump, must keep its place on the grid."""
    return not model.traits & (Traits.TIME | Traits.JUMP) and model.switches is None


def is_sharp(t0: Lanes, t1: Lanes) -> Array:
    return t1 - t0 < _SHARP * t0


def delay_of_end(
    ivp: IVP, position: Position, start: Start, t1: Lanes, peak: Vector
) -> Vector:
    """How far the step's end moves with each component of y at its start."""
    ivp, (t, _, passed, _), t1 = lax.stop_gradient((ivp, position, t1))
    model, h, shown = ivp.model, t1 - t, ~start.point.is_rescaled
    y, rate = jnp.where(shown, start.y, 0), jnp.where(shown, start.value, 0)
    change = ivp.schedule.direction * h * (rate * y if model.per_capita else rate)
    direction, least = jnp.zeros_like(y), 0
    if _follows_spikes(model):
        # In y, not log y, so that the tangent of a mere trace cannot move the steps.
        direction = change / largest(jnp.abs(change))
        least = _LEAST_CHANGE * jnp.abs(y) + limits_of(y).eps ** 0.5 * largest(peak)
    elif model.guarded is not None:
        # What runs out as a root does, y' = -√y, has no slope left at zero to tell how
        # that time moves. So the steps take the derivative over on the way there.
        fall = jnp.where(model.guards & (y > 0) & (y < _REMNANT * peak), -change / y, 0)
        fastest = (fall > _LEAST_CHANGE) & (fall == largest(fall))
        direction = -fastest.astype(y.dtype)
    # The damped least-squares fit of a shift in time to a change of y.
    size = total(jnp.abs(direction) * (jnp.abs(change) + least))
    sharp = is_sharp(t, t1) & (t1 < ivp.schedule.next_stop(passed))
    return jnp.where(sharp, finite_or_zero(-direction * (h / size)), 0)
