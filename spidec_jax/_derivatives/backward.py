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

from .._backend.exp import rough_log
from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, Vector, choose, spread, take, total
from .._backend.multilinear import Sparse
from .._charts.point import Point
from .._loops.ivp import IVP
from .._loops.spikes import is_sharp
from .._loops.state import resolution
from .._steps.newton_system import NewtonSystem
from .cotangents import Cotangent, add_to_rows, zeros
from .jumps import over_jump
from .scales import Scales
from .substep import ORDER, Substep
from .trajectory import Segment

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


def step_back(
    problem: Problem, segment: Segment, first: Array, old: Backward
) -> Backward:
    """`first` is the number of the segment's first attempt."""
    system, inputs, fixed, to_outputs = problem
    ivp, active = problem.ivp, old.attempt >= first
    assert ivp.rtol is not None and ivp.max_steps is not None and old.inputs is not None
    step = segment.step(ivp, jnp.maximum(old.attempt - first, 0))
    arrives, t = active & jnp.isinf(old.t), jnp.where(active, old.t, jnp.inf)
    t = materialize(jnp.where(jnp.isinf(t), step.reached, t))

    saves = ivp.schedule.saves
    due, row, target = jnp.zeros_like(active), old.row, step.t0
    if len(saves) > 2:
        due = active & _is_in(saves, row, step.t0) & (take(saves, row) >= t)
        row = materialize(row - due.astype(row.dtype))
    pending = _is_in(saves, row, step.t0) & (len(saves) > 2)
    target = jnp.where(pending, take(saves, row), target)
    # Equal parts leave no sliver.
    parts = jnp.ceil(lax.stop_gradient(t - target) / jnp.maximum(old.h, resolution(t)))
    earlier = materialize(jnp.where(parts > 1, t - (t - target) / parts, target))
    substep = Substep.of(step, earlier, t)

    found = Cotangent.of(old.w, old.additive, substep.y)
    after = old.w, old.additive, old.to_t
    found, to_t, to_inputs = over_jump(
        inputs, fixed, substep, arrives, after, found, old.inputs
    )
    if len(saves) > 2:
        rows = jax.tree.map(
            lambda x: jnp.where(due, take(x, old.row), 0), to_outputs[:2]
        )
        more = Cotangent.of_row(substep.y, *rows)
        found, moved = found.plus(more), substep.along_f(more)
        to_t -= moved
        to_inputs = _with_row_time(to_inputs, old.row, moved)

    end, sizes = lax.stop_gradient((substep.end, found))
    scales = old.scales.including(sizes)
    additive = scales.additive(end, sizes)
    w = materialize(found.pick(additive))
    result = substep.pull_back(
        system, inputs, fixed, to_inputs, w, additive, scales, active
    )
    kept, scales = result.kept, scales._replace(flooded=result.flooded)
    to_inputs = result.added.added_to(to_inputs, step, ivp.schedule.direction)
    if result.added.delay is not None:
        to_t += result.added.delay

    arrived = kept & (parts <= 1)
    leaves = arrived & ~pending
    new_w = result.w
    # At a step's start f is known, and w · f renews `to_t`. But in a sharp step its
    # terms cancel: there `to_t` is carried on, and in a spike it corrects w.
    start = step.dense.start
    per_w = jnp.where(additive & ~start.linear, start.y, 1)
    along_f = total(new_w * per_w * step.rate)
    delay = jnp.where(leaves, step.delay, 0)
    new_w += delay * jnp.where(additive, 1, start.scale) * (along_f + to_t)
    to_t = jnp.where(leaves & ~is_sharp(step.t0, step.reached), -along_f, to_t)

    h = lax.stop_gradient(t - earlier)
    factor = _SAFETY * jnp.exp(-rough_log(result.ratio) / ORDER).astype(h.dtype)
    size = h * jnp.clip(factor, _MAX_SHRINK, _MAX_GROWTH)
    # One that was cut short says nothing against the size that was wanted.
    size = jnp.where(arrived & (factor > 1), jnp.maximum(size, old.h), size)
    size = jnp.where(kept & (h == 0), old.h, size)
    substeps = old.substeps + (active & ~arrived).astype(old.substeps.dtype)
    sound = old.sound & (substeps < ivp.max_steps)
    attempt = jnp.where(leaves, step.previous, old.attempt)

    return Backward(
        t=choose(
            active, jnp.where(leaves, jnp.inf, jnp.where(kept, earlier, t)), old.t
        ),
        attempt=jnp.where(sound, attempt, -1),
        row=row,
        w=choose(active, new_w, old.w),
        additive=choose(active, additive, old.additive),
        to_t=choose(active, to_t, old.to_t),
        h=choose(active, size, old.h),
        scales=choose(active, scales, old.scales),
        substeps=substeps,
        sound=sound,
        inputs=to_inputs,
    )


def _is_in(saves: Array, row: Array, t0: Lanes) -> Array:
    """Does the step from `t0` hold that row? Those at the start hold y0."""
    t = take(saves, row)
    return (t >= t0) & (t > 0)


def _with_row_time(to_inputs: IVP, row: Array, to_time: Lanes) -> IVP:
    if (saves := to_inputs.schedule.saves) is None:
        return to_inputs
    schedule = to_inputs.schedule._replace(saves=add_to_rows(saves, row, to_time))
    return to_inputs._replace(schedule=schedule)
