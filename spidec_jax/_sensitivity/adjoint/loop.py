"""Reverse mode: the adjoint equation, solved backwards along the stored steps.

One loop makes both the checkpoints and the repeated solves from them. If two compiled
copies of the solver did that, rounding could make them take different steps.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._dispatch.multilinear import Sparse
from ..._integrate.controller import Controller
from ..._integrate.diagnosis import final_statuses
from ..._integrate.fixed import MAX_FIXED_STEPS
from ..._integrate.ivp import IVP, Position, initial_position
from ..._integrate.state import State
from ..._step.variational.equation import coordinate
from ..._xla.lanes import anywhere, choose, largest, spread
from .backward import Backward, Problem, step_back
from .checkpoints import Checkpoints
from .cotangents import add, zeros
from .trajectory import Checkpoint, Segment, solve_segment


class _Carry(NamedTuple):
    remaining: Array
    """The segments still to go back through; negative before the first solve."""
    checkpoints: PyTree
    segment: Segment
    backward: Backward


def pull_back(
    controller: Controller, inputs: IVP, fixed: IVP, to_outputs: Sparse
) -> tuple[IVP, Array]:
    """The cotangent of `inputs` in each lane, and the lanes where that succeeded."""
    ivp = eqx.combine(inputs, fixed)
    # The true solution keeps its totals, so restoring them has no derivative.
    unprojected = [
        x._replace(model=replace(x.model, conserve=None)) for x in (inputs, fixed)
    ]
    problem = Problem(
        system=controller.last.scheme.system,
        inputs=unprojected[0],
        fixed=unprojected[1],
        to_outputs=to_outputs,
    )
    start, length = Checkpoint.at_start(controller, ivp), Segment.length(ivp)
    checkpoints = Checkpoints(MAX_FIXED_STEPS // length)

    def solve_next_segment(carry: tuple) -> tuple:
        k, now, slots, segment = carry
        slots = checkpoints.write(slots, k, now)
        now, segment = solve_segment(controller, ivp, k, now.unpacked(), segment)
        return k + 1, now.packed(), slots, segment

    def reverse_segment(carry: _Carry) -> _Carry:
        first_run = carry.remaining < 0

        def should_continue(inner: tuple) -> Array:
            k, checkpoint, *_ = inner
            running = (k == 0) | anywhere(checkpoint.unpacked().state.running)
            return jnp.where(first_run, running, k < carry.remaining)

        k = jnp.where(first_run, 0, checkpoints.resume_from(carry.remaining))
        k, now, slots, segment = lax.while_loop(
            should_continue,
            solve_next_segment,
            (
                k,
                checkpoints.read(carry.checkpoints, k),
                carry.checkpoints,
                carry.segment,
            ),
        )
        old = carry.backward
        new = _at_end(controller, problem, ivp, now.unpacked())._replace(inputs=None)
        new = choose(first_run, new, old._replace(inputs=None))
        backward = lax.while_loop(
            lambda x: anywhere(x.attempt >= (k - 1) * length),
            lambda x: step_back(problem, segment, (k - 1) * length, x),
            new._replace(inputs=old.inputs),
        )
        return _Carry(
            remaining=k - 1, checkpoints=slots, segment=segment, backward=backward
        )

    carry = _Carry(
        remaining=jnp.int32(-1),
        checkpoints=checkpoints.allocate(start.packed()),
        segment=Segment.zeros(controller, ivp, start),
        backward=jax.tree.map(
            jnp.zeros_like,
            jax.eval_shape(lambda: _at_end(controller, problem, ivp, start)),
        ),
    )
    end = lax.while_loop(lambda x: x.remaining != 0, reverse_segment, carry).backward
    to_inputs = add(end.inputs, _at_start(problem, end))
    model = replace(to_inputs.model, conserve=zeros(inputs.model.conserve))
    return to_inputs._replace(model=model), end.succeeded


def _summed_row_cotangents(problem: Problem, which: Array) -> list[Array | None]:
    """The sums of the cotangents of y and of `Rows.log_if_tiny`, over these rows."""
    return jax.tree.map(
        lambda x: jnp.where(which[:, None], x, 0).sum(axis=0), problem.to_outputs[:2]
    )


def _at_end(
    controller: Controller, problem: Problem, ivp: IVP, end: Checkpoint
) -> Backward:
    """The adjoint's initial state. All rows from the final time on hold the last y."""
    state, saves = end.state, ivp.schedule.saves
    fixed: State = lax.stop_gradient(state)
    succeeded = largest(final_statuses(controller.last.scheme, ivp, fixed)) == 0
    rows = _summed_row_cotangents(problem, (saves >= state.t) & (saves > 0))
    to_t = problem.to_outputs[2:] or [None]
    return Backward.at_end(
        problem,
        state.trajectory.position.point._replace(totals=None),
        rows,
        to_t[0],
        row=((saves < state.t).sum(axis=0) - 1).astype(jnp.int32),
        attempt=jnp.where(succeeded, end.last_accepted, -1),
        y_max=largest(fixed.history.peak),
        succeeded=succeeded,
    )


def _at_start(problem: Problem, end: Backward) -> IVP:
    """The inputs' cotangent through the initial state and the rows saved at it."""
    to_y = _summed_row_cotangents(problem, problem.ivp.schedule.saves == 0)[0]

    def first(inputs: IVP) -> tuple[Array, Array]:
        position: Position = initial_position(
            eqx.combine(inputs, problem.fixed), len(end.t)
        )[0]
        return coordinate(position.point, end.additive), position.point.scale

    to_y = jnp.zeros_like(end.w) if to_y is None else spread(to_y, len(end.t))
    _, pull = eqx.filter_vjp(first, spread(problem.inputs, len(end.t)))
    return pull((end.w, to_y))[0]
