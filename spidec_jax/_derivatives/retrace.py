"""Reverse mode along a `Trail`: the adjoint of the equations that each step solved.

A step's rates r are the fixed point of a sweep. So their cotangent is that of the
transposed sweep, for which f is linearised once at each node, whatever it took to find
r. The parameters come in only once that has been found.
"""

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
from .._backend.traced import Use
from .._charts.chart import chart_rate, displaced
from .._charts.point import Point
from .._loops.controller import Controller
from .._loops.ivp import IVP, split
from .._loops.spikes import is_sharp, steps_may_move
from .._loops.state import is_near_stall
from .._loops.trail import Footprint, Trail
from .._model.flips import Place
from .._model.precision import limits_of
from .._model.sliding import Modes
from .._steps.dense_output import DenseOutput
from .._steps.equations import Equations
from .._steps.implicit import Collocation
from .._steps.linearisation import Node
from .._steps.linearity import Losses
from .._steps.rates import Rates
from .._steps.scheme import Scheme, node_times
from .._steps.start import Start
from .cotangents import add, zeros
from .saltation import cut_short, over_switch
from .transposed import by_newton, by_sweeps

_MOST_SWITCHES = 64
"""A trail holds the mode of each, at each attempt."""


class _Carry(NamedTuple):
    left: Array
    """The attempts that are still to be undone."""
    saved: Array
    y: Vector
    inputs: IVP
    """The cotangents of the state after those attempts, and of the inputs."""
    followed: Array


def can_retrace(controller: Controller, ivp: IVP, wanted: list[bool]) -> bool:
    """Only where most steps are ordinary, and not in times, doses or events."""
    scheme, model = controller.last.scheme, ivp.model
    suits = scheme.is_tuned and model.conserve is None
    if isinstance(scheme, Collocation):
        suits &= scheme.system.has_matrix and scheme.rule.family == "radau"
    timed = jax.tree.leaves(split(ivp, wanted)[0].schedule)
    if model.switches is not None:
        suits &= not model.reactions and model.switches.count <= _MOST_SWITCHES
    return suits and Trail.room_for(len(ivp.y0), scheme.is_stiff) > 0 and not timed


def retrace(
    scheme: Scheme, inputs: IVP, fixed: IVP, trail: Trail, rows: Array, live: Array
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
        kept = materialize(live & footprint.counts)
        carry = _undo(scheme, inputs, fixed, footprint, kept, rows, carry)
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
    scheme: Scheme,
    inputs: IVP,
    fixed: IVP,
    footprint: Footprint,
    kept: Array,
    rows: Array,
    carry: _Carry,
) -> _Carry:
    t0, t1, passed, saved, y, linear, rates, flip = footprint
    y = jnp.where(rescaled := jnp.isnan(y), 1, y)
    modes = flip and Modes(flip.held, None, None)

    def during(inputs: IVP) -> IVP:
        return eqx.combine(inputs, fixed).during(passed, modes)

    ivp, rule = during(inputs), scheme.rule
    assert ivp.rtol is not None
    schedule, signed = ivp.schedule, ivp.model.signed
    crossed = kept & (flip is not None and largest(flip.lead))
    if flip is not None:
        rates = cut_short(rule, rates, flip.share, crossed)
        # Rounding may take what runs out there just below zero.
        free = crossed & (ivp.model.guarded is not None and ivp.model.guards)
        signed = free if signed is None else signed | free
    # Elsewhere it is a step of no length, in y, which is sound from any state.
    h = materialize(jnp.where(kept, schedule.direction * (t1 - t0), 0))
    linear = materialize(linear | ~kept)
    stacked = jnp.concatenate([rates.first[None], rates.rest])
    stacked = materialize(jnp.where(kept, stacked, 0))
    rates = Rates(stacked[0], stacked[1:])
    times = jnp.concatenate([t0[None], node_times(rule, t0, t1)])
    # Radau's rule has no use for the rate at the start.
    used = slice(rule.size + 1 - rule.num_nodes, None)
    times, stacked = materialize(schedule.user_time(times[used], passed)), stacked[used]
    Q = np.pad(rule.matrix, ((1, 0), (0, 0)))[used, used]

    start = Point(y, jnp.zeros_like(y), linear, linear, None)

    def sweep(inputs: IVP, increments: Stages) -> tuple[Stages, tuple[Stages, Stages]]:
        model = during(inputs).model
        ys = materialize(displaced(y, increments, linear, signed))
        values = model.at_nodes(times, ys, Use.EACH_STEP)
        again = h * chart_rate(values, ys, linear, model.per_capita)
        if scheme.is_stiff and not model.per_capita:
            # The slope of f / y holds f / y, in which stiffness magnifies the error.
            excess = lax.stop_gradient(jnp.where(linear, 0, again - stacked))
            again += excess * increments
        return again, (ys, values)

    increments = materialize(matmul(Q, stacked))
    _, pull, (ys, values) = eqx.filter_vjp(sweep, inputs, increments, has_aux=True)
    to_end, so_far = carry.y, carry.inputs
    if flip is not None:
        end = Place(times[-1], ys[-1])
        to_end, so_far = over_switch(
            during, inputs, flip._replace(moves=flip.moves & kept), end, to_end, so_far
        )
    # Cotangents in the chart, of the start and of the rates.
    to_start = materialize(to_end * jnp.where(linear, 1, ys[-1]))
    direct = matmul(Q[-1:].T, to_start[None])
    if len(schedule.saves) > 2:
        saved = jnp.where(kept, saved, carry.saved)
        dense = DenseOutput.of(rule, ivp.model, start, rates, 0 * y)
        to_series, from_rows = _from_rows(
            schedule.saves, dense, (t0, t1), rows, saved, carry.saved
        )
        direct += matmul(rule.mean_series.T[used], to_series)
        to_start += from_rows

    direct = materialize(direct)
    if isinstance(scheme, Collocation):
        zero, none = jnp.zeros_like(y), jnp.zeros_like(linear)
        first = Start(times[0], start, zero, zero, zero, zero, Losses.of(none, zero))
        equations = Equations(ivp.model, first, linear, times, h)
        nodes = Node(times, increments, ys, values)
        to_rates, to_increments, converged = by_newton(
            scheme, equations, nodes, lambda x: pull(x)[1], direct, ivp.rtol
        )
        to_inputs = pull(to_rates)[0]
    else:
        size = jnp.where(linear, jnp.maximum(jnp.abs(y), jnp.abs(ys[-1])), 1)
        to_rates, converged = by_sweeps(
            lambda x: pull(x)[1], Q, direct, to_start, size, ivp.rtol
        )
        to_inputs, to_increments = pull(to_rates)
    to_start += total(to_increments)

    # What stays empty may be left a hair below zero, which changes no derivative.
    covered = (y + increments[-1] >= 0) | (y == 0) | (signed is not None and signed)
    plain = jnp.where(linear, covered, ys[-1] > limits_of(y).deep) & ~rescaled
    odd = is_near_stall(t0, t1 - t0)
    if steps_may_move(ivp):
        odd |= is_sharp(t0, t1)
    odd &= (t1 < schedule.next_stop(passed)) & ~crossed
    odd |= flip is not None and flip.slides
    odd |= ~converged | largest(~plain)
    return _Carry(
        carry.left,
        saved,
        to_start / jnp.where(linear, 1, y),
        add(so_far, to_inputs),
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
        in_chart = materialize(to_y * jnp.where(linear, 1, dense.y(tau)))
        to_series += dense.slopes_in_series(tau)[:, None] * in_chart
        return row + 1, to_series, to_start + in_chart

    start = first, jnp.zeros_like(dense.series), jnp.zeros_like(dense.series[0])
    return lax.while_loop(lambda carry: anywhere(carry[0] < end), gather, start)[1:]
