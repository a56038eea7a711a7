"""Reverse mode through any adaptive solve: the transpose of each step.

The backward pass runs the loop again for its own checkpoints: were they made by another
copy of the code, rounding could flip a decision between storing and replaying, and the
gradient would be wrong.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.lanes import Lanes, anywhere, choose, count_lanes, largest, spread, take
from .._backend.multilinear import Sparse
from .._charts.point import Rows
from .._loops.attempt import arrive, attempt, begin_attempt, step_to
from .._loops.controller import Controller, Purpose, first_trajectory
from .._loops.diagnosis import verdict
from .._loops.fixed import MAX_FIXED_STEPS
from .._loops.ivp import IVP, read_rows, split
from .._loops.saving import Cursor, save
from .._loops.spikes import steps_may_move
from .._loops.state import State, Trajectory
from .._steps.dense_output import DenseOutput
from .cotangents import add, pulled_back, zeros
from .tape import Tape

ToRows = tuple[Array | None, Array | None]
"""Cotangents of `ys` and `deep`."""
Span = tuple[DenseOutput, Lanes, Lanes]
"""A step's interpolant, and the times at its ends."""

_SHORT_LOOP = 96
"""Most solves take fewer steps, so they are stored whole and never replayed."""
_LARGE_STATE, _SHORT_LARGE_LOOP = 1000, 16
"""Above this many components, memory matters more than replays."""
_LONGEST = MAX_FIXED_STEPS
"""No `max_steps` is more."""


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


def replay_and_pull_back(
    controller: Controller, wanted: list[bool], ivp: IVP, to_outputs: Sparse
) -> tuple[list[Array], Array]:
    """The cotangents of the leaves that are `wanted`, and where the solve succeeded."""
    rows = to_outputs[0], to_outputs[1]
    controller = replace(controller.last, purpose=Purpose.TANGENTS)
    lanes = count_lanes((ivp, to_outputs))
    inputs, fixed = split(ivp, wanted)
    # Each lane gets its own cotangent, so that a failed one can be left out.
    inputs = spread(inputs, lanes)
    fixed = fixed._replace(refusal=spread(ivp.refusal, lanes))
    ivp = eqx.combine(inputs, fixed)
    saves, start = ivp.schedule.saves, controller.start(ivp)
    stored = _SHORT_LOOP if len(ivp.y0) <= _LARGE_STATE else _SHORT_LARGE_LOOP
    tape = Tape(stored, _LONGEST)

    def pull_back_ends(state: State) -> tuple[PyTree, PyTree]:
        """Rows at the last time read the final state; those at the first, y0."""

        def ends(inputs: IVP, trajectory: Trajectory) -> list[Array]:
            ivp = eqx.combine(inputs, fixed)
            y0 = first_trajectory(ivp)[0].position.point.scale
            first = Rows(y0, jnp.zeros_like(y0))
            t, last, *_ = trajectory.position
            inner = lax.stop_gradient(first)
            y, deep = read_rows(ivp.schedule, first, inner, last.row, t)
            return [y, deep, t][: len(to_outputs)]

        return pulled_back(ends, list(to_outputs), inputs, state.trajectory)

    def replay(slots: PyTree, k: Array, until: Array) -> tuple:
        def body(carry: tuple) -> tuple:
            k, (old, cursor), slots = carry
            state, taken = attempt(controller, ivp, old, cursor.next_save)
            if len(saves) > 2:
                cursor = save(saves, taken, old.t, state.t, None, cursor)[1]
            return k + 1, (state, cursor), tape.write(slots, k + 1, (state, cursor))

        return lax.while_loop(
            lambda carry: (carry[0] < until) & anywhere(carry[1][0].running),
            body,
            (k, tape.read(slots, k), slots),
        )

    def undo_step(carry: _Carry) -> _Carry:
        first_run = carry.k < 0
        k, (state, cursor), slots = replay(
            carry.tape,
            jnp.where(first_run, 0, tape.resume_from(carry.k)),
            jnp.where(first_run, _LONGEST, carry.k - 1),
        )

        def finish() -> _Carry:
            to_inputs, to_trajectory = pull_back_ends(state)
            sound = largest(verdict(controller.scheme, ivp, state)) == 0
            return carry._replace(
                sound=sound, trajectory=to_trajectory, inputs=to_inputs
            )

        def step_back() -> _Carry:
            return _undo(controller, inputs, fixed, state, cursor, rows, carry)

        carry = carry._replace(tape=None)
        carry = lax.cond(first_run, finish, step_back)
        return carry._replace(k=k, tape=slots, later=state.trajectory, row=cursor.saved)

    cursor = Cursor.at_start(ivp.schedule, start.t)
    carry = _Carry(
        jnp.int32(-1),
        tape.write(tape.blank((start, cursor)), jnp.int32(0), (start, cursor)),
        start.trajectory,
        cursor.saved,
        start.running,
        zeros(start.trajectory),
        zeros(inputs),
        None if inputs.schedule.saves is None else jnp.zeros_like(saves),
    )
    carry = lax.while_loop(lambda carry: carry.k != 0, undo_step, carry)

    def initial(inputs: IVP) -> Trajectory:
        return first_trajectory(eqx.combine(inputs, fixed))[0]

    total = add(carry.inputs, *pulled_back(initial, carry.trajectory, inputs))
    if carry.saves is not None:
        total = eqx.tree_at(
            lambda t: t.schedule.saves, total, replace_fn=carry.saves.__add__
        )
    return jax.tree.leaves(total), carry.sound


def _undo(
    controller: Controller,
    inputs: IVP,
    fixed: IVP,
    state: State,
    cursor: Cursor,
    rows: ToRows,
    carry: _Carry,
) -> _Carry:
    """Pull the cotangents back over the attempt that starts from `state`."""

    ivp, later_t = eqx.combine(inputs, fixed), carry.later.position.t
    saves, kept = ivp.schedule.saves, later_t > state.t
    cut, crossing, reach = carry.later.cut, None, later_t
    if cut is not None and state.trajectory.cut is not None:
        crossed = cut.flips > state.trajectory.cut.flips
        crossing = cut.crossing._replace(lead=cut.crossing.lead & crossed)
        kept, reach = kept | crossed, jnp.where(crossed, crossing.t1, later_t)

    def advance(inputs: IVP, trajectory: Trajectory) -> tuple[Trajectory, Span]:
        ivp, position = eqx.combine(inputs, fixed), trajectory.position
        stop = ivp.schedule.next_stop(position.passed)
        drift = position.t - lax.stop_gradient(position.t)
        t1 = jnp.where(reach >= stop, stop, reach + drift)
        timed = jax.tree.leaves(inputs.schedule._replace(amounts=None, inflows=None))
        if not (timed or steps_may_move(ivp) or cut):
            position, t1 = position._replace(t=state.t), reach
        now = state._replace(trajectory=trajectory._replace(position=position))
        ivp, start = begin_attempt(ivp, now)
        taken = step_to(controller, ivp, now, start, t1, cursor.next_save)
        span = spread(taken.dense, len(kept)), position.t, taken.t1
        return arrive(ivp, now, taken, crossing, kept)[0], span

    def pull_step() -> tuple[PyTree, PyTree, Array | None]:
        (after, span), pull = eqx.filter_vjp(advance, inputs, state.trajectory)
        to_span, to_saves = zeros(span), carry.saves
        if len(saves) > 2:
            within = cursor.saved, carry.row
            to_span, to_saves = _gather_rows(saves, span, rows, *within, to_saves)
        to_after = jax.tree.map(jnp.add, zeros(after), carry.trajectory)
        to_inputs, to_trajectory = pull((to_after, to_span))
        new = add(carry.inputs, to_inputs), to_trajectory
        return *choose(kept, new, unchanged[:2]), to_saves

    unchanged = carry.inputs, carry.trajectory, carry.saves
    to_inputs, to_trajectory, to_saves = lax.cond(
        anywhere(kept), pull_step, lambda: unchanged
    )
    return carry._replace(trajectory=to_trajectory, inputs=to_inputs, saves=to_saves)


def _gather_rows(
    saves: Array,
    span: Span,
    rows: ToRows,
    first: Array,
    end: Array,
    to_saves: Array | None,
) -> tuple[PyTree, Array | None]:
    """The cotangent of a step's interpolant, from rows `first` to before `end`."""

    def read(span: Span, t: Lanes) -> ToRows:
        dense, t0, t1 = span
        y, deep = dense.row((t - t0) / (t1 - t0))
        return y, deep

    def gather(carry: tuple) -> tuple:
        row, total, to_saves = carry
        cotangent = jax.tree.map(lambda x: take(x, row), rows)
        to_span, to_t = pulled_back(read, cotangent, span, take(saves, row))
        due = row < end
        if to_saves is not None:
            lane = jnp.arange(row.shape[0])
            to_saves = to_saves.at[row, lane].add(jnp.where(due, to_t, 0))
        return row + 1, choose(due, add(total, to_span), total), to_saves

    start = (first, zeros(span), to_saves)
    return lax.while_loop(lambda carry: anywhere(carry[0] < end), gather, start)[1:]
