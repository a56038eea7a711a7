"""Steps that move with a spike when the inputs do.

An input that delays a spike by τ adds τ f to the tangent. On a fixed grid each step
errs by a share of that, which dwarfs the true derivative once h is far below τ. So
there a step's size gets the derivative that takes τ out of y, and puts it into t. Any
choice of sizes gives the same solution, so derivatives of every order still hold.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.lanes import Lanes, Vector, largest
from .._backend.traits import Traits
from .._model.precision import finite_or_zero
from .._steps.start import Start
from .ivp import IVP, Position

_SHARP = 1e-3
"""Steps move once they are below this share of t."""
_LEAST_CHANGE = 0.01
"""A step that changes y by a smaller share is short for some other reason."""
_REMNANT = 1e-3
"""Below this share of its peak, a component that falls in sharp steps runs out."""


def steps_may_move(ivp: IVP) -> bool:
    """What f does at a set time, or by a jump, must keep its place on the grid."""
    fixed = ivp.model.traits & (Traits.TIME | Traits.JUMP)
    return not fixed and ivp.model.switches is None


def is_sharp(t0: Lanes, t1: Lanes) -> Array:
    return t1 - t0 < _SHARP * t0


def moving_end(ivp: IVP, position: Position, start: Start, t1: Lanes) -> Lanes:
    """`t1`, with a derivative that cancels the part of y's that lies along f."""
    y, t = jnp.where(start.point.is_rescaled, 0, start.y), position.t
    rate = jnp.where(start.point.is_rescaled, 0, start.value)
    rate = rate * y if ivp.model.per_capita else rate
    change = ivp.schedule.direction * (t1 - t) * rate
    sharp = is_sharp(t, t1) & (t1 < ivp.schedule.next_stop(position.passed))
    weights = _lead_per_change(*lax.stop_gradient((y, change, t1 - t)))
    moved = jnp.where(sharp & (weights != 0), y - lax.stop_gradient(y), 0)
    return t1 - (weights * moved).sum(axis=0)


def end_of_running_out(
    ivp: IVP, position: Position, start: Start, t1: Lanes, peak: Vector
) -> Lanes:
    """`t1`, with a derivative that cancels that of a guarded component's remnant.

    One that runs out as a root does, y' = -√y, has no slope left at zero to tell how
    that time moves. So the steps take the derivative over on the way there.
    """
    y, t = jnp.where(start.point.is_rescaled, 0, start.y), position.t
    level, h, direction = lax.stop_gradient((y, t1 - t, ivp.schedule.direction))
    fall = -direction * h * start.growth
    remnant = ivp.model.guards & (level > 0) & (level < _REMNANT * peak)
    fall = jnp.where(remnant & is_sharp(t, t1), fall, 0)
    fall = jnp.where(t1 < ivp.schedule.next_stop(position.passed), fall, 0)
    fastest = (fall > _LEAST_CHANGE) & (fall == largest(fall))
    weights = finite_or_zero(jnp.where(fastest, h / (fall * level), 0))
    count = jnp.maximum(fastest.sum(axis=0), 1).astype(h.dtype)
    return t1 + (weights * jnp.where(fastest, y - level, 0)).sum(axis=0) / count


def _lead_per_change(y: Vector, change: Vector, h: Lanes) -> Vector:
    """The damped least-squares fit of a lead in time to a change of y.

    It is in y, not log y, so that the tangent of a mere trace cannot move the steps.
    """
    direction = change / largest(jnp.abs(change))
    size = jnp.abs(direction) * (jnp.abs(change) + _LEAST_CHANGE * jnp.abs(y))
    return finite_or_zero(direction * (h / size.sum(axis=0)))
