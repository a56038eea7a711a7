"""A step with no predictor and no tolerance, for callers that keep their own loop."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.autodiff import guard_derivative
from .._backend.call import Execution, call
from .._backend.lanes import Lanes, Vector, count_lanes, largest, spread
from .._charts.balances import Balances
from .._charts.history import History
from .._charts.point import Point, check_start
from .._charts.switching import first_stage
from .._model.model import Model
from .._model.precision import limits_of
from .disturbance import Disturbance
from .sampling import sampling_error
from .scheme import Scheme, node_times
from .step import Step, take_step

_DECLINED = 1e6
"""Within this many roundings of the largest value so far, a component may be noise."""
_COARSE_ROUNDINGS = 100
"""A step within so many roundings of t is as short as time can resolve."""
_SPENT = 1e-5
"""Stands in for rtol: the share of its peak that a component may lose in one."""


class Memory(NamedTuple):
    """What a caller that controls the error carries from step to step."""

    history: History
    disturbance: Disturbance


class Isolated(NamedTuple):
    step: Step
    memory: Memory | None
    disturbed: Lanes
    """The relative error that the step makes in the derivatives."""


_Inputs = tuple[Model, Point, Memory | None, Lanes, Lanes, Lanes]


def is_coarse(t0: Lanes, t1: Lanes) -> Array:
    return jnp.abs(t1 - t0) < _COARSE_ROUNDINGS * limits_of(t1).eps * jnp.abs(t1)


def first_memory(model: Model, t: Lanes, y: Vector) -> Memory:
    drained = Balances.of(model, t, y).drained
    return Memory(History.at_start(y, drained), Disturbance.at_start(y))


def isolated_step(
    scheme: Scheme,
    model: Model,
    point: Point,
    memory: Memory | None,
    t0: Lanes,
    t1: Lanes,
    h: Lanes,
) -> Isolated:
    def run(inputs: _Inputs) -> Isolated:
        model = inputs[0]
        point, memory, t0, t1, h = spread(inputs[1:], count_lanes(inputs))
        history, audited, spent = None, None, None
        if memory is not None:
            history, eps = memory.history, limits_of(h).eps
            small = point.shallow < _DECLINED * eps * largest(history.peak)
            audited = largest(small & ~point.absolute)
            spent = is_coarse(t0, t1) & (point.shallow <= _SPENT * history.peak)
        stage0 = first_stage(model, t0, point, history)
        times = node_times(scheme.rule, t0, t1)
        step = take_step(scheme, model, stage0, times, h, spent=spent, audited=audited)
        trouble = jnp.maximum(step.trouble, check_start(model, point.scale))
        step = step._replace(trouble=trouble)
        if memory is None or step.history is None:
            return Isolated(step, None, jnp.zeros_like(h))
        model, stage0, h, fixed = lax.stop_gradient((model, stage0, h, step))
        least = sampling_error(scheme, model, fixed, memory.history.peak)
        disturbance, error = memory.disturbance.after(scheme, model, stage0, h)
        memory, error = Memory(step.history, disturbance), error * ~is_coarse(t0, t1)
        return Isolated(
            step._replace(error=jnp.maximum(step.error, least)), memory, error
        )

    def blank(inputs: _Inputs) -> Isolated:
        _, point, memory, t0, *_ = inputs
        history = None if memory is None else memory.history
        return Isolated(Step.blank(scheme.rule, point, history), memory, t0)

    def is_sound(result: Isolated) -> Array:
        return largest(result.step.trouble) == 0

    execution = Execution.of(
        model, len(point.scale), lanes_allowed=scheme.keeps_lanes_apart, is_loop=False
    )
    primal = functools.partial(call, execution, run, blank)
    return guard_derivative(primal, run, is_sound)((model, point, memory, t0, t1, h))
