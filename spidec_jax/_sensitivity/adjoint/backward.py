"""One iteration of the adjoint's loop: a jump, a saved row, and an attempted substep.

Each lane goes back through its own steps. A substep lies within one step, and ends at
each saved time, where the adjoint jumps. `to_x` names the cotangent of x.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._coordinates.point import Point
from ..._dispatch.multilinear import Sparse
from ..._integrate.ivp import IVP
from ..._integrate.moving_steps import is_moving_step
from ..._integrate.saving import has_interior_saves
from ..._integrate.schedule import Schedule
from ..._integrate.state import resolution
from ..._step.implicit.linear_solvers import NewtonSystem
from ..._xla.exp import rough_log
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Vector, choose, spread, take, total
from .cotangents import Cotangent, add_to_rows, zeros
from .jumps import over_jump
from .scales import Scales
from .substep import ORDER, Substep, SubstepResult
from .trajectory import Segment, StoredStep

_SAFETY = 0.8
"""The safety factor on the next substep's size."""
_MAX_SHRINK = 0.1
"""The least ratio of a substep's size to the one before."""
_MAX_GROWTH = 8.0
"""The largest ratio of a substep's size to the one before."""


class Problem(NamedTuple):
    """The adjoint problem: the `IVP`, split by what is differentiated, and its seed."""

    system: NewtonSystem | None
    inputs: IVP
    fixed: IVP
    to_outputs: Sparse
    """The cotangents of `Result.outputs`."""

    @property
    def ivp(self) -> IVP:
        return eqx.combine(self.inputs, self.fixed)


class Backward(NamedTuple):
    """The state of the backward loop."""

    t: Lanes
    """The adjoint's time; infinite if it is just after the end of step `attempt`."""
    attempt: Int[Array, " lanes"]
    """The index of the stored step that the adjoint is in; -1 when it is done."""
    row: Int[Array, " lanes"]
    """The latest saved row that the adjoint has not yet passed."""
    w: Vector
    additive: Mask
    """Where `w` is the cotangent of y; elsewhere it is that of log y."""
    to_t: Lanes
    """The cotangent of the time, at fixed y. Usually it is -w · f."""
    h: Lanes
    scales: Scales
    substeps: Int[Array, " lanes"]
    """Attempts beyond one for each step and row. They count against `max_steps`."""
    succeeded: Bool[Array, " lanes"]
    inputs: IVP | None
    """The cotangent of the inputs, accumulated so far."""

    @staticmethod
    def at_end(
        problem: Problem,
        point: Point,
        rows: Sparse,
        to_t: Lanes | None,
        *,
        row: Array,
        attempt: Array,
        y_max: Lanes,
        succeeded: Array,
    ) -> "Backward":
        """The adjoint's initial state, at the end of the forward solve."""
        zero, y = jnp.zeros_like(y_max), point.y
        cotangent = Cotangent.of_row(y, *rows)
        additive = jnp.ones(y.shape, bool) if rows[1] is None else rows[1] == 0
        return Backward(
            t=zero + jnp.inf,
            attempt=attempt,
            row=row,
            w=cotangent.pick(additive),
            additive=additive,
            to_t=zero if to_t is None else zero + to_t,
            h=zero + jnp.inf,
            scales=Scales.at_end(y, y_max),
            substeps=jnp.zeros_like(row),
            succeeded=succeeded,
            inputs=zeros(spread(problem.inputs, len(zero))),
        )


class _Span(NamedTuple):
    """Where the next substep lies within its step."""

    earlier: Lanes
    later: Lanes
    at_row: Bool[Array, " lanes"]
    """`Backward.row` is saved at the later end."""
    row: Int[Array, " lanes"]
    """The row to pass after this substep."""
    reaches_target: Bool[Array, " lanes"]
    """The earlier end is at `row`'s time, or at the step's start."""
    leaves_step: Bool[Array, " lanes"]
    """The earlier end is at the step's start, with no row left to pass in the step."""

    @staticmethod
    def of(
        schedule: Schedule, step: StoredStep, old: Backward, active: Array
    ) -> "_Span":
        t = jnp.where(active & ~jnp.isinf(old.t), old.t, step.reached)
        t, saves, row = materialize(t), schedule.saves, old.row
        at_row = pending = jnp.zeros_like(active)
        if has_interior_saves(schedule):
            at_row = active & _is_in_step(saves, row, step.t0) & (take(saves, row) >= t)
            row = materialize(row - at_row.astype(row.dtype))
            pending = _is_in_step(saves, row, step.t0)
        target = jnp.where(pending, take(saves, row), step.t0)
        # Divide the distance equally, so that no tiny last substep is left.
        longest = jnp.maximum(old.h, resolution(t))
        parts = jnp.ceil(lax.stop_gradient(t - target) / longest)
        earlier = materialize(jnp.where(parts > 1, t - (t - target) / parts, target))
        return _Span(
            earlier=earlier,
            later=t,
            at_row=at_row,
            row=row,
            reaches_target=parts <= 1,
            leaves_step=(parts <= 1) & ~pending,
        )


def step_back(
    problem: Problem, segment: Segment, first: Array, old: Backward
) -> Backward:
    """Attempt one substep. `first` is the index of the segment's first attempt."""
    ivp, active = problem.ivp, old.attempt >= first
    assert ivp.max_steps is not None
    step = segment.step(ivp, jnp.maximum(old.attempt - first, 0))
    span = _Span.of(ivp.schedule, step, old, active)
    substep = Substep.of(step, span.earlier, span.later)
    cotangent, to_t, to_inputs = _at_later_end(problem, substep, span, old, active)

    end, sizes = lax.stop_gradient((substep.end, cotangent))
    scales = old.scales.including(sizes)
    additive = scales.additive(end, sizes)
    w = materialize(cotangent.pick(additive))
    result = substep.pull_back(
        problem.system,
        problem.inputs,
        problem.fixed,
        to_inputs,
        w,
        additive,
        scales,
        active,
    )
    accepted = result.accepted
    scales = scales._replace(out_of_range=result.out_of_range)
    if result.added.delay is not None:
        to_t += result.added.delay
    arrived, left_step = accepted & span.reaches_target, accepted & span.leaves_step
    w, to_t = _at_earlier_end(step, result.w, additive, to_t, left_step)

    size = _next_size(lax.stop_gradient(substep.h), old.h, result, arrived)
    substeps = old.substeps + (active & ~arrived).astype(old.substeps.dtype)
    succeeded = old.succeeded & (substeps < ivp.max_steps)
    t = jnp.where(left_step, jnp.inf, jnp.where(accepted, span.earlier, span.later))
    return Backward(
        t=choose(active, t, old.t),
        attempt=jnp.where(
            succeeded, jnp.where(left_step, step.previous, old.attempt), -1
        ),
        row=span.row,
        w=choose(active, w, old.w),
        additive=choose(active, additive, old.additive),
        to_t=choose(active, to_t, old.to_t),
        h=choose(active, size, old.h),
        scales=choose(active, scales, old.scales),
        substeps=substeps,
        succeeded=succeeded,
        inputs=result.added.added_to(to_inputs, step, ivp.schedule.direction),
    )


def _at_later_end(
    problem: Problem, substep: Substep, span: _Span, old: Backward, active: Array
) -> tuple[Cotangent, Lanes, IVP]:
    """The cotangents of y, t and the inputs, before any jump or saved row there."""
    assert old.inputs is not None
    cotangent, to_t, to_inputs = over_jump(
        problem.inputs,
        problem.fixed,
        substep,
        active & jnp.isinf(old.t),
        (old.w, old.additive, old.to_t),
        Cotangent.of(old.w, old.additive, substep.y),
        old.inputs,
    )
    if not has_interior_saves(problem.ivp.schedule):
        return cotangent, to_t, to_inputs
    rows = jax.tree.map(
        lambda x: jnp.where(span.at_row, take(x, old.row), 0), problem.to_outputs[:2]
    )
    of_row = Cotangent.of_row(substep.y, *rows)
    to_save_time = substep.along_f(of_row)
    return (
        cotangent.plus(of_row),
        to_t - to_save_time,
        _with_row_time(to_inputs, old.row, to_save_time),
    )


def _at_earlier_end(
    step: StoredStep, w: Vector, additive: Mask, to_t: Lanes, at_start: Array
) -> tuple[Vector, Lanes]:
    """`w` and `to_t` after a substep; they change only `at_start` of a stored step.

    There f is known, and `to_t` is reset to -w · f. In a step far shorter than t the
    terms of that product cancel, so `to_t` is carried on instead. If the step moves
    with a spike (see `end_time_gradient`), `to_t` also corrects `w`.
    """
    start = step.dense.start
    per_w = jnp.where(additive & ~start.linear, start.y, 1)
    along_f = total(w * per_w * step.rate)
    delay = jnp.where(at_start, step.delay, 0)
    w += delay * jnp.where(additive, 1, start.scale) * (along_f + to_t)
    return w, jnp.where(
        at_start & ~is_moving_step(step.t0, step.reached), -along_f, to_t
    )


def _next_size(
    h: Lanes, planned: Lanes, result: SubstepResult, arrived: Array
) -> Lanes:
    factor = _SAFETY * jnp.exp(-rough_log(result.ratio) / ORDER).astype(h.dtype)
    size = h * jnp.clip(factor, _MAX_SHRINK, _MAX_GROWTH)
    # A substep that was cut short by its target is no reason to reduce the size.
    size = jnp.where(arrived & (factor > 1), jnp.maximum(size, planned), size)
    return jnp.where(result.accepted & (h == 0), planned, size)


def _is_in_step(saves: Array, row: Array, t0: Lanes) -> Array:
    """Whether `row` is saved at or after `t0`. Rows at time zero hold y0 instead."""
    t = take(saves, row)
    return (t >= t0) & (t > 0)


def _with_row_time(to_inputs: IVP, row: Array, to_time: Lanes) -> IVP:
    """Add `to_time` to the cotangent of `row`'s save time, if that is an input."""
    if (saves := to_inputs.schedule.saves) is None:
        return to_inputs
    schedule = to_inputs.schedule._replace(saves=add_to_rows(saves, row, to_time))
    return to_inputs._replace(schedule=schedule)
