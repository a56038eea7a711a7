"""The coordinates of derivatives, in a step that cannot be rejected for their sake.

A component is *low* if it is rescaled, or below eps times the largest value so far. For
the others, steps are short enough for a derivative in log y to follow any inflow. A low
component's derivative is in y if an inflow dominates it, and in log y if the component
will grow back. One choice serves all the low components of a step.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._coordinates.point import Point
from .._model.precision import limits_of
from .._step.scheme import Scheme
from .._step.step import Step
from .._step.variational.tangent import (
    Inputs,
    StepValues,
    TangentOptions,
    differentiable,
)
from .._xla.lanes import Lanes, Mask, Vector, largest

_DOMINANCE_EXPONENT = -0.75
"""A derivative above this power of eps times its typical size marks a low component as
needing the other coordinate."""


def is_low(point: Point, y_max: Lanes) -> Mask:
    return point.is_rescaled | (point.scale < limits_of(y_max).eps * y_max)


def max_e_folds(step: Step, y_max: Lanes) -> Lanes:
    """The largest change of log y in the step, among components that are not low."""
    skipped = step.start.linear | is_low(step.start, y_max)
    return largest(jnp.where(skipped, 0, jnp.abs(step.outcome.increment)))


def with_derivative(
    scheme: Scheme,
    inputs: Inputs,
    step_values: StepValues,
    drift: Vector,
    y_max: Lanes,
    to_y: Vector | None,
) -> StepValues:
    """Attach the step's derivative rule, with coordinates for the low components.

    `to_y` is the magnitude of the cotangent of y in reverse mode, and None in forward
    mode.
    """
    start = step_values.dense.start
    if to_y is None:
        setting = TangentOptions(drift, (start, y_max))
        return differentiable(
            scheme, inputs, step_values, setting, _tangent_out_of_range
        )[0]
    out_of_range = is_low(start, y_max) & ~_comes_back(step_values.end, y_max, to_y)
    return differentiable(
        scheme, inputs, step_values, TangentOptions(drift, out_of_range)
    )[0]


def _tangent_out_of_range(
    context: tuple[Point, Lanes], dy: Vector, forcing: Vector
) -> Mask:
    """All the low components, if the tangent of any is too large for log y."""
    start, y_max = context
    low = is_low(start, y_max) & ~start.linear
    typical = (
        jnp.maximum(largest(dy) / y_max, 1) * limits_of(dy).eps ** _DOMINANCE_EXPONENT
    )
    return low & largest(low & (jnp.maximum(dy, forcing) > typical * start.scale))


def _comes_back(point: Point, y_max: Lanes, to_y: Vector) -> Array:
    """Does the cotangent `to_y` show that the log of a low component matters?"""
    typical = jnp.maximum(largest(to_y * jnp.abs(point.y)), 1) / jnp.maximum(y_max, 1)
    low = is_low(point, y_max) & ~point.linear
    return largest(low & (to_y > typical * limits_of(y_max).eps ** _DOMINANCE_EXPONENT))
