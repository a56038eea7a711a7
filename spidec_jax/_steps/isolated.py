"""A step with no predictor and no tolerance, for callers that keep their own loop."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.autodiff import guard_derivative
from .._backend.call import Execution, call
from .._backend.lanes import Lanes, anywhere, count_lanes, largest, spread
from .._charts.point import Point, check_start
from .._charts.switching import FirstStage, first_stage
from .._model.model import Model
from .scheme import Scheme, node_times
from .spectrum import fastest_rate
from .step import Step, take_step

_Inputs = tuple[Model, Point, Lanes, Lanes, Lanes]


def isolated_step(
    scheme: Scheme,
    model: Model,
    point: Point,
    t0: Lanes,
    t1: Lanes,
    h: Lanes,
    watch_dormant: bool = False,
) -> tuple[Step, Lanes]:
    """The step; and if asked, the e-folds that it spans in the dormant components."""

    def run(inputs: _Inputs) -> tuple[Step, Lanes]:
        model = inputs[0]
        point, t0, t1, h = spread(inputs[1:], count_lanes(inputs))
        stage0, times = first_stage(model, t0, point), node_times(scheme.rule, t0, t1)
        step = take_step(scheme, model, stage0, times, h)
        trouble = jnp.maximum(step.trouble, check_start(model, point.scale))
        e_folds = jnp.zeros_like(h)
        if watch_dormant:
            e_folds = _dormant_e_folds(*lax.stop_gradient((model, stage0, h)))
        return step._replace(trouble=trouble), e_folds

    def blank(inputs: _Inputs) -> tuple[Step, Lanes]:
        return Step.blank(scheme.rule, inputs[1]), inputs[2]

    def is_sound(result: tuple[Step, Lanes]) -> Array:
        return largest(result[0].trouble) == 0

    execution = Execution.of(
        model, len(point.scale), lanes_allowed=scheme.keeps_lanes_apart, is_loop=False
    )
    primal = functools.partial(call, execution, run, blank)
    return guard_derivative(primal, run, is_sound)((model, point, t0, t1, h))


def _dormant_e_folds(model: Model, stage0: FirstStage, h: Lanes) -> Lanes:
    def spanned() -> Lanes:
        rate, _ = fastest_rate(model, stage0, jnp.zeros_like(stage0.y), stage0.dormant)
        return jnp.abs(h) * rate

    return lax.cond(anywhere(stage0.dormant), spanned, lambda: jnp.zeros_like(h))
