"""One member's new modes, when it reaches a switch or its state is changed.

A switch on whose surface the state lies keeps its mode until the margin falls further.
So rounding flips nothing back, and switches that coincide are met one by one, each
with the derivative of its own time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._xla.lanes import first_index
from .precision import finite_or_zero, limits_of
from .sliding import Hybrid, Modes


class Place(NamedTuple):
    t: Array
    y: Array


class ModeChange(NamedTuple):
    modes: Modes
    flipped: Array
    """The switches on the surface that was reached."""
    slope: Array
    """Of the leading margin, on the way there."""
    onto: Array
    """If sliding begins, the change of y that raises that margin by one."""


def first_modes(hybrid: Hybrid, modes: Modes, at: Place) -> Modes:
    return modes._replace(held=hybrid.natural_modes(*at))


def floors_below(switch_value: Array, band: Array) -> Array:
    """Below its floor, a switch takes its natural mode."""
    return jnp.where(switch_value > band, jnp.inf, switch_value - band)


def approach_speeds(hybrid: Hybrid, modes: Modes, at: Place, direction: Array) -> Array:
    """`Slide.approach_speed`, for each switch that slides. It ends if one is negative."""
    assert modes.surface is not None
    approach_speed = direction * hybrid.slide(modes, *at).approach_speed
    members = hybrid.members(modes.surface)
    return jnp.where(members[None], approach_speed[:, :, None], 0).sum(axis=1)


def modes_after_jump(
    hybrid: Hybrid, modes: Modes, before: Place, after: Place
) -> Modes:
    """After a dose, an event or a jump in time."""
    switch_value = hybrid.read_switches(modes.held, *before).switch_value
    band = hybrid.band(modes.held, *before)
    return _settled(hybrid, modes, switch_value, band, False, after)


def _settled(
    hybrid: Hybrid,
    modes: Modes,
    switch_value: Array,
    band: Array,
    forced: Array | bool,
    at: Place,
) -> Modes:
    """With new modes for the switches whose margins have jumped, unless `forced`."""
    floors = jnp.where(forced, -jnp.inf, floors_below(switch_value, band))
    if modes.surface is None:
        return modes._replace(held=hybrid.read_switches(modes.held, *at, floors).used)
    sliding = (modes.surface > 0) & ~jnp.asarray(forced)
    now = hybrid.read_switches(
        modes.held, *at, jnp.where(sliding, -jnp.inf, floors)
    ).switch_value
    off = sliding & (jnp.abs(now - switch_value) > band)
    floors = jnp.where(off, jnp.inf, jnp.where(sliding, -jnp.inf, floors))
    used = hybrid.read_switches(modes.held, *at, floors).used
    return Modes(used, modes.other, jnp.where(off, 0, modes.surface))


def change_modes(
    events: int,
    hybrid: Hybrid,
    modes: Modes,
    lead: Array,
    at: Place,
    y: Array,
    direction: Array,
) -> ModeChange:
    """At the root of the `lead` switch. f is called at `y`, which is not negative."""
    held, reading = modes.held, hybrid.read_switches(modes.held, *at)
    band = hybrid.band(held, *at)
    sliding = jnp.zeros_like(lead) if modes.surface is None else modes.surface > 0
    group = lead | (
        _on_same_surface(hybrid, held, lead, reading.switch_value, band, at) & ~sliding
    )
    floors = jnp.where(sliding, -jnp.inf, floors_below(reading.switch_value, band))

    def side(flipped: Array) -> tuple[Array, Array]:
        chosen = jnp.where(flipped, reading.across, held)
        used = hybrid.read_switches(
            chosen, *at, jnp.where(flipped, -jnp.inf, floors)
        ).used
        value = hybrid.value(modes._replace(held=used), at.t, y)
        velocity = direction * hybrid.velocity(value, y)
        return velocity, _of(lead, hybrid.slopes(held, *at, direction, velocity))

    sides = jnp.stack([jnp.zeros_like(lead), lead, group])
    velocities, (slope, past_lead, past_group) = jax.vmap(side)(sides)
    # An event could take the state away before the others have had their turn.
    flipped = jnp.where((past_lead < 0) & (events == 0), lead, group)
    new, onto = modes._replace(held=jnp.where(flipped, reading.across, held)), 0 * y
    if modes.surface is not None:
        jumps = group & jnp.asarray(hybrid.programs.jumps & hybrid.programs.on_state)
        members = hybrid.members(modes.surface)
        places = lax.iota(held.dtype, len(members))
        free = places == first_index(~members.any(axis=1))
        # An empty tank passes on an inflow that is lost in rounding, or its derivative.
        empty = (hybrid.components_of(lead, y) & (y == 0)).any()
        least = jnp.where(empty, limits_of(y).rounding * jnp.minimum(slope, 0), 0)
        slides = (past_group > least) & jumps.any() & free.any()
        slides &= ~(lead & sliding).any()
        flipped = jnp.where(slides, group, flipped)
        joining = slides & jumps
        number = _of(free, 1 + places)
        new = Modes(
            jnp.where(flipped & ~joining, reading.across, held),
            jnp.where(joining, reading.across, modes.other),  # pyright: ignore[reportArgumentType]
            jnp.where(joining, number, modes.surface),
        )
        change = (velocities[2] - velocities[0]) / (past_group - slope)
        onto = jnp.where(slides, finite_or_zero(change), 0)
        new, flipped = _released(
            hybrid, modes, lead, Place(at.t, y), direction, new, flipped
        )
    settled = _settled(hybrid, new, reading.switch_value, band, flipped, at)
    return ModeChange(settled, flipped, slope, onto)


def _released(
    hybrid: Hybrid,
    modes: Modes,
    lead: Array,
    at: Place,
    direction: Array,
    new: Modes,
    flipped: Array,
) -> tuple[Modes, Array]:
    """If the lead slides, its surface is left; otherwise the last two stand."""
    held, other, surface = modes
    assert other is not None and surface is not None
    leaving = (surface > 0) & (surface == _of(lead, surface))
    near, far = approach_speeds(hybrid, modes, at, direction)
    freed = Modes(
        jnp.where(leaving & (far < near), other, held),
        other,
        jnp.where(leaving, 0, surface),
    )
    pick = lambda a, b: jnp.where(leaving.any(), a, b)  # noqa: E731
    return jax.tree.map(pick, (freed, leaving), (new, flipped))


def rebound(
    hybrid: Hybrid,
    modes: Modes,
    fired: Array,
    before: Place,
    y: Array,
    direction: Array,
) -> Modes:
    """An event that turns the state back on its surface has not been crossed."""
    held, t = modes.held, before.t
    velocity = direction * hybrid.velocity(hybrid.value(modes, t, y), y)
    most = jnp.abs(hybrid.read_switches(held, *before).switch_value) + hybrid.band(
        held, *before
    )
    near = hybrid.read_switches(held, t, y).switch_value <= most
    back = hybrid.slopes(held, t, y, direction, velocity) < 0
    return modes._replace(held=jnp.where(fired & near & back, -held, held))


def _on_same_surface(
    hybrid: Hybrid,
    held: Array,
    lead: Array,
    switch_value: Array,
    band: Array,
    at: Place,
) -> Array:
    """The switches in y whose margins are a multiple of the lead's, to first order."""
    on_state = jnp.asarray(hybrid.programs.on_state)
    index = lax.iota(at.y.dtype, len(at.y) + 1) + 1
    first, second = jax.vmap(lambda v: hybrid.slopes(held, *at, v[0], v[1:]))(
        jnp.stack([2 + jnp.sin(index**2), jnp.cos(2 * index**2)])
    )
    ratio = first / _of(lead, first)
    expected = ratio * _of(lead, second)
    parallel = jnp.abs(second - expected) <= limits_of(at.y).eps ** 0.7 * jnp.abs(first)
    apart = jnp.abs(switch_value - ratio * _of(lead, switch_value))
    close = apart <= band + ratio * _of(lead, band)
    return on_state & (on_state & lead).any() & (ratio > 0) & parallel & close


def _of(chosen: Array, values: Array) -> Array:
    return jnp.where(chosen, values, 0).sum(dtype=values.dtype)
