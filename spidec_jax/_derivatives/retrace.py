"""Reverse mode along a `Trail`: the adjoint of the equations that each step solved.

A step's rates r are the fixed point of a sweep. So their cotangent is that of the
transposed sweep, for which f is linearised once at each node, whatever it took to find
r. The parameters come in only after the last sweep.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import (
    Lanes,
    Stages,
    Vector,
    anywhere,
    largest,
    spread,
    take,
    total,
)
from .._backend.matmul import matmul
from .._charts.chart import chart_rate, plain_values
from .._charts.point import Point
from .._loops.control import Controller
from .._loops.ivp import IVP, split
from .._loops.spikes import is_sharp, steps_may_move
from .._loops.state import is_near_stall
from .._loops.trail import Footprint, Trail
from .._steps.dense_output import DenseOutput
from .._steps.plain import stays_plain
from .._steps.quadrature import Quadrature
from .._steps.rates import Rates
from .._steps.scheme import node_times
from .cotangents import add, zeros

_MOST_SWEEPS = 18
"""A mode that needs more is too fast for the nodes to resolve, at any tolerance."""
_LEAD = 10
"""The result is two sweeps better than the change that is judged."""


class _Carry(NamedTuple):
    left: Array
    """The attempts that are still to be undone."""
    saved: Array
    y: Vector
    inputs: IVP
    """The cotangents of the state after those attempts, and of the inputs."""
    followed: Array


def can_retrace(controller: Controller, ivp: IVP, wanted: list[bool]) -> bool:
    """Only where the steps are mostly plain, and not in times or doses."""
    timed = jax.tree.leaves(split(ivp, wanted)[0].schedule)
    return (
        controller.takes_plain_steps(ivp)
        and Trail.room_for(len(ivp.y0)) > 0
        and not timed
    )


def retrace(
    rule: Quadrature, inputs: IVP, fixed: IVP, trail: Trail, rows: Array, live: Array
) -> tuple[IVP, Array]:
    """The cotangent of `inputs` from that of the rows, and the lanes where it holds.

    Only `live` lanes count. An input with one lane gets the sum over all.
    """
    schedule, lanes = fixed.schedule, len(live)
    saves, whole = schedule.saves, trail.length < trail.room
    live &= whole
    rows = jnp.where(live, rows, 0)

    def rows_at(which: Array) -> Vector:
        return jnp.where(which[:, None], rows, 0).sum(axis=0)

    def undo(carry: _Carry) -> _Carry:
        left = carry.left - 1
        footprint = jax.tree.map(lambda x: materialize(x[left]), trail.footprints)
        kept = materialize(live & (footprint.t1 > footprint.t0))
        carry = _undo(rule, inputs, fixed, footprint, kept, rows, carry)
        return carry._replace(left=left)

    count = lax.while_loop(
        lambda k: anywhere(live & (k < trail.length)), lambda k: k + 1, jnp.int32(0)
    )
    last = (saves == schedule.end) & (saves > 0)
    saved = spread((saves < schedule.end).sum(axis=0, dtype=jnp.int32), lanes)
    end = _Carry(count, saved, rows_at(last), zeros(inputs), whole)
    start = lax.while_loop(lambda carry: carry.left > 0, undo, end)
    if inputs.y0 is None:
        return start.inputs, start.followed
    y0 = start.y + rows_at(saves == 0)
    y0 = y0.sum(axis=-1, keepdims=True) if inputs.y0.shape[-1] < lanes else y0
    return start.inputs._replace(y0=y0), start.followed


def _undo(
    rule: Quadrature,
    inputs: IVP,
    fixed: IVP,
    footprint: Footprint,
    kept: Array,
    rows: Array,
    carry: _Carry,
) -> _Carry:
    t0, t1, passed, saved, y, linear, rates = footprint
    ivp = eqx.combine(inputs, fixed)
    assert ivp.rtol is not None
    schedule, signed = ivp.schedule, ivp.model.signed
    # Elsewhere it is a step of no length, in y, which is sound from any state.
    h = materialize(jnp.where(kept, schedule.direction * (t1 - t0), 0))
    linear = materialize(linear | ~kept)
    stacked = jnp.concatenate([rates.first[None], rates.rest])
    stacked = materialize(jnp.where(kept, stacked, 0))
    rates = Rates(stacked[0], stacked[1:])
    times = jnp.concatenate([t0[None], node_times(rule, t0, t1)])
    times = materialize(schedule.user_time(times, passed))
    Q = np.pad(rule.matrix, ((1, 0), (0, 0)))

    start = Point(y, jnp.zeros_like(y), linear, linear, None)

    def sweep(inputs: IVP, increments: Stages) -> tuple[Stages, Stages]:
        model = eqx.combine(inputs, fixed).model
        ys = plain_values(start, increments, signed)
        values = model.at_nodes(times, ys)
        return h * chart_rate(values, ys, linear, model.per_capita), ys

    increments = materialize(matmul(Q, stacked))
    _, pull, ys = eqx.filter_vjp(sweep, inputs, increments, has_aux=True)
    # Cotangents in the chart, of the start and of the rates.
    to_start = materialize(carry.y * jnp.where(linear, 1, ys[-1]))
    direct = matmul(Q[-1:].T, to_start[None])
    if len(schedule.saves) > 2:
        saved = jnp.where(kept, saved, carry.saved)
        dense = DenseOutput.of(rule, ivp.model, start, rates)
        to_series, from_rows = _from_rows(
            schedule.saves, dense, (t0, t1), rows, saved, carry.saved
        )
        direct += matmul(rule.mean_series.T, to_series)
        to_start += from_rows

    size = jnp.where(linear, jnp.maximum(jnp.abs(y), jnp.abs(ys[-1])), 1)
    to_rates, converged = _fixed_point(
        lambda x: pull(x)[1], Q, materialize(direct), to_start, size, ivp.rtol
    )
    to_inputs, to_increments = pull(to_rates)
    to_start += total(to_increments)

    plain = stays_plain(start, rates, increments[-1], ys[-1], signed)
    odd = is_near_stall(t0, t1 - t0)
    if steps_may_move(ivp):
        odd |= is_sharp(t0, t1)
    odd &= t1 < schedule.next_stop(passed)
    odd |= ~converged | largest(~plain)
    return _Carry(
        carry.left,
        saved,
        to_start / jnp.where(linear, 1, y),
        add(carry.inputs, to_inputs),
        carry.followed & ~(kept & odd),
    )


def _from_rows(
    saves: Array,
    dense: DenseOutput,
    times: tuple[Lanes, Lanes],
    rows: Array,
    first: Array,
    end: Array,
) -> tuple[Stages, Vector]:
    """Cotangents of the series and the start, from rows `first` to before `end`."""
    (t0, t1), linear = times, dense.start.linear

    def gather(carry: tuple[Array, Stages, Vector]) -> tuple[Array, Stages, Vector]:
        row, to_series, to_start = carry
        due = row < end
        tau = materialize(jnp.where(due, (take(saves, row) - t0) / (t1 - t0), 0))
        to_y = jnp.where(due, materialize(take(rows, row)), 0)
        in_chart = materialize(to_y * jnp.where(linear, 1, dense.in_plain_step(tau)))
        to_series += dense.slopes_in_series(tau)[:, None] * in_chart
        return row + 1, to_series, to_start + in_chart

    start = first, jnp.zeros_like(dense.series), jnp.zeros_like(dense.series[0])
    return lax.while_loop(lambda carry: anywhere(carry[0] < end), gather, start)[1:]


def _fixed_point(
    pull: Callable[[Stages], Stages],
    Q: np.ndarray,
    direct: Stages,
    to_start: Vector,
    size: Vector,
    rtol: Lanes,
) -> tuple[Stages, Array]:
    """Solve x = direct + Qᵀ pull(x), and tell in which lanes that converged.

    It goes on while any component changes. But one that the sweeps have only just
    reached is all change, so success is judged against the largest, at y of `size`.
    """

    def sweep(carry: tuple) -> tuple:
        k, x, old, change, active = carry
        to_increments = materialize(pull(x))
        new = materialize(total(to_increments))
        x = jnp.where(active, direct + matmul(Q.T, to_increments), x)
        change = jnp.where(active, jnp.abs(new - old), change)
        excess = change - _LEAD * rtol * (jnp.abs(to_start) + jnp.abs(new))
        return k + 1, x, new, change, active & (largest(materialize(excess)) > 0)

    zero, everyone = jnp.zeros_like(to_start), jnp.ones(to_start.shape[-1], bool)
    _, x, new, change, _ = lax.while_loop(
        lambda carry: (carry[0] < _MOST_SWEEPS) & anywhere(carry[-1]),
        sweep,
        (jnp.int32(0), direct, zero, zero, everyone),
    )
    most = largest(size * (jnp.abs(to_start) + jnp.abs(new)))
    return x, largest(size * change) <= 2 * _LEAD * rtol * most
