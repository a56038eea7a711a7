"""One round of the adjoint's loop: a jump, a saved row, and an attempt at a substep.

Each lane goes back through its own steps. A substep lies within one step, and ends at
each saved time, where the adjoint jumps.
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
from ..._integrate.moving_steps import is_sharp
from ..._integrate.saving import saves_between
from ..._integrate.schedule import Schedule
from ..._integrate.state import resolution
from ..._step.implicit.linear_solvers import NewtonSystem
from ..._xla.exp import rough_log
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Vector, choose, spread, take, total
from .cotangents import Cotangent, add_to_rows, zeros
from .jumps import over_jump
from .scales import Scales
from .substep import ORDER, Pulled, Substep
from .trajectory import Segment, StoredStep

_SAFETY, _MAX_SHRINK, _MAX_GROWTH = 0.8, 0.1, 8.0
"""As for a step of the values."""


class Problem(NamedTuple):
    system: NewtonSystem | None
    inputs: IVP
    fixed: IVP
    to_outputs: Sparse

    @property
    def ivp(self) -> IVP:
        return eqx.combine(self.inputs, self.fixed)


class Backward(NamedTuple):
    t: Lanes
    """Where the adjoint is; infinite if that is just after the step of `attempt`."""
    attempt: Int[Array, " lanes"]
    """The step that it is in; -1 when it is done."""
    row: Int[Array, " lanes"]
    """The last that it has not passed."""
    w: Vector
    additive: Mask
    """w is the cotangent of y there, and elsewhere that of log y."""
    to_t: Lanes
    """The cotangent of the time, with y held. Mostly it is -w · f."""
    h: Lanes
    scales: Scales
    substeps: Int[Array, " lanes"]
    """Those beyond one for each step and row."""
    sound: Bool[Array, " lanes"]
    inputs: IVP | None

    @staticmethod
    def at_end(
        problem: Problem,
        point: Point,
        rows: Sparse,
        to_t: Lanes | None,
        *,
        row: Array,
        attempt: Array,
        most: Lanes,
        sound: Array,
    ) -> "Backward":
        zero, y = jnp.zeros_like(most), point.y
        found = Cotangent.of_row(y, *rows)
        additive = jnp.ones(y.shape, bool) if rows[1] is None else rows[1] == 0
        return Backward(
            t=zero + jnp.inf,
            attempt=attempt,
            row=row,
            w=found.pick(additive),
            additive=additive,
            to_t=zero if to_t is None else zero + to_t,
            h=zero + jnp.inf,
            scales=Scales.at_end(y, most),
            substeps=jnp.zeros_like(row),
            sound=sound,
            inputs=zeros(spread(problem.inputs, len(zero))),
        )


class _Span(NamedTuple):
    """Where the next substep lies within its step."""

    earlier: Lanes
    later: Lanes
    at_row: Bool[Array, " lanes"]
    """`Backward.row` is saved at the later end."""
    row: Int[Array, " lanes"]
    """The one to pass next."""
    arrives: Bool[Array, " lanes"]
    """Its earlier end is at that row, or at the step's start."""
    leaves: Bool[Array, " lanes"]
    """It is at the step's start, with no row left to pass."""

    @staticmethod
    def of(
        schedule: Schedule, step: StoredStep, old: Backward, active: Array
    ) -> "_Span":
        t = jnp.where(active & ~jnp.isinf(old.t), old.t, step.reached)
        t, saves, row = materialize(t), schedule.saves, old.row
        at_row = pending = jnp.zeros_like(active)
        if saves_between(schedule):
            at_row = active & _is_in(saves, row, step.t0) & (take(saves, row) >= t)
            row = materialize(row - at_row.astype(row.dtype))
            pending = _is_in(saves, row, step.t0)
        target = jnp.where(pending, take(saves, row), step.t0)
        # Equal parts leave no sliver.
        longest = jnp.maximum(old.h, resolution(t))
        parts = jnp.ceil(lax.stop_gradient(t - target) / longest)
        earlier = materialize(jnp.where(parts > 1, t - (t - target) / parts, target))
        return _Span(earlier, t, at_row, row, parts <= 1, (parts <= 1) & ~pending)


def step_back(
    problem: Problem, segment: Segment, first: Array, old: Backward
) -> Backward:
    """`first` is the number of the segment's first attempt."""
    ivp, active = problem.ivp, old.attempt >= first
    assert ivp.max_steps is not None
    step = segment.step(ivp, jnp.maximum(old.attempt - first, 0))
    span = _Span.of(ivp.schedule, step, old, active)
    substep = Substep.of(step, span.earlier, span.later)
    found, to_t, to_inputs = _at_later_end(problem, substep, span, old, active)

    end, sizes = lax.stop_gradient((substep.end, found))
    scales = old.scales.including(sizes)
    additive = scales.additive(end, sizes)
    w = materialize(found.pick(additive))
    pulled = substep.pull_back(*problem[:3], to_inputs, w, additive, scales, active)
    kept, scales = pulled.kept, scales._replace(out_of_range=pulled.out_of_range)
    if pulled.added.delay is not None:
        to_t += pulled.added.delay
    arrived, left = kept & span.arrives, kept & span.leaves
    w, to_t = _at_earlier_end(step, pulled.w, additive, to_t, left)

    size = _next_size(lax.stop_gradient(substep.h), old.h, pulled, arrived)
    substeps = old.substeps + (active & ~arrived).astype(old.substeps.dtype)
    sound = old.sound & (substeps < ivp.max_steps)
    t = jnp.where(left, jnp.inf, jnp.where(kept, span.earlier, span.later))
    return Backward(
        t=choose(active, t, old.t),
        attempt=jnp.where(sound, jnp.where(left, step.previous, old.attempt), -1),
        row=span.row,
        w=choose(active, w, old.w),
        additive=choose(active, additive, old.additive),
        to_t=choose(active, to_t, old.to_t),
        h=choose(active, size, old.h),
        scales=choose(active, scales, old.scales),
        substeps=substeps,
        sound=sound,
        inputs=pulled.added.added_to(to_inputs, step, ivp.schedule.direction),
    )


def _at_later_end(
    problem: Problem, substep: Substep, span: _Span, old: Backward, active: Array
) -> tuple[Cotangent, Lanes, IVP]:
    """The cotangents of y, t and the inputs, before any jump or saved row there."""
    assert old.inputs is not None
    found, to_t, to_inputs = over_jump(
        problem.inputs,
        problem.fixed,
        substep,
        active & jnp.isinf(old.t),
        (old.w, old.additive, old.to_t),
        Cotangent.of(old.w, old.additive, substep.y),
        old.inputs,
    )
    if not saves_between(problem.ivp.schedule):
        return found, to_t, to_inputs
    rows = jax.tree.map(
        lambda x: jnp.where(span.at_row, take(x, old.row), 0), problem.to_outputs[:2]
    )
    more = Cotangent.of_row(substep.y, *rows)
    moved = substep.along_f(more)
    return found.plus(more), to_t - moved, _with_row_time(to_inputs, old.row, moved)


def _at_earlier_end(
    step: StoredStep, w: Vector, additive: Mask, to_t: Lanes, at_start: Array
) -> tuple[Vector, Lanes]:
    """At a step's start f is known, and w · f renews `to_t`.

    But in a sharp step its terms cancel: there `to_t` is carried on, and in a spike it
    corrects w.
    """
    start = step.dense.start
    per_w = jnp.where(additive & ~start.linear, start.y, 1)
    along_f = total(w * per_w * step.rate)
    delay = jnp.where(at_start, step.delay, 0)
    w += delay * jnp.where(additive, 1, start.scale) * (along_f + to_t)
    return w, jnp.where(at_start & ~is_sharp(step.t0, step.reached), -along_f, to_t)


def _next_size(h: Lanes, wanted: Lanes, pulled: Pulled, arrived: Array) -> Lanes:
    factor = _SAFETY * jnp.exp(-rough_log(pulled.ratio) / ORDER).astype(h.dtype)
    size = h * jnp.clip(factor, _MAX_SHRINK, _MAX_GROWTH)
    # One that was cut short says nothing against the size that was wanted.
    size = jnp.where(arrived & (factor > 1), jnp.maximum(size, wanted), size)
    return jnp.where(pulled.kept & (h == 0), wanted, size)


def _is_in(saves: Array, row: Array, t0: Lanes) -> Array:
    """Does the step from `t0` hold that row? Those at the start hold y0."""
    t = take(saves, row)
    return (t >= t0) & (t > 0)


def _with_row_time(to_inputs: IVP, row: Array, to_time: Lanes) -> IVP:
    if (saves := to_inputs.schedule.saves) is None:
        return to_inputs
    schedule = to_inputs.schedule._replace(saves=add_to_rows(saves, row, to_time))
    return to_inputs._replace(schedule=schedule)
