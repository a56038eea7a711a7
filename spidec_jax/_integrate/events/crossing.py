"""Cutting a step at the root of a switching function, and differentiating that time.

`locate_event` decides whether the step is accepted and where it ends. `finish_step`
moves the state there. The root's derivative is from the implicit function theorem.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._coordinates.conservation import restore_totals
from ..._coordinates.point import Point
from ..._model.mode_changes import change_modes
from ..._model.precision import limits_of
from ..._model.status import Status, Statuses, flag
from ..._step.step import Step
from ..._xla.lanes import Lanes, anywhere, choose, largest, spread, total
from ..._xla.settings import solver_settings
from ..ivp import Position, pass_stop
from ..state import (
    Crossing,
    EventLog,
    Trajectory,
    is_at_time_resolution,
    is_near_stall,
    resolution,
)
from .firing import Firing, handle_jumps
from .location import MAX_ROOT_EXTRAPOLATION, first_root, sample_switches
from .switching_functions import Path, SwitchMask, is_undefined, without_undershoot

_EARLY_ROOT_FRACTION = 0.5
"""A step's error is relative to y at its end. So a step with a root before this
fraction of it is retried, if a component in y grows by `_LARGE_GROWTH`."""
_LARGE_GROWTH = 10.0
"""After growth by this factor, the error is too large for y at an early root."""
_SIMULTANEOUS_MULTIPLE = 32
"""Flips within this many times `resolution(t)` count as simultaneous."""
_EXTRA_SIMULTANEOUS_FLIPS = 20
"""The simultaneous flips allowed, beyond two for each switch and each table entry. More
are reported as chattering."""


class EventSearch(NamedTuple):
    """The result of event location in one attempted step."""

    accepted: Array
    crossing: Crossing
    """`Crossing.none` unless the step is accepted and has a root."""
    has_root: Array
    target_h: Lanes
    """The size of the next attempt; zero to leave it to error control."""
    oscillates: Array
    """Whether a switching function oscillates within an otherwise accurate step."""


def locate_event(
    path: Path,
    step: Step,
    last: EventLog,
    eligible: Array,
    accurate: Array,
    targeted: Array,
) -> EventSearch:
    """Find the first root in a step, and decide whether to accept the step.

    `eligible` marks the lanes to search, `accurate` those that passed the error test,
    and `targeted` those whose step size came from the last search.
    """
    path, step = lax.stop_gradient((path, step))
    start, t1 = path.start, path.t1
    assert path.ivp.rtol is not None
    just_flipped = last.crossing.flipped & largest(last.crossing.lead)
    h, sampled = t1 - start.t, sample_switches(path, just_flipped)
    valid = eligible & ~largest(step.statuses == Status.NOT_FINITE)
    has_root, no_crossing = valid & sampled.has_root, Crossing.none(start)
    t, lead = lax.cond(
        anywhere(has_root),
        lambda: first_root(path, sampled, has_root),
        lambda: (t1, no_crossing.lead),
    )
    inside = largest(lead & sampled.inside)
    grew = step.start.linear & (_LARGE_GROWTH * abs(step.start.scale) < step.end.scale)
    early = inside & (t - start.t < _EARLY_ROOT_FRACTION * h) & largest(grew)
    early &= (t - start.t > path.ivp.rtol * h) & ~is_near_stall(t, t - start.t)
    may_hide_root = sampled.retry_end < jnp.inf
    accepted = accurate & ~early & (~may_hide_root | is_near_stall(start.t, h))
    # With the old modes, f may drive y through zero in a step of any size.
    blocked = largest(step.statuses == Status.CROSSES_ZERO) & (
        t - start.t <= resolution(t1)
    )
    accepted |= has_root & (is_at_time_resolution(start.t, h) | blocked)
    accepted |= valid & targeted & _changes_nothing(path, step)

    # Retry with a step that ends just short of the root, or at a suspected one.
    target_h = jnp.where(
        has_root & (t < t1), (t - start.t) * 2 / (1 + MAX_ROOT_EXTRAPOLATION), jnp.inf
    )
    target_h = jnp.minimum(
        target_h, jnp.where(accurate, sampled.retry_end - start.t, jnp.inf)
    )
    target_h = jnp.where(
        ~accepted & (target_h < h), jnp.maximum(target_h, resolution(start.t)), 0
    )

    lead &= accepted
    crossing = lax.cond(
        anywhere(lead),
        lambda: choose(
            largest(lead), _crossing(path, t, lead, inside, sampled.band), no_crossing
        ),
        lambda: no_crossing,
    )
    return EventSearch(
        accepted=accepted,
        crossing=crossing,
        has_root=has_root,
        target_h=target_h,
        oscillates=accurate & sampled.oscillates,
    )


def _changes_nothing(path: Path, step: Step) -> Array:
    """Is the step near the resolution of t, with every change of y below tolerance?

    Such a step lies between two roots that differ only by rounding. There f may be all
    rounding error, and the error test cannot be passed.
    """
    ivp, start, t1 = path.ivp, path.start, path.t1
    assert ivp.rtol is not None
    y = jnp.abs(step.start.scale)
    linear = jnp.where(y == 0, limits_of(y).eps * largest(y), ivp.rtol * y)
    change = jnp.maximum(jnp.abs(step.outcome.increment), jnp.abs(step.rates.first))
    changes = ~(change <= jnp.where(step.start.linear, linear, ivp.rtol))
    tiny = t1 - start.t <= _SIMULTANEOUS_MULTIPLE * resolution(start.t)
    return tiny & ~largest(changes)


def _crossing(
    path: Path, t: Lanes, lead: SwitchMask, inside: Array, band: Array
) -> Crossing:
    """The record of the root of `lead` at `t`, with the modes after it."""
    ivp, passed, modes = path.ivp, path.start.passed, path.start.modes
    model, schedule, at = ivp.model, ivp.schedule, path.place(t)
    assert modes is not None and model.switches is not None and ivp.rtol is not None
    new = model.each_member(
        functools.partial(change_modes, tuple(x.policy for x in model.event_actions)),
        modes,
        lead,
        at,
        without_undershoot(ivp, at.y),
        schedule.direction,
    )
    # The time gets a derivative only if the crossing is transversal: not if the
    # switching function creeps up to zero, or starts from y = 0.
    size = total(jnp.where(lead, band, 0)) / limits_of(t).rounding
    transversal = (size > 0) & (jnp.abs(new.slope) * schedule.end > ivp.rtol * size)
    transversal |= ~largest(lead & model.switches.programs.on_state[:, None])
    if modes.surface is not None:
        transversal = jnp.where(
            largest(lead & (modes.surface > 0)), inside, transversal
        )
    is_differentiable = transversal & (t < schedule.next_stop(passed))
    crossing = Crossing(
        t1=path.t1,
        t=t,
        lead=lead,
        flipped=new.flipped,
        is_differentiable=is_differentiable,
        projection=new.projection,
        modes=new.modes,
    )
    return spread(crossing, len(t))


class Reached(NamedTuple):
    """The end of a step, after any dose and event there."""

    position: Position
    jumped: Array
    """Whether an accepted step ended at a root or a stop."""
    firing: Firing
    statuses: Statuses
    """Nonzero where a dose left an invalid state."""


def arrive_at_step_end(
    path: Path, uncut_end: tuple[Lanes, Point], crossing: Crossing, accepted: Array
) -> Reached:
    """Move to the step's root or end, then give the doses and fire the events there.

    `uncut_end` is the time and point at which the step ends if it has no root.
    """
    ivp, start = path.ivp, path.start
    crossed = largest(crossing.lead)
    t, point = lax.cond(
        anywhere(crossed),
        lambda: choose(crossed, _at_root(path, crossing), uncut_end),
        lambda: uncut_end,
    )
    modes = choose(crossed, crossing.modes, start.modes)
    landed = Position(t=t, point=point, passed=start.passed, modes=modes)
    arrival, statuses = pass_stop(ivp, landed)
    jumped = accepted & (crossed | (arrival.passed > start.passed))
    arrival, firing = handle_jumps(
        ivp, start, landed, arrival, crossing.flipped, jumped
    )
    return Reached(position=arrival, jumped=jumped, firing=firing, statuses=statuses)


def finish_step(
    path: Path, step: Step, crossing: Crossing, before: EventLog, accepted: Array
) -> tuple[Trajectory, Statuses]:
    """The trajectory after `arrive_at_step_end`, with its `EventLog` updated, and any
    failures."""
    ivp, t1 = path.ivp, path.t1
    arrival, jumped, firing, statuses = arrive_at_step_end(
        path, (t1, step.end), crossing, accepted
    )
    t, crossed = arrival.t, largest(crossing.lead)
    simultaneous = t - before.last_flip <= _SIMULTANEOUS_MULTIPLE * resolution(t1)
    instant_flips = jnp.where(
        crossed & ~simultaneous, 0, before.instant_flips + crossed
    )
    assert ivp.model.switches is not None
    max_flips = _EXTRA_SIMULTANEOUS_FLIPS + 2 * ivp.model.switches.programs.edges
    chatters = instant_flips > max_flips
    fired = firing.events > 0
    cases = [(chatters, Status.CHATTERS), (chatters & fired, Status.ENDLESS_EVENTS)]
    if ivp.model.event_actions:
        cases.append((is_undefined(ivp, arrival), Status.BAD_CONDITION))
    assert ivp.model.switches is not None and step.predictor is not None
    only_in_t = largest(crossing.lead & ~ivp.model.switches.programs.on_state[:, None])
    event_log = EventLog(
        crossing=crossing,
        flips=before.flips + crossed.astype(jnp.int32),
        time_flips=before.time_flips + only_in_t.astype(jnp.int32),
        last_flip=lax.stop_gradient(jnp.where(crossed, t, before.last_flip)),
        instant_flips=instant_flips,
        firings=before.firings + firing.events,
        ended_by=firing.ended_by,
    )
    trajectory = Trajectory(arrival, step.predictor.reset_if(jumped), event_log)
    return trajectory, jnp.maximum(jnp.maximum(statuses, firing.statuses), flag(*cases))


def _at_root(path: Path, crossing: Crossing) -> tuple[Lanes, Point]:
    """The time and state at the root, from dense output, with their derivatives."""
    ivp, start, t1, dense = path
    model, stop = ivp.model, ivp.schedule.next_stop(start.passed)
    root = lax.stop_gradient(jnp.where(largest(crossing.lead), crossing.t, t1))
    start_tangent = start.t - lax.stop_gradient(start.t)
    t = jnp.where(root >= stop, stop, root + start_tangent)
    t = jnp.where(
        crossing.is_differentiable, _implicit_root(root, path, crossing.lead), t
    )

    tau = path.fraction(t)
    point = dense.moved(tau)
    y = jnp.where(
        point.linear, dense.start.scale + dense.increment_to(tau), point.scale
    )
    if crossing.modes.surface is not None:
        # Project onto the sliding surface. That also gives y the right derivative where
        # the root's time has none.
        projection = lax.stop_gradient(crossing.projection)
        switch_value = _lead_switch_value(
            path, crossing.lead & largest(projection != 0), t, False
        )
        new = y - jnp.where(point.exponent == 0, projection * switch_value, 0)
        cancelled = jnp.abs(new) <= limits_of(y).rounding * jnp.abs(y)
        y = new - lax.stop_gradient(jnp.where(cancelled, new, 0))
    point = point._replace(scale=without_undershoot(ivp, y))
    return t, restore_totals(point, model.conserve)


def _lead_switch_value(
    path: Path, lead: SwitchMask, t: Lanes, sliding: bool = True
) -> Lanes:
    switch_value = path.read(t, sliding=sliding).switch_value
    return total(jnp.where(lead, switch_value, 0))


@eqx.filter_custom_jvp
def _implicit_root(t: Lanes, path: Path, lead: SwitchMask) -> Lanes:
    """`t`, differentiated as a root of the switching function g of `lead`: -δg / ġ."""
    return t


@_implicit_root.def_jvp
@solver_settings()
def _(primals: tuple, tangents: tuple) -> tuple[Lanes, Lanes | None]:
    (_, path, lead), t = primals, _implicit_root(*primals)
    if not jax.tree.leaves(tangents[1]):
        return t, None
    _, change = eqx.filter_jvp(
        lambda x: _lead_switch_value(x, lead, t), (path,), tangents[1:2]
    )
    _, slope = jax.jvp(
        lambda t: _lead_switch_value(path, lead, t), (t,), (jnp.ones_like(t),)
    )
    if change is None:
        return t, None
    regular = jnp.isfinite(slope) & (slope != 0)
    return t, jnp.where(regular, -change, 0) / jnp.where(regular, slope, 1)
