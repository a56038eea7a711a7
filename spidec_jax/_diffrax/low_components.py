"""The coordinates of derivatives, in a step that cannot be rejected for their sake.

Down to rounding of the largest value, steps are short enough for a derivative in log y
to follow any inflow. Below that it is in y if an inflow dominates it, and in log y if
the component is to come back. One choice serves all the *low* components of a step.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._coordinates.point import Point
from .._model.precision import limits_of
from .._step.scheme import Scheme
from .._step.step import Step
from .._step.variational.tangent import Inputs, Setting, StepValues, differentiable
from .._xla.lanes import Lanes, Mask, Vector, largest

_DOMINANT = -0.75
"""This power of eps lies between an ordinary ratio and that of a low component."""


def is_low(point: Point, most: Lanes) -> Mask:
    return point.is_rescaled | (point.scale < limits_of(most).eps * most)


def most_e_folds(step: Step, most: Lanes) -> Lanes:
    """The rise or fall that a derivative in log y has to follow."""
    skipped = step.start.linear | is_low(step.start, most)
    return largest(jnp.where(skipped, 0, jnp.abs(step.outcome.increment)))


def with_derivative(
    scheme: Scheme,
    inputs: Inputs,
    step_values: StepValues,
    drift: Vector,
    most: Lanes,
    to_y: Vector | None,
) -> StepValues:
    """In reverse mode, `to_y` is the size of the cotangent of y."""
    start = step_values.dense.start
    if to_y is None:
        setting = Setting(drift, (start, most))
        return differentiable(
            scheme, inputs, step_values, setting, _tangent_out_of_range
        )[0]
    out_of_range = is_low(start, most) & ~_comes_back(step_values.end, most, to_y)
    return differentiable(scheme, inputs, step_values, Setting(drift, out_of_range))[0]


def _tangent_out_of_range(
    context: tuple[Point, Lanes], dy: Vector, forcing: Vector
) -> Mask:
    start, most = context
    low = is_low(start, most) & ~start.linear
    usual = jnp.maximum(largest(dy) / most, 1) * limits_of(dy).eps ** _DOMINANT
    return low & largest(low & (jnp.maximum(dy, forcing) > usual * start.scale))


def _comes_back(point: Point, most: Lanes, to_y: Vector) -> Array:
    """Does the cotangent `to_y` show that the log of a low component matters?"""
    usual = jnp.maximum(largest(to_y * jnp.abs(point.y)), 1) / jnp.maximum(most, 1)
    low = is_low(point, most) & ~point.linear
    return largest(low & (to_y > usual * limits_of(most).eps ** _DOMINANT))
