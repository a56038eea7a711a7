"""Which components are stepped in y, and which in log y.

An adaptive step shows how smooth each was in both, and the next takes the smoother.
That one rule serves zeros, inflow into a tiny component, and the return to log y. A
step with nothing before it goes by the rates at its start.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._model.model import Model
from .._model.precision import limits_of
from .._xla.lanes import Mask, Stages, Vector, largest
from .point import Point

_BIAS = 2.0
"""y has to be so many times smoother, since only log y keeps every value positive."""
_PRODUCTION_DOMINATED = 20.0
"""An h f / y this far above its start is inflow, which overflows in log y."""
_JUST_LEFT_ZERO = 1e-3
"""A component that held less than this share of its new value has just left zero."""


def has_left_zero(before: Vector, after: Vector) -> Mask:
    return jnp.abs(before) < _JUST_LEFT_ZERO * jnp.abs(after)


def exceeds_rounding(y: Vector, peak: Vector) -> Mask:
    """Is it more than the rounding of its own past?"""
    return y > limits_of(y).eps * peak + limits_of(y).underflow_bound


def needs_y(model: Model, y: Vector, falling: Mask, peak: Vector | None) -> Mask:
    """What log y cannot serve: a sign, a zero, and a fall that a switch may catch."""
    needs = y == 0 if model.signed is None else (y == 0) | model.signed
    if model.guarded is None or peak is None:
        return needs
    return needs | (model.guards & falling & exceeds_rounding(y, peak))


def smoother_in_y(in_y: Vector, in_log: Vector, y: Vector) -> Mask:
    """From the roughness of h f and of h f / y."""
    return ~(in_log * y <= _BIAS * in_y)


def is_production_dominated(
    start: Point, first: Vector, growth: Stages | Array
) -> Mask:
    """The components whose h f / y at a node is far above the `first`."""
    bound = jnp.where(
        start.is_rescaled,
        limits_of(first).unbounded,
        _PRODUCTION_DOMINATED + jnp.abs(first),
    )
    return largest(growth > bound)
