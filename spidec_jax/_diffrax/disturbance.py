"""Step-size control for derivatives under Diffrax, by a model perturbation.

A solver is not told whether it is being differentiated. So every solve follows a
perturbation along the fastest mode, and counts the error that each step makes in it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._model.model import Model
from .._model.precision import limits_of
from .._step.scheme import Scheme
from .._step.start import Start
from .._xla.lanes import Lanes, Vector, largest
from .spectrum import fastest_rate, mode_error

_MAX_SMOOTH_E_FOLDS = 1e4
"""More e-folds in a step come from a nearly infinite slope, and are ignored."""
_DORMANT_E_FOLDS = 200.0
"""After this many e-folds, empty compartments are left out of the spectrum: their
derivatives have died away or exploded."""
_STATIONARY_CHANGE = 1e-6
"""If a component changes by less than this share in a step, slower modes may not show
in the error estimate either."""
_SLOW_MODE_SHARE = 0.25
"""Such unseen modes are taken to decay at this share of the fastest mode's rate."""
_MIN_DAMPING = 0.02
"""A mode that does not decay still counts as if it did so at this share of its rate."""
_IMPLICIT_STEP_SHARE = 0.4
"""At rtol 1e-6, an implicit step comes to span about this share of the time so far."""


class Disturbance(NamedTuple):
    """A perturbation of the initial state along the fastest mode.

    Once it has died away, it asks only that explicit steps stay stable, and that
    implicit steps grow gradually.
    """

    direction: Vector
    decayed: Lanes
    """E-folds by which it has shrunk."""
    followed: Lanes
    """E-folds of the fastest mode that the steps have spanned so far."""

    @staticmethod
    def at_start(y: Vector) -> "Disturbance":
        zero = jnp.zeros_like(y)
        return Disturbance(zero, zero[0], zero[0])

    def after(
        self, scheme: Scheme, model: Model, start: Start, h: Lanes
    ) -> tuple["Disturbance", Lanes]:
        """The disturbance after a step of size `h`, and the relative error in it."""
        change = jnp.abs(h * start.value * (start.y if model.per_capita else 1))
        dormant = (start.y == 0) & (change == 0)
        among = ~dormant | (self.followed < _DORMANT_E_FOLDS)
        rate, direction, growth = fastest_rate(model, start, self.direction, among)
        spanned = jnp.abs(h) * rate
        stationary = largest(change <= _STATIONARY_CHANGE * jnp.abs(start.y))
        damping = jnp.where(h * growth < 0, _damping(self.direction, direction), 0)
        damping *= jnp.where(stationary, _SLOW_MODE_SHARE, 1).astype(h.dtype)
        decay = spanned * jnp.maximum(damping, _MIN_DAMPING)
        e_folds = jnp.where(spanned < _MAX_SMOOTH_E_FOLDS, spanned, 0)
        if scheme.is_implicit:
            # Implicit steps damp the decayed mode, but slower modes remain. So the
            # steps may grow only gradually.
            error = mode_error(
                e_folds / (1 + _IMPLICIT_STEP_SHARE * self.decayed), scheme.order
            )
            decayed = jnp.minimum(self.decayed + decay, limits_of(h).ceiling)
        else:
            amplitude, error = jnp.exp(-self.decayed), mode_error(e_folds, scheme.order)
            # The error of an unstable step makes the disturbance grow again.
            after = amplitude * jnp.maximum(jnp.exp(-decay), error)
            decayed = -jnp.log(jnp.clip(after, limits_of(h).eps, 1))
            error *= amplitude
        return Disturbance(direction, decayed, self.followed + e_folds), error


def _damping(before: Vector, after: Vector) -> Lanes:
    """|Re λ| / |λ|: J² keeps a real mode's direction, and reverses an undamped one."""
    lengths = jnp.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    cosine = (before * after).sum(axis=0) / (lengths + limits_of(before).eps)
    return jnp.sqrt(jnp.maximum(1 + cosine, 0) / 2)
