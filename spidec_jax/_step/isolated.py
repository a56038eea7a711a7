"""The single step of `spidec_step`: no predictor, no history and no tolerance."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from .._coordinates.point import Point, check_start
from .._dispatch.call import Execution, call
from .._model.model import Model
from .._model.status import Statuses
from .._xla.autodiff import guard_derivative
from .._xla.lanes import Lanes, count_lanes, largest, spread
from .scheme import Scheme, node_times
from .step import fixed_step

_Inputs = tuple[Model, Point, Lanes, Lanes]


def isolated_step(
    scheme: Scheme, model: Model, point: Point, t: Lanes, h: Lanes
) -> tuple[Point, Statuses]:
    """The end of one fixed step from `point`, and each component's status."""

    def run(inputs: _Inputs) -> tuple[Point, Statuses]:
        model, (point, t, h) = inputs[0], spread(inputs[1:], count_lanes(inputs))
        times = node_times(scheme.rule, t, t + h)
        step = fixed_step(scheme, model, t, point, times, h)[0]
        return step.end, jnp.maximum(step.statuses, check_start(model, point.scale))

    def result_like(inputs: _Inputs) -> tuple[Point, Statuses]:
        return inputs[1], inputs[1].scale.astype(jnp.int32)

    def succeeded(result: tuple[Point, Statuses]) -> Array:
        return largest(result[1]) == 0

    execution = Execution.of(model, scheme.workload(len(point.scale)))
    primal = functools.partial(call, execution, run, result_like)
    return guard_derivative(primal, run, succeeded)((model, point, t, h))
