"""One step with nothing before it: no predictor, no history and no tolerance."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.autodiff import guard_derivative
from .._backend.call import Execution, call
from .._backend.lanes import Lanes, count_lanes, largest, spread
from .._charts.point import Point, check_start
from .._charts.switching import first_stage
from .._model.model import Model
from .scheme import Scheme, node_times
from .step import Step, take_step

_Inputs = tuple[Model, Point, Lanes, Lanes]


def isolated_step(
    scheme: Scheme, model: Model, point: Point, t: Lanes, h: Lanes
) -> Step:
    def run(inputs: _Inputs) -> Step:
        model, (point, t, h) = inputs[0], spread(inputs[1:], count_lanes(inputs))
        stage0 = first_stage(model, t, point, None)
        step = take_step(scheme, model, stage0, node_times(scheme.rule, t, t + h), h)
        trouble = jnp.maximum(step.trouble, check_start(model, point.scale))
        return step._replace(trouble=trouble, newton=None)

    def blank(inputs: _Inputs) -> Step:
        return Step.blank(scheme.rule, inputs[1])

    def is_sound(step: Step) -> Array:
        return largest(step.trouble) == 0

    execution = Execution.of(model, scheme.workload(len(point.scale)), is_loop=False)
    primal = functools.partial(call, execution, run, blank)
    return guard_derivative(primal, run, is_sound)((model, point, t, h))
