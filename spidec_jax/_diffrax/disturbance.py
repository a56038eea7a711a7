"""A stand-in for the derivatives, where nothing says whether any are being taken."""

from typing import NamedTuple

import jax.numpy as jnp

from .._model.model import Model
from .._model.precision import limits_of
from .._step.scheme import Scheme
from .._step.start import Start
from .._xla.lanes import Lanes, Vector, largest
from .spectrum import fastest_rate, mode_error

_NOT_SMOOTH = 1e4
"""So many e-folds in one step come from a slope that is all but infinite at zero."""
_DORMANT_E_FOLDS = 200.0
"""By then the derivatives in an empty compartment have died away or exploded."""
_STILL, _UNSEEN = 1e-6, 0.25
"""If a component changes by less than the first share in a step, slower modes may show
in no error either. They are taken to decay at the second share of the fastest."""
_LEAST_DAMPING = 0.02
"""A mode that does not decay still counts as if it did so at this share of its rate."""
_STRIDE = 0.4
"""At rtol 1e-6, an implicit step comes to span about this share of the time so far."""


class Disturbance(NamedTuple):
    """A change of the start along the fastest mode, as the steps carry it.

    Once it has died away, it asks only that explicit steps stay stable.
    """

    direction: Vector
    decayed: Lanes
    """E-folds by which it has shrunk."""
    followed: Lanes
    """E-folds of the mode so far."""

    @staticmethod
    def at_start(y: Vector) -> "Disturbance":
        zero = jnp.zeros_like(y)
        return Disturbance(zero, zero[0], zero[0])

    def after(
        self, scheme: Scheme, model: Model, start: Start, h: Lanes
    ) -> tuple["Disturbance", Lanes]:
        """What a step leaves of it, and its relative error."""
        change = jnp.abs(h * start.value * (start.y if model.per_capita else 1))
        dormant = (start.y == 0) & (change == 0)
        among = ~dormant | (self.followed < _DORMANT_E_FOLDS)
        rate, direction, growth = fastest_rate(model, start, self.direction, among)
        spanned = jnp.abs(h) * rate
        still = largest(change <= _STILL * jnp.abs(start.y))
        damping = jnp.where(h * growth < 0, _damping(self.direction, direction), 0)
        damping *= jnp.where(still, _UNSEEN, 1).astype(h.dtype)
        decay = spanned * jnp.maximum(damping, _LEAST_DAMPING)
        e_folds = jnp.where(spanned < _NOT_SMOOTH, spanned, 0)
        if scheme.is_stiff:
            # Steps damp what has died, but slower modes live: so they grow gradually.
            error = mode_error(e_folds / (1 + _STRIDE * self.decayed), scheme.order)
            decayed = jnp.minimum(self.decayed + decay, limits_of(h).ceiling)
        else:
            left, error = jnp.exp(-self.decayed), mode_error(e_folds, scheme.order)
            # An unstable step's error is what makes it grow again.
            after = left * jnp.maximum(jnp.exp(-decay), error)
            decayed = -jnp.log(jnp.clip(after, limits_of(h).eps, 1))
            error *= left
        return Disturbance(direction, decayed, self.followed + e_folds), error


def _damping(before: Vector, after: Vector) -> Lanes:
    """|Re λ| / |λ|: J² keeps a real mode's direction, and reverses an undamped one."""
    lengths = jnp.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    cosine = (before * after).sum(axis=0) / (lengths + limits_of(before).eps)
    return jnp.sqrt(jnp.maximum(1 + cosine, 0) / 2)
