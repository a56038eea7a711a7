"""Reverse mode through the adaptive loop, over its accepted steps alone.

Step sizes are held fixed. The backward pass runs the loop again for its own
checkpoints: were they made by another copy of the code, rounding could flip a
decision between storing and replaying, and the gradient would be wrong.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.lanes import Lanes, anywhere, choose, count_lanes, largest, spread, take
from .._loops.adaptive import first_row_after_start
from .._loops.control import Controller, State, Trajectory
from .._loops.schedule import Task, read_rows, split
from .._steps.step import Segment
from .tape import Tape

Rows = tuple[Array | None, Array | None]
"""Cotangents of `ys` and `log_ys`."""
Dense = tuple[Segment, Lanes, Lanes]
"""A step's interpolant, and the times at its ends."""


class _Carry(NamedTuple):
    k: Array
    """The state whose cotangent is `trajectory`; negative before the first run."""
    tape: PyTree
    later: Trajectory
    """State k."""
    row: Array
    sound: Array
    trajectory: PyTree
    inputs: PyTree
    saves: Array | None


def pull_back(
    controller: Controller, wanted: list[bool], task: Task, rows: Rows
) -> list[Array]:
    """The cotangents of the leaves of `task` that are `wanted`."""
    lanes = count_lanes((task, rows))
    inputs, fixed = split(task, wanted)
    # Each lane gets its own cotangent, so that a failed one can be left out.
    inputs = spread(inputs, lanes)
    fixed = fixed._replace(refusal=spread(task.refusal, lanes))
    task = eqx.combine(inputs, fixed)
    saves, start = task.schedule.saves, controller.start(task)
    tape = Tape(96 if len(task.y0) <= 1000 else 16, controller.max_steps)

    def pull_back_ends(state: State) -> tuple[PyTree, PyTree]:
        """Rows at the last time read the final state; those at the first, y0."""

        def ends(inputs: Task, trajectory: Trajectory) -> Rows:
            task = eqx.combine(inputs, fixed)
            first = controller.start(task).trajectory.position.point
            inner = lax.stop_gradient(first)
            return read_rows(task.schedule, first, inner, trajectory.position)

        return _vjp(ends, rows, inputs, state.trajectory)

    def replay(slots: PyTree, k: Array, until: Array) -> tuple:
        def body(carry: tuple) -> tuple:
            k, (state, saved), slots = carry
            state = controller.attempt(task, state, saved)
            if len(saves) > 2:
                saved = _skip_rows(saves, saved, state.t)
            return k + 1, (state, saved), tape.write(slots, k + 1, (state, saved))

        return lax.while_loop(
            lambda carry: (carry[0] < until) & anywhere(carry[1][0].running),
            body,
            (k, tape.read(slots, k), slots),
        )

    def undo_step(carry: _Carry) -> _Carry:
        first_run = carry.k < 0
        k, (state, saved), slots = replay(
            carry.tape,
            jnp.where(first_run, 0, tape.resume_from(carry.k)),
            jnp.where(first_run, controller.max_steps, carry.k - 1),
        )

        def finish() -> _Carry:
            to_inputs, to_trajectory = pull_back_ends(state)
            sound = largest(controller.verdict(task, state)) == 0
            return carry._replace(
                sound=sound, trajectory=to_trajectory, inputs=to_inputs
            )

        def step_back() -> _Carry:
            return _undo(controller, inputs, fixed, state, saved, rows, carry)

        carry = carry._replace(tape=None)
        carry = lax.cond(first_run, finish, step_back)
        return carry._replace(k=k, tape=slots, later=state.trajectory, row=saved)

    saved = first_row_after_start(task, start)
    carry = _Carry(
        jnp.int32(-1),
        tape.write(tape.blank((start, saved)), jnp.int32(0), (start, saved)),
        start.trajectory,
        saved,
        start.running,
        _zeros(start.trajectory),
        _zeros(inputs),
        None if inputs.schedule.saves is None else jnp.zeros_like(saves),
    )
    carry = lax.while_loop(lambda carry: carry.k != 0, undo_step, carry)

    def initial(inputs: Task) -> Trajectory:
        return controller.start(eqx.combine(inputs, fixed)).trajectory

    total = _add(carry.inputs, *_vjp(initial, carry.trajectory, inputs))
    if carry.saves is not None:
        total = eqx.tree_at(
            lambda t: t.schedule.saves, total, replace_fn=carry.saves.__add__
        )
    # This run takes more steps than the solve did, so it can fail on its own.
    return [jnp.where(carry.sound, x, jnp.nan) for x in jax.tree.leaves(total)]


def _undo(
    controller: Controller,
    inputs: Task,
    fixed: Task,
    state: State,
    saved: Array,
    rows: Rows,
    carry: _Carry,
) -> _Carry:
    """Pull the cotangents back over the attempt that starts from `state`."""

    task, later_t = eqx.combine(inputs, fixed), carry.later.position.t
    saves, kept = task.schedule.saves, later_t > state.t
    next_save = take(saves, saved)

    def dense(inputs: Task, before: Trajectory, after: Trajectory) -> Dense:
        segment = controller.segment(eqx.combine(inputs, fixed), before, after)
        return spread(segment, len(kept)), before.position.t, after.position.t

    from_rows, to_after, to_saves = None, carry.trajectory, carry.saves
    if len(saves) > 2:
        value, pull = eqx.filter_vjp(dense, inputs, state.trajectory, carry.later)
        to_dense, to_saves = _gather_rows(
            saves, value, rows, saved, carry.row, to_saves
        )
        to_inputs, to_before, to_end = pull(to_dense)
        from_rows, to_after = (to_inputs, to_before), _add(to_after, to_end)

    # Sliced here, so that the step below touches no large buffer.
    small = fixed
    if fixed.schedule.saves is not None:
        small = fixed._replace(schedule=fixed.schedule._replace(saves=saves[-1:]))

    def advance(inputs: Task, trajectory: Trajectory) -> Trajectory:
        task, position = eqx.combine(inputs, small), trajectory.position
        stop = task.schedule.next_stop(position.passed)
        drift = position.t - lax.stop_gradient(position.t)
        t1 = jnp.where(later_t >= stop, stop, later_t + drift)
        if not jax.tree.leaves(inputs.schedule._replace(amounts=None)):
            position, t1 = position._replace(t=state.t), later_t
        now = state._replace(trajectory=trajectory._replace(position=position))
        opening = controller.open(task, position)
        return controller.advance(task, now, opening, t1, next_save)[0]

    def pull_step() -> tuple[PyTree, PyTree]:
        pulled = _vjp(advance, to_after, inputs, state.trajectory)
        to_inputs, to_trajectory = _add(pulled, from_rows) if from_rows else pulled
        return choose(kept, (_add(carry.inputs, to_inputs), to_trajectory), unchanged)

    unchanged = carry.inputs, carry.trajectory
    to_inputs, to_trajectory = lax.cond(anywhere(kept), pull_step, lambda: unchanged)
    return carry._replace(trajectory=to_trajectory, inputs=to_inputs, saves=to_saves)


def _gather_rows(
    saves: Array,
    dense: Dense,
    rows: Rows,
    first: Array,
    end: Array,
    to_saves: Array | None,
) -> tuple[PyTree, Array | None]:
    """The cotangent of a step's interpolant, from rows `first` to before `end`."""

    def read(dense: Dense, t: Lanes) -> Rows:
        segment, t0, t1 = dense
        point = segment.at((t - t0) / (t1 - t0))
        return point.y, point.log_y

    def gather(carry: tuple) -> tuple:
        row, total, to_saves = carry
        cotangent = jax.tree.map(lambda x: take(x, row), rows)
        to_dense, to_t = _vjp(read, cotangent, dense, take(saves, row))
        due = row < end
        if to_saves is not None:
            lane = jnp.arange(len(row))
            to_saves = to_saves.at[row, lane].add(jnp.where(due, to_t, 0))
        return row + 1, choose(due, _add(total, to_dense), total), to_saves

    start = (first, _zeros(dense), to_saves)
    return lax.while_loop(lambda carry: anywhere(carry[0] < end), gather, start)[1:]


def _skip_rows(saves: Array, saved: Array, t: Lanes) -> Array:
    def due(saved: Array) -> Array:
        return take(saves, saved) < t

    return lax.while_loop(
        lambda saved: anywhere(due(saved)),
        lambda saved: saved + due(saved).astype(jnp.int32),
        saved,
    )


def _vjp(fn: Callable, cotangent: PyTree, *primals: Any) -> tuple:
    """Pull back `cotangent`, in which None stands for zero."""

    def wanted(*primals: Any) -> PyTree:
        return jax.tree.map(
            lambda c, x: None if c is None else x,
            cotangent,
            fn(*primals),
            is_leaf=lambda x: x is None,
        )

    out, pull = eqx.filter_vjp(wanted, *primals)
    return pull(jax.tree.map(lambda c, x: jnp.broadcast_to(c, x.shape), cotangent, out))


def _zeros(tree: PyTree) -> PyTree:
    """The zero cotangent of `tree`."""
    return jax.tree.map(jnp.zeros_like, eqx.filter(tree, eqx.is_inexact_array))


def _add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)
