"""Keeping steps short enough to sample f, where log y would let them see nothing.

An exponential is exact in log y at any step size, so a step could pass over a pulse
in t or a window in y. It is charged about the error that it would make in y itself.
"""

import jax.numpy as jnp

from .._coordinates.point import Point
from .._model.model import Model
from .._xla.lanes import Vector
from .scheme import Scheme

_RADIUS = 4.0
"""The charge is (e-folds / this) ** 8: at rtol 1e-6, nodes lie 0.2 e-folds apart."""
_VISIBLE = 1e-6
"""Below this, and this share of its peak, a component is in a trough."""
_STABLE, _FAR, _WIDENING = 8.0, 600.0, 0.03
"""There, explicit steps that look for a pulse in t widen only by the first factor, to
about Runge-Kutta's limit of stability; past so many e-folds, by the last for each."""
_MOST = 1e4
"""Its eighth power is finite in float32."""


def sampling_error(
    scheme: Scheme, model: Model, start: Point, e_folds: Vector, y: Vector, peak: Vector
) -> Vector:
    """The least error in log y of a step in which the component is at most `y`."""
    # Like an absolute tolerance, this frees the steps in a trough.
    weight = jnp.minimum(y / (_VISIBLE * jnp.minimum(peak, 1)), 1)
    if model.reads_time and not scheme.is_stiff:
        beyond = jnp.maximum(-start.exponent - _FAR, 0)
        weight = jnp.maximum(weight, (_STABLE + _WIDENING * beyond) ** -8)
    share = jnp.minimum(jnp.abs(e_folds) / _RADIUS, _MOST)
    return jnp.where(start.linear, 0, weight * share**8)
