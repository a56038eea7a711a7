"""A floor on the error estimate, which keeps steps in log y short enough to sample f.

An exponential is exact in log y at any step size, so a step could pass over a pulse
in t or a window in y. The floor is about the error that the step would make in y.
"""

import jax.numpy as jnp

from .._coordinates.point import Point
from .._model.model import Model
from .._xla.lanes import Vector
from .scheme import Scheme

_E_FOLD_SCALE = 4.0
"""The floor is (e-folds / this) ** 8: at rtol 1e-6, nodes lie 0.2 e-folds apart."""
_FADE_LEVEL = 1e-6
"""The floor fades once y is below both this value and this share of its peak."""
_MAX_WIDENING = 8.0
"""If f reads t, that fading lengthens explicit steps by at most this factor, to about
the stability limit of a Runge-Kutta method."""
_DEEP_RESCALING = 600.0
"""Past this many e-folds of rescaling, steps may lengthen beyond `_MAX_WIDENING`."""
_WIDENING_PER_E_FOLD = 0.03
"""What each e-fold past `_DEEP_RESCALING` adds to `_MAX_WIDENING`."""
_MAX_SCALED_E_FOLDS = 1e4
"""Caps e-folds / `_E_FOLD_SCALE`, so that its eighth power is finite in float32."""


def sampling_error(
    scheme: Scheme, model: Model, start: Point, e_folds: Vector, y: Vector, peak: Vector
) -> Vector:
    """The floor on the error in log y, for a component at most `y` in the step."""
    # Like an absolute tolerance, this allows long steps far below the peak.
    weight = jnp.minimum(y / (_FADE_LEVEL * jnp.minimum(peak, 1)), 1)
    if model.reads_time and not scheme.is_implicit:
        beyond = jnp.maximum(-start.exponent - _DEEP_RESCALING, 0)
        weight = jnp.maximum(
            weight, (_MAX_WIDENING + _WIDENING_PER_E_FOLD * beyond) ** -8
        )
    scaled = jnp.minimum(jnp.abs(e_folds) / _E_FOLD_SCALE, _MAX_SCALED_E_FOLDS)
    return jnp.where(start.linear, 0, weight * scaled**8)
