"""Which components are stepped in y, and which in log y.

An adaptive step shows how smooth each component was in both coordinates, and the next
step takes the smoother. That one rule covers components that leave zero, inflow into a
tiny component, and the return to log y. `_step/coordinates.py` applies these tests.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._model.model import Model
from .._model.precision import limits_of
from .._xla.lanes import Mask, Stages, Vector, largest
from .point import Point

_LOG_PREFERENCE = 2.0
"""y must be smoother by this factor, since only log y keeps every value positive."""
_PRODUCTION_DOMINATED = 20.0
"""A rise of h f / y by this much within a step is inflow, which overflows in log y."""
_JUST_LEFT_ZERO = 1e-3
"""A component that held less than this share of its new value has just left zero."""


def has_left_zero(before: Vector, after: Vector) -> Mask:
    return jnp.abs(before) < _JUST_LEFT_ZERO * jnp.abs(after)


def exceeds_rounding(y: Vector, peak: Vector) -> Mask:
    """Where y is above the rounding error of its own peak, and has not underflowed."""
    return y > limits_of(y).eps * peak + limits_of(y).underflow_bound


def needs_y(model: Model, y: Vector, falling: Mask, peak: Vector | None) -> Mask:
    """The components that cannot be stepped in log y.

    They are signed, or zero, or falling and read by a jump or an event that may catch
    them at zero. A fixed step passes no `peak`, and skips the last test.
    """
    needs = y == 0 if model.signed is None else (y == 0) | model.signed
    if model.guarded is None or peak is None:
        return needs
    return needs | (model.guards & falling & exceeds_rounding(y, peak))


def smoother_in_y(in_y: Vector, in_log: Vector, y: Vector) -> Mask:
    """Compare the roughness of h f (`in_y`) with that of h f / y (`in_log`)."""
    return ~(in_log * y <= _LOG_PREFERENCE * in_y)


def is_production_dominated(
    start: Point, first: Vector, growth: Stages | Array
) -> Mask:
    """Where h f / y at some node (`growth`) is far above its starting value `first`."""
    bound = jnp.where(
        start.is_rescaled,
        limits_of(first).unbounded,
        _PRODUCTION_DOMINATED + jnp.abs(first),
    )
    return largest(growth > bound)
