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
from .._step.gauss_seidel import MODE_MISS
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
from .low_components import most_e_folds, with_derivative
from .saltation import past_jumps
from .spectrum import mode_error

_COARSE_ROUNDINGS = 100
"""A step within so many roundings of t is as short as time can resolve."""
_RTOL = 1e-5
"""Stands in for rtol, which a solver is not told."""
_FAR_BELOW_PEAK = 0.1
"""The share of `MAX_LOG_ERROR` far below a peak. The caller sees no error there, so
its steps press against that bound."""
_MOST_E_FOLDS = 2.0
"""Over so many, a derivative in log y follows an inflow to about 1e-4."""
_LONGER = 1.001
"""A step this much longer than all before shows that the caller adapts them. Until
then they are taken as in a solve with fixed steps."""


class SolverState(NamedTuple):
    """What the caller carries from step to step. It drops that of a rejected one."""

    point: Point
    predictor: Predictor
    history: History
    disturbance: Disturbance
    longest: Lanes
    """Of the steps so far; infinite once they have shown that they adapt."""
    before: Place
    """The last step's start."""

    @staticmethod
    def at_start(model: Model, t: Lanes, y: Vector) -> "SolverState":
        parts = Predictor.cold(y), History.at_start(y), Disturbance.at_start(y)
        return SolverState(
            point_at(model, y), *parts, jnp.zeros_like(y[0]), Place(t, y)
        )

    def packed(self) -> "Packed[SolverState]":
        return Packed.of(self, lambda x: (*x.point[:2], x.point.totals))

    def resumed(self, model: Model, y: Vector, jumped: Array) -> "SolverState":
        """The same, but for what the caller has changed to `y`."""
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
            predictor=self.predictor.ended_if(changed | jumped),
            history=history._replace(peak=peak),
            before=self.before._replace(y=jnp.where(changed, y, self.before.y)),
        )


class StepInput(NamedTuple):
    model: Model
    state: Packed[SolverState]
    y: Vector
    t0: Lanes
    t1: Lanes
    h: Lanes
    jumped: Bool[Array, " lanes"]


class StepOutput(NamedTuple):
    y: Vector
    error: Vector
    """In units of y."""
    status: Int[Array, " lanes"]
    start: Point
    series: Stages
    offsets: Stages
    """As in `DenseOutput`."""
    drift: Vector
    """As in `Start`."""
    state: Packed[SolverState]

    def dense(self, model: Model) -> DenseOutput:
        parts = self.start, self.series, self.offsets
        return DenseOutput(*parts, model.signed, model.conserve)


def delegated_step(scheme: Scheme, given: StepInput) -> StepOutput:
    return LaneFunction(
        Execution.of(given.model, scheme.workload(len(given.y))),
        functools.partial(_step, scheme),
        functools.partial(_blank, scheme),
        functools.partial(_derived, scheme),
        lambda output: output.status == 0,
        _moving,
    )(given)


def _step(scheme: Scheme, given: StepInput) -> StepOutput:
    model, _, y, t0, t1, h, jumped = given
    state = given.state.opened().resumed(model, y, jumped)
    point, predictor, history, disturbance, longest, _ = state
    span, clock = jnp.abs(h), jnp.abs(t1)
    coarse = span < _COARSE_ROUNDINGS * limits_of(h).eps * clock
    adapts = jnp.isinf(longest) | ((longest > 0) & (span > _LONGER * longest))
    tolerance = Tolerance(
        rtol=jnp.full_like(span, _RTOL),
        atol=jnp.where(coarse, _RTOL * history.peak, 0),
        cap=jnp.where(coarse, jnp.inf, jnp.full_like(span, MAX_LOG_ERROR)),
        ahead=jnp.ones_like(span),
        most=largest(history.peak),
        age=history.age,
    )
    # Fixed steps also find inflow that begins within them, without a second try.
    as_fixed = ~adapts | coarse | (predictor.h == 0)
    control = Control(predictor, history, tolerance, delegated=True, as_fixed=as_fixed)
    start = start_at(model, t0, point, StepPlan(h, predictor, history))
    step = take_step(scheme, model, start, node_times(scheme.rule, t0, t1), h, control)
    status = largest(jnp.maximum(step.statuses, check_start(model, point.scale)))

    # A solver is not told that it is being differentiated. So the error in the
    # derivatives limits the steps of every solve.
    disturbance, least = disturbance.after(scheme, model, start, h)
    e_folds = most_e_folds(step, tolerance.most)
    if not scheme.is_stiff:
        least *= jnp.where(as_fixed, 1, MODE_MISS).astype(h.dtype)
    least = jnp.maximum(least, mode_error(e_folds, scheme.order))
    error = _error_in_y(step, coarse, jnp.where(coarse, 0, least))
    # Under `atol` the caller sees no error, and yet they must be resolved.
    error = jnp.where((e_folds > _MOST_E_FOLDS) & ~coarse, jnp.inf, error)
    # A fatal step must show no error: Diffrax drops the result of one that it rejects.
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


def _derived(
    scheme: Scheme, given: StepInput, output: StepOutput, cotangents: Sparse | None
) -> StepOutput:
    model, _, y, t0, t1, h, jumped = given
    old, new = given.state.opened().resumed(model, y, jumped), output.state.opened()
    point = past_jumps(model, old.point, new.before._replace(t=t0), old.before)
    dense, end = with_derivative(
        scheme,
        Inputs(model, point, t0, t1, h),
        StepValues(output.dense(model), new.point._replace(offset=jnp.zeros_like(y))),
        output.drift,
        largest(old.history.peak),
        None if cotangents is None else _to_y(cotangents, y),
    )
    return output._replace(
        y=end.y,
        start=dense.start,
        series=dense.series,
        offsets=dense.offsets,
        state=new._replace(point=end._replace(offset=None)).packed(),
    )


def _error_in_y(step: Step, coarse: Array, least: Array) -> Vector:
    """The error in units of y, and at `least` that share of it."""
    assert step.allowed is not None and step.history is not None
    log, limits = ~step.start.linear, limits_of(step.error)
    size = jnp.maximum(jnp.abs(step.start.scale), jnp.abs(step.end.scale))
    size = jnp.where(step.start.is_rescaled & log, 0, size)
    error = jnp.maximum(step.error * jnp.where(log, size, 1) - step.history.noise, 0)
    # What has run out passes at any atol, as does what time cannot resolve.
    excused = coarse | (step.end.scale == 0)
    error = jnp.where(excused & (step.error <= step.allowed), 0, error)
    # Errors that have no size in units of y can only be had by rejecting the step.
    cap = jnp.where(size < limits.eps**0.5 * step.history.peak, _FAR_BELOW_PEAK, 1)
    cap *= MAX_LOG_ERROR * jnp.where(log, 1, size)
    cap += step.allowed + limits.floor
    unseen = ~step.start.leaving_zero & (step.error > cap) & ~coarse
    unseen |= (least > _RTOL) & (largest(size) == 0)
    return jnp.where(unseen, jnp.inf, jnp.maximum(error, least * size))


def _blank(scheme: Scheme, given: StepInput) -> StepOutput:
    y, state = given.y, given.state
    series = jnp.zeros((scheme.rule.num_nodes, *y.shape), y.dtype)
    start = state.opened().point._replace(offset=y)
    return StepOutput(y, y, y[0].astype(jnp.int32), start, series, series, y, state)


def _moving(output: StepOutput) -> tuple[Array, ...]:
    """The parts of a reply that have derivatives."""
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


def _to_y(cotangents: Sparse, y: Vector) -> Vector:
    """Its size. The first two of `_moving` take it, at the step's end and inside."""
    sizes = (jnp.abs(x) for x in cotangents[:2] if x is not None)
    return lax.stop_gradient(functools.reduce(jnp.maximum, sizes, jnp.zeros_like(y)))
