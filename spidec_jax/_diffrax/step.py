"""A step for a caller that keeps the loop and controls the error, as Diffrax does."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._coordinates.point import Point, check_start, point_at
from .._dispatch.call import Execution
from .._dispatch.lane_function import LaneFunction
from .._dispatch.multilinear import Sparse
from .._model.mode_changes import Place
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status
from .._step.dense_output import DenseOutput
from .._step.gauss_seidel import MODE_ERROR_FACTOR
from .._step.history import History
from .._step.predictor import Predictor
from .._step.scheme import Control, Scheme, node_times
from .._step.start import StepPlan, start_at
from .._step.step import Step, take_step
from .._step.tolerance import MAX_LOG_ERROR, Tolerance
from .._step.variational.tangent import Inputs, StepValues
from .._xla.lanes import Lanes, Stages, Vector, choose, largest
from .._xla.packing import Packed
from .disturbance import Disturbance
from .low_components import max_e_folds, with_derivative
from .saltation import past_jumps
from .spectrum import mode_error

_RESOLUTION_ROUNDINGS = 100
"""A step shorter than this many roundings of t is at the resolution of t."""
_ASSUMED_RTOL = 1e-5
"""The rtol to assume, since Diffrax does not tell a solver the controller's."""
_FAR_BELOW_PEAK = 0.1
"""The share of `MAX_LOG_ERROR` allowed to a component far below its peak. The caller
sees no error there, so its steps grow until they reach that bound."""
_MAX_E_FOLDS = 2.0
"""Over this many e-folds, a derivative in log y follows an inflow to about 1e-4."""
_ADAPTIVE_GROWTH = 1.001
"""A step longer than all before by this factor shows that the caller adapts the size.
Until then, steps are taken as in a solve with fixed steps."""


class SolverState(NamedTuple):
    """The state that the caller carries between steps, and drops on rejection."""

    point: Point
    predictor: Predictor
    history: History
    disturbance: Disturbance
    longest: Lanes
    """The longest step so far; infinite once the caller is known to adapt the size."""
    before: Place
    """The time and state at the last step's start."""

    @staticmethod
    def at_start(model: Model, t: Lanes, y: Vector) -> "SolverState":
        predictor, history = Predictor.cold(y), History.at_start(y)
        disturbance = Disturbance.at_start(y)
        return SolverState(
            point=point_at(model, y),
            predictor=predictor,
            history=history,
            disturbance=disturbance,
            longest=jnp.zeros_like(y[0]),
            before=Place(t, y),
        )

    def packed(self) -> "Packed[SolverState]":
        return Packed.of(
            self, lambda x: (x.point.scale, x.point.exponent, x.point.totals)
        )

    def resumed(self, model: Model, y: Vector, jumped: Array) -> "SolverState":
        """The state to step from, after any change that the caller has made to `y`."""
        carried, fresh, history = self.point, point_at(model, y), self.history
        same = jnp.abs(carried.y - y) <= 4 * limits_of(y).eps * jnp.abs(y)
        rescaled, changed = same & carried.is_rescaled, largest(~same)
        totals = fresh.totals
        if totals is not None and carried.totals is not None:
            totals += lax.stop_gradient(jnp.where(changed, 0, carried.totals - totals))
        offset = jnp.where(rescaled, y - carried.y, 0)
        point = Point(
            scale=jnp.where(rescaled, carried.scale, y),
            exponent=jnp.where(rescaled, carried.exponent, 0),
            linear=jnp.where(same, carried.linear, fresh.linear),
            leaving_zero=jnp.where(same, carried.leaving_zero, fresh.leaving_zero),
            totals=totals,
            offset=offset - lax.stop_gradient(offset),
        )
        peak = jnp.maximum(history.peak, jnp.abs(lax.stop_gradient(y)))
        return self._replace(
            point=point,
            predictor=self.predictor.reset_if(changed | jumped),
            history=history._replace(peak=peak),
            before=self.before._replace(y=jnp.where(changed, y, self.before.y)),
        )


class StepInput(NamedTuple):
    """The arguments of Diffrax's `step`, flattened and with a lane axis."""

    model: Model
    state: Packed[SolverState]
    y: Vector
    t0: Lanes
    t1: Lanes
    h: Lanes
    jumped: Bool[Array, " lanes"]


class StepOutput(NamedTuple):
    """The result of a step, with the parts of its dense output."""

    y: Vector
    error: Vector
    """In units of y."""
    status: Int[Array, " lanes"]
    start: Point
    series: Stages
    offsets: Stages
    """Zero; it carries the series of tangents in y. See `DenseOutput.offsets`."""
    drift: Vector
    """The rate at which a rescaled component's exponent moves; see `Start`."""
    state: Packed[SolverState]

    def dense(self, model: Model) -> DenseOutput:
        return DenseOutput(
            start=self.start,
            series=self.series,
            offsets=self.offsets,
            signed=model.signed,
            conserve=model.conserve,
        )


def delegated_step(scheme: Scheme, given: StepInput) -> StepOutput:
    """One step as a differentiable primitive; the caller accepts or rejects it."""
    return LaneFunction(
        execution=Execution.of(given.model, scheme.workload(len(given.y))),
        fn=functools.partial(_step, scheme),
        placeholder=functools.partial(_placeholder, scheme),
        with_derivatives=functools.partial(_with_derivatives, scheme),
        succeeded=lambda output: output.status == 0,
        differentiable=_differentiable_leaves,
    )(given)


def _step(scheme: Scheme, given: StepInput) -> StepOutput:
    model, t0, t1, h = given.model, given.t0, given.t1, given.h
    state = given.state.unpacked().resumed(model, given.y, given.jumped)
    point, predictor, history = state.point, state.predictor, state.history
    longest = state.longest
    span, clock = jnp.abs(h), jnp.abs(t1)
    at_resolution = span < _RESOLUTION_ROUNDINGS * limits_of(h).eps * clock
    adapts = jnp.isinf(longest) | ((longest > 0) & (span > _ADAPTIVE_GROWTH * longest))
    tolerance = Tolerance(
        rtol=jnp.full_like(span, _ASSUMED_RTOL),
        atol=jnp.where(at_resolution, _ASSUMED_RTOL * history.peak, 0),
        cap=jnp.where(at_resolution, jnp.inf, jnp.full_like(span, MAX_LOG_ERROR)),
        steps_to_save=jnp.ones_like(span),
        largest_peak=largest(history.peak),
        age=history.age,
    )
    # The rules for fixed steps detect inflow that begins within the step, and so need
    # no second try.
    as_fixed = ~adapts | at_resolution | (predictor.h == 0)
    control = Control(predictor, history, tolerance, adapts=adapts, as_fixed=as_fixed)
    start = start_at(model, t0, point, StepPlan(h, predictor, history))
    step = take_step(scheme, model, start, node_times(scheme.rule, t0, t1), h, control)
    status = largest(jnp.maximum(step.statuses, check_start(model, point.scale)))

    # A solver is not told that it is being differentiated. So the error in the
    # derivatives limits the steps of every solve.
    disturbance, min_error = state.disturbance.after(scheme, model, start, h)
    e_folds = max_e_folds(step, tolerance.largest_peak)
    if not scheme.is_implicit:
        min_error *= jnp.where(as_fixed, 1, MODE_ERROR_FACTOR).astype(h.dtype)
    min_error = jnp.maximum(min_error, mode_error(e_folds, scheme.order))
    error = _error_in_y(step, at_resolution, jnp.where(at_resolution, 0, min_error))
    # The caller sees no error below `atol`, so reject a step that spans too many
    # e-folds for the derivatives.
    error = jnp.where((e_folds > _MAX_E_FOLDS) & ~at_resolution, jnp.inf, error)
    # A fatal step must report zero error, or Diffrax would reject it and drop its
    # result code.
    error = jnp.where(
        status >= Status.UNDEFINED, 0, jnp.where(status > 0, jnp.inf, error)
    )
    assert step.predictor is not None and step.history is not None
    longest = jnp.where(adapts, jnp.inf, jnp.maximum(longest, span))
    # A failed step must leave finite values, or the next step size is NaN.
    dense, end = step.dense(scheme.rule, model), choose(status > 0, point, step.end)
    state = SolverState(
        point=end._replace(offset=None),
        predictor=step.predictor,
        history=step.history,
        disturbance=disturbance,
        longest=longest,
        before=Place(t0, start.y),
    )
    assert dense.offsets is not None
    return StepOutput(
        y=end.y,
        error=error,
        status=status,
        start=dense.start,
        series=jnp.where(status > 0, 0, dense.series),
        offsets=dense.offsets,
        drift=start.drift,
        state=state.packed(),
    )


def _with_derivatives(
    scheme: Scheme, given: StepInput, output: StepOutput, cotangents: Sparse | None
) -> StepOutput:
    """`output` again, as a differentiable function of `given`."""
    model, y, t0 = given.model, given.y, given.t0
    old = given.state.unpacked().resumed(model, y, given.jumped)
    new = output.state.unpacked()
    point = past_jumps(model, old.point, new.before._replace(t=t0), old.before)
    dense, end = with_derivative(
        scheme,
        Inputs(model=model, point=point, t0=t0, t1=given.t1, h=given.h),
        StepValues(output.dense(model), new.point._replace(offset=jnp.zeros_like(y))),
        output.drift,
        largest(old.history.peak),
        None if cotangents is None else _cotangent_size(cotangents, y),
    )
    return output._replace(
        y=end.y,
        start=dense.start,
        series=dense.series,
        offsets=dense.offsets,
        state=new._replace(point=end._replace(offset=None)).packed(),
    )


def _error_in_y(step: Step, at_resolution: Array, min_error: Array) -> Vector:
    """The error in units of y, and at least `min_error` relative to y."""
    assert step.allowed is not None and step.history is not None
    log, limits = ~step.start.linear, limits_of(step.error)
    size = jnp.maximum(jnp.abs(step.start.scale), jnp.abs(step.end.scale))
    size = jnp.where(step.start.is_rescaled & log, 0, size)
    error = jnp.maximum(step.error * jnp.where(log, size, 1) - step.history.noise, 0)
    # A depleted component, or a step at the resolution of t, passes at any atol if it
    # meets the step's own tolerance.
    excused = at_resolution | (step.end.scale == 0)
    error = jnp.where(excused & (step.error <= step.allowed), 0, error)
    # A relative error in a tiny component is invisible in units of y. The only way to
    # control it is to force a rejection with an infinite error.
    cap = jnp.where(size < limits.eps**0.5 * step.history.peak, _FAR_BELOW_PEAK, 1)
    cap *= MAX_LOG_ERROR * jnp.where(log, 1, size)
    cap += step.allowed + limits.floor
    must_reject = ~step.start.leaving_zero & (step.error > cap) & ~at_resolution
    must_reject |= (min_error > _ASSUMED_RTOL) & (largest(size) == 0)
    return jnp.where(must_reject, jnp.inf, jnp.maximum(error, min_error * size))


def _placeholder(scheme: Scheme, given: StepInput) -> StepOutput:
    """A cheap stand-in with the shapes and types of `_step`'s result."""
    y, state = given.y, given.state
    series = jnp.zeros((scheme.rule.num_nodes, *y.shape), y.dtype)
    start = state.unpacked().point._replace(offset=y)
    return StepOutput(
        y=y,
        error=y,
        status=y[0].astype(jnp.int32),
        start=start,
        series=series,
        offsets=series,
        drift=y,
        state=state,
    )


def _differentiable_leaves(output: StepOutput) -> tuple[Array, ...]:
    """The leaves of `output` that have derivatives."""
    start = output.start
    parts = (
        output.y,
        start.offset,
        output.offsets,
        output.series,
        start.scale,
        start.totals,
    )
    return *jax.tree.leaves(parts), output.state.moving


def _cotangent_size(cotangents: Sparse, y: Vector) -> Vector:
    """The magnitude of the cotangent of y, at the step's end or inside it.

    Those are the cotangents of the first two `_differentiable_leaves`.
    """
    sizes = (jnp.abs(x) for x in cotangents[:2] if x is not None)
    return lax.stop_gradient(functools.reduce(jnp.maximum, sizes, jnp.zeros_like(y)))
