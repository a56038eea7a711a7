"""Ending a step at the root of a switch, with the derivative of that time."""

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
from ..state import Crossing, EventLog, Trajectory, is_coarse, is_near_stall, resolution
from .firing import Firing, react
from .location import REACH, first_root, sample_switches
from .switching_functions import Chosen, Path, is_undefined, not_negative

_EARLY, _FILLED = 0.5, 10.0
"""A step's error is relative to its end. So it is taken again for a root before the
first share of it, if a component in y grows by the second factor."""
_NO_PROGRESS = 32
"""Flips within so many of the shortest steps are at one instant."""
_SPARE_FLIPS = 20
"""An instant may hold so many, and two for each switch and each entry of a table."""


class EventSearch(NamedTuple):
    """What the switches make of an attempt."""

    kept: Array
    crossing: Crossing
    """Blank unless the step is kept."""
    has_root: Array
    aim: Lanes
    """The size of the next attempt; zero to leave it to error control."""
    swings: Array
    """As in `SwitchSamples`."""


def locate_event(
    path: Path, step: Step, last: EventLog, made: Array, accurate: Array, aimed: Array
) -> EventSearch:
    path, step = lax.stop_gradient((path, step))
    start, t1 = path.start, path.t1
    assert path.ivp.rtol is not None
    fresh = last.crossing.flipped & largest(last.crossing.lead)
    h, sampled = t1 - start.t, sample_switches(path, fresh)
    sound = made & ~largest(step.statuses == Status.NOT_FINITE)
    has_root, blank = sound & sampled.has_root, Crossing.blank(start)
    t, lead = lax.cond(
        anywhere(has_root),
        lambda: first_root(path, sampled, has_root),
        lambda: (t1, blank.lead),
    )
    inside = largest(lead & sampled.inside)
    filled = step.start.linear & (_FILLED * abs(step.start.scale) < step.end.scale)
    early = inside & (t - start.t < _EARLY * h) & largest(filled)
    early &= (t - start.t > path.ivp.rtol * h) & ~is_near_stall(t, t - start.t)
    hiding = sampled.closer < jnp.inf
    kept = accurate & ~early & (~hiding | is_near_stall(start.t, h))
    # In the old modes, f may allow no step at all.
    blocked = largest(step.statuses == Status.CROSSES_ZERO) & (
        t - start.t <= resolution(t1)
    )
    kept |= has_root & (is_coarse(start.t, h) | blocked)
    kept |= sound & aimed & _changes_nothing(path, step)

    aim = jnp.where(has_root & (t < t1), (t - start.t) * 2 / (1 + REACH), jnp.inf)
    aim = jnp.minimum(aim, jnp.where(accurate, sampled.closer - start.t, jnp.inf))
    aim = jnp.where(~kept & (aim < h), jnp.maximum(aim, resolution(start.t)), 0)

    lead &= kept
    crossing = lax.cond(
        anywhere(lead),
        lambda: choose(
            largest(lead), _crossing(path, t, lead, inside, sampled.band), blank
        ),
        lambda: blank,
    )
    return EventSearch(kept, crossing, has_root, aim, accurate & sampled.swings)


def _changes_nothing(path: Path, step: Step) -> Array:
    """As between two roots that only rounding parts, where f may be all noise."""
    ivp, start, t1, _ = path
    assert ivp.rtol is not None
    y = jnp.abs(step.start.scale)
    linear = jnp.where(y == 0, limits_of(y).eps * largest(y), ivp.rtol * y)
    change = jnp.maximum(jnp.abs(step.outcome.increment), jnp.abs(step.rates.first))
    moves = ~(change <= jnp.where(step.start.linear, linear, ivp.rtol))
    return (t1 - start.t <= _NO_PROGRESS * resolution(start.t)) & ~largest(moves)


def _crossing(
    path: Path, t: Lanes, lead: Chosen, inside: Array, band: Array
) -> Crossing:
    ivp, (_, _, passed, modes), t1, _ = path
    model, schedule, at = ivp.model, ivp.schedule, path.place(t)
    assert modes is not None and model.switches is not None and ivp.rtol is not None
    new = model.each_member(
        functools.partial(change_modes, len(model.event_actions)),
        modes,
        lead,
        at,
        not_negative(ivp, at.y),
        schedule.direction,
    )
    # A margin that only creeps up to zero, or that starts from y = 0, has no one time.
    size = total(jnp.where(lead, band, 0)) / limits_of(t).rounding
    sharp = (size > 0) & (jnp.abs(new.slope) * schedule.end > ivp.rtol * size)
    sharp |= ~largest(lead & model.switches.programs.on_state[:, None])
    if modes.surface is not None:
        sharp = jnp.where(largest(lead & (modes.surface > 0)), inside, sharp)
    moves = sharp & (t < schedule.next_stop(passed))
    crossing = Crossing(t1, t, lead, new.flipped, moves, new.onto, new.modes)
    return spread(crossing, len(t))


class Reached(NamedTuple):
    position: Position
    jumped: Array
    firing: Firing
    statuses: Statuses
    """Of a dose."""


def reach(
    path: Path, whole: tuple[Lanes, Point], crossing: Crossing, kept: Array
) -> Reached:
    """Where the step leads, once doses are given and events have fired.

    `whole` is its end, if it meets no switch.
    """
    ivp, start, *_ = path
    crossed = largest(crossing.lead)
    t, point = lax.cond(
        anywhere(crossed),
        lambda: choose(crossed, _at_root(path, crossing), whole),
        lambda: whole,
    )
    modes = choose(crossed, crossing.modes, start.modes)
    landed = Position(t, point, start.passed, modes)
    arrival, statuses = pass_stop(ivp, landed)
    jumped = kept & (crossed | (arrival.passed > start.passed))
    arrival, firing = react(ivp, start, landed, arrival, crossing.flipped, jumped)
    return Reached(arrival, jumped, firing, statuses)


def finish_step(
    path: Path, step: Step, crossing: Crossing, before: EventLog, kept: Array
) -> tuple[Trajectory, Statuses]:
    """`reach`, with the tally of the switches and what is wrong there."""
    ivp, _, t1, _ = path
    arrival, jumped, firing, statuses = reach(path, (t1, step.end), crossing, kept)
    t, crossed = arrival.t, largest(crossing.lead)
    at_once = t - before.last_flip <= _NO_PROGRESS * resolution(t1)
    instant_flips = jnp.where(crossed & ~at_once, 0, before.instant_flips + crossed)
    assert ivp.model.switches is not None
    endless = instant_flips > _SPARE_FLIPS + 2 * ivp.model.switches.programs.edges
    of_events = firing.events > 0
    cases = [(endless, Status.CHATTERS), (endless & of_events, Status.ENDLESS_EVENTS)]
    if ivp.model.event_actions:
        cases.append((is_undefined(ivp, arrival), Status.BAD_CONDITION))
    assert ivp.model.switches is not None and step.predictor is not None
    timed = largest(crossing.lead & ~ivp.model.switches.programs.on_state[:, None])
    event_log = EventLog(
        crossing=crossing,
        flips=before.flips + crossed.astype(jnp.int32),
        timed=before.timed + timed.astype(jnp.int32),
        last_flip=lax.stop_gradient(jnp.where(crossed, t, before.last_flip)),
        instant_flips=instant_flips,
        firings=before.firings + firing.events,
        ended_by=firing.ended_by,
    )
    trajectory = Trajectory(arrival, step.predictor.ended_if(jumped), event_log)
    return trajectory, jnp.maximum(jnp.maximum(statuses, firing.statuses), flag(*cases))


def _at_root(path: Path, crossing: Crossing) -> tuple[Lanes, Point]:
    ivp, start, t1, dense = path
    model, stop = ivp.model, ivp.schedule.next_stop(start.passed)
    root = lax.stop_gradient(jnp.where(largest(crossing.lead), crossing.t, t1))
    drift = start.t - lax.stop_gradient(start.t)
    t = jnp.where(root >= stop, stop, root + drift)
    t = jnp.where(crossing.moves, _moving(root, path, crossing.lead), t)

    tau = (t - start.t) / (t1 - start.t)
    point = dense.moved(tau)
    y = jnp.where(
        point.linear, dense.start.scale + dense.increment_to(tau), point.scale
    )
    if crossing.modes.surface is not None:
        # Onto the surface. That serves the derivative too, where the time has none.
        onto = lax.stop_gradient(crossing.onto)
        switch_value = _lead_switch_value(
            path, crossing.lead & largest(onto != 0), t, False
        )
        new = y - jnp.where(point.exponent == 0, onto * switch_value, 0)
        gone = jnp.abs(new) <= limits_of(y).rounding * jnp.abs(y)
        y = new - lax.stop_gradient(jnp.where(gone, new, 0))
    point = point._replace(scale=not_negative(ivp, y))
    return t, restore_totals(point, model.conserve)


def _lead_switch_value(
    path: Path, lead: Chosen, t: Lanes, sliding: bool = True
) -> Lanes:
    switch_value = path.read(t, sliding=sliding).switch_value
    return total(jnp.where(lead, switch_value, 0))


@eqx.filter_custom_jvp
def _moving(t: Lanes, path: Path, lead: Chosen) -> Lanes:
    """`t`, differentiated as the root of the margin of `lead`."""
    return t


@_moving.def_jvp
@solver_settings()
def _(primals: tuple, tangents: tuple) -> tuple[Lanes, Lanes | None]:
    (_, path, lead), t = primals, _moving(*primals)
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
    sound = jnp.isfinite(slope) & (slope != 0)
    return t, jnp.where(sound, -change, 0) / jnp.where(sound, slope, 1)
