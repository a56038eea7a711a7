"""Reverse mode: the adjoint equation, solved backwards along the stored steps.

The loop solves again for its own steps and checkpoints. Were they made by another copy
of the code, rounding could flip a decision between storing and solving again.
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
from ..._integrate.ivp import IVP, Position, begin
from ..._integrate.state import State
from ..._step.variational.equation import coordinate
from ..._xla.lanes import anywhere, choose, largest, spread
from .backward import Backward, Problem, step_back
from .checkpoints import Checkpoints
from .cotangents import add, zeros
from .trajectory import Checkpoint, Segment, solve_segment


class _Carry(NamedTuple):
    left: Array
    """The segments that are still to be passed; negative before the first run."""
    checkpoints: PyTree
    segment: Segment
    backward: Backward


def pull_back(
    controller: Controller, inputs: IVP, fixed: IVP, to_outputs: Sparse
) -> tuple[IVP, Array]:
    """The cotangent of `inputs` in each lane, and where it was found."""
    ivp = eqx.combine(inputs, fixed)
    # The true solution keeps its totals, so restoring them has no derivative.
    plain = [x._replace(model=replace(x.model, conserve=None)) for x in (inputs, fixed)]
    problem = Problem(controller.last.scheme.system, plain[0], plain[1], to_outputs)
    start, length = Checkpoint.at_start(controller, ivp), Segment.length(ivp)
    checkpoints = Checkpoints(MAX_FIXED_STEPS // length)

    def solve_on(carry: tuple) -> tuple:
        k, now, slots, segment = carry
        slots = checkpoints.write(slots, k, now)
        now, segment = solve_segment(controller, ivp, k, now.opened(), segment)
        return k + 1, now.packed(), slots, segment

    def pass_segment(carry: _Carry) -> _Carry:
        first_run = carry.left < 0

        def goes_on(inner: tuple) -> Array:
            running = (inner[0] == 0) | anywhere(inner[1].opened().state.running)
            return jnp.where(first_run, running, inner[0] < carry.left)

        k = jnp.where(first_run, 0, checkpoints.resume_from(carry.left))
        k, now, slots, segment = lax.while_loop(
            goes_on,
            solve_on,
            (
                k,
                checkpoints.read(carry.checkpoints, k),
                carry.checkpoints,
                carry.segment,
            ),
        )
        old = carry.backward
        new = _at_end(controller, problem, ivp, now.opened())._replace(inputs=None)
        new = choose(first_run, new, old._replace(inputs=None))
        backward = lax.while_loop(
            lambda x: anywhere(x.attempt >= (k - 1) * length),
            lambda x: step_back(problem, segment, (k - 1) * length, x),
            new._replace(inputs=old.inputs),
        )
        return _Carry(k - 1, slots, segment, backward)

    carry = _Carry(
        left=jnp.int32(-1),
        checkpoints=checkpoints.blank(start.packed()),
        segment=Segment.blank(controller, ivp, start),
        backward=jax.tree.map(
            jnp.zeros_like,
            jax.eval_shape(lambda: _at_end(controller, problem, ivp, start)),
        ),
    )
    end = lax.while_loop(lambda carry: carry.left != 0, pass_segment, carry).backward
    to_inputs = add(end.inputs, _at_start(problem, end))
    model = replace(to_inputs.model, conserve=zeros(inputs.model.conserve))
    return to_inputs._replace(model=model), end.sound


def _rows(problem: Problem, which: Array) -> list[Array | None]:
    """The sums of the cotangents of y and of `Rows.log_if_tiny`, over these rows."""
    return jax.tree.map(
        lambda x: jnp.where(which[:, None], x, 0).sum(axis=0), problem.to_outputs[:2]
    )


def _at_end(
    controller: Controller, problem: Problem, ivp: IVP, end: Checkpoint
) -> Backward:
    """The rows from the time that was reached all hold the last state."""
    state, saves = end.state, ivp.schedule.saves
    fixed: State = lax.stop_gradient(state)
    sound = largest(final_statuses(controller.last.scheme, ivp, fixed)) == 0
    rows = _rows(problem, (saves >= state.t) & (saves > 0))
    to_t = problem.to_outputs[2:] or [None]
    return Backward.at_end(
        problem,
        state.trajectory.position.point._replace(totals=None),
        rows,
        to_t[0],
        row=((saves < state.t).sum(axis=0) - 1).astype(jnp.int32),
        attempt=jnp.where(sound, end.last_kept, -1),
        most=largest(fixed.history.peak),
        sound=sound,
    )


def _at_start(problem: Problem, end: Backward) -> IVP:
    """What the inputs get through the first state, and the rows that hold it."""
    to_y = _rows(problem, problem.ivp.schedule.saves == 0)[0]

    def first(inputs: IVP) -> tuple[Array, Array]:
        position: Position = begin(eqx.combine(inputs, problem.fixed), len(end.t))[0]
        return coordinate(position.point, end.additive), position.point.scale

    to_y = jnp.zeros_like(end.w) if to_y is None else spread(to_y, len(end.t))
    _, pull = eqx.filter_vjp(first, spread(problem.inputs, len(end.t)))
    return pull((end.w, to_y))[0]
