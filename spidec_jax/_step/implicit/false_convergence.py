"""Detection of false convergence in the simplified Newton iteration.

Newton's matrix can be far stiffer than the model at an end of the step: when a fast
reaction is switched on or off, or the Jacobian is old or was taken at a guess that
overshot. The updates are then tiny, so the iteration seems to have converged, and the
error estimate is damped too. The sign is a large defect that an update leaves
unchanged.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._model.precision import limits_of
from ..._xla.lanes import Mask, Stages, Vector, largest
from ..equations import Equations

_PERTURBATION_EXPONENT = 0.75
"""The guess is perturbed by this power of eps, so that a defect which is only rounding
error changes between iterations."""
_LARGE_DEFECT = 30
"""A defect is large if it exceeds this many times Newton's tolerance."""
_MIN_DEFECT_CHANGE = 0.02
"""An update must change a large defect by at least this share."""


def perturbed(equations: Equations, guess: Stages) -> Stages:
    """`guess` plus a tiny pseudo-random shift, hashed from the bits of y and h.

    Kinetics may be insensitive to a common shift, so each value gets its own, and equal
    components stay equal. A component that is at rest or moves by less than rounding is
    not shifted: the remnant of the shift would swamp its slope.
    """
    eps = limits_of(guess).eps
    bits = f"uint{8 * guess.dtype.itemsize}"
    y, h = (lax.bitcast_convert_type(x, bits) for x in (equations.y, equations.h))
    jitter = 1 + ((y * (h | 1025) >> 8) & 1023).astype(guess.dtype) / 1024
    size = jnp.where(equations.linear, jnp.abs(equations.y + guess), 1)
    moves = jnp.maximum(jnp.abs(guess), jnp.abs(equations.first)) > eps * size
    return jnp.where(moves, guess + eps**_PERTURBATION_EXPONENT * jitter * size, guess)


def at_ends(stages: Array) -> Array:
    """The values at the first and the last node."""
    return stages[:: max(len(stages) - 1, 1)]


def is_large_defect(defect: Array, allowed: Vector, unclipped: Mask) -> Array:
    """Where the `defect` at the end nodes is large, among the `unclipped` entries."""
    return unclipped & (jnp.abs(defect) > _LARGE_DEFECT * allowed)


def is_false_convergence(defect: Array, previous: Array, large_defect: Array) -> Array:
    """Whether one update left any large defect nearly at its `previous` value."""
    unchanged = jnp.abs(defect - previous) < _MIN_DEFECT_CHANGE * jnp.abs(previous)
    return largest(largest(large_defect & unchanged))
