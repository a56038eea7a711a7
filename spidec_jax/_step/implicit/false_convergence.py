"""Telling that Newton's matrix is far stiffer than the model is, at an end of the step.

That happens when a fast reaction is switched on or off, or the matrix is an old one, or
that of a guess which overshot. The updates are then tiny, so the iteration seems to
have converged, and the error estimate is damped too. What shows it is a large defect
that an update leaves as it was.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._model.precision import limits_of
from ..._xla.lanes import Mask, Stages, Vector, largest
from ..equations import Equations

_PERTURBATION = 0.75
"""The guess is moved by this power of eps, so that a defect that is noise changes."""
_LARGE, _UNCHANGED = 30, 0.02
"""A defect matters from so many times the target, and must change by that share."""


def perturbed(equations: Equations, guess: Stages) -> Stages:
    """Kinetics may not see a shift that all share, so each value gets its own.

    Equal components stay equal, and those at rest stay there. So do those that move by
    less than rounding, whose slopes would be lost in what is left of the shift.
    """
    eps = limits_of(guess).eps
    kind = f"uint{8 * guess.dtype.itemsize}"
    y, h = (lax.bitcast_convert_type(x, kind) for x in (equations.y, equations.h))
    share = 1 + ((y * (h | 1025) >> 8) & 1023).astype(guess.dtype) / 1024
    size = jnp.where(equations.linear, jnp.abs(equations.y + guess), 1)
    moves = jnp.maximum(jnp.abs(guess), jnp.abs(equations.first)) > eps * size
    return jnp.where(moves, guess + eps**_PERTURBATION * share * size, guess)


def at_ends(stages: Array) -> Array:
    return stages[:: max(len(stages) - 1, 1)]


def is_large_defect(defect: Array, allowed: Vector, free: Mask) -> Array:
    """Of the defect `at_ends`, in the components that an update is `free` to move."""
    return free & (jnp.abs(defect) > _LARGE * allowed)


def is_false_convergence(defect: Array, before: Array, large_defect: Array) -> Array:
    """From the first two rounds near one state."""
    unchanged = jnp.abs(defect - before) < _UNCHANGED * jnp.abs(before)
    return largest(largest(large_defect & unchanged))
