"""The new modes of one member, after a root of a switching function or a jump.

A switch on whose surface the state lies keeps its mode until its switching function
falls further (hysteresis). So rounding flips nothing back, and coincident switches are
crossed one by one, each with the derivative of its own time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._xla.lanes import first_index
from .event_queue import Policy
from .precision import finite_or_zero, limits_of
from .sliding import HybridSystem, Modes


class Place(NamedTuple):
    """The arguments t and y at which the switching functions are evaluated."""

    t: Array
    y: Array


class ModeChange(NamedTuple):
    """What happens at the root of the leading switch, the first to be reached."""

    modes: Modes
    flipped: Array
    """The switches on the surface that was reached."""
    slope: Array
    """The time derivative of the leading switching function, before the root."""
    projection: Array
    """If sliding begins, the change of y that raises the leading switching function by
    one; otherwise zero."""


def initial_modes(hybrid: HybridSystem, modes: Modes, at: Place) -> Modes:
    return modes._replace(held=hybrid.natural_modes(*at))


def flip_floors(switch_value: Array, band: Array) -> Array:
    """The value of each switching function below which it takes its natural mode.

    A switch within the rounding `band` of its surface, or past it, must fall by another
    `band`. Any other has an infinite floor, and so is always in its natural mode.
    """
    return jnp.where(switch_value > band, jnp.inf, switch_value - band)


def approach_speeds(
    hybrid: HybridSystem, modes: Modes, at: Place, direction: Array
) -> Array:
    """`Slide.approach_speed` for each switch. Sliding ends when either is negative."""
    assert modes.surface is not None
    approach_speed = direction * hybrid.slide(modes, *at).approach_speed
    members = hybrid.members(modes.surface)
    return jnp.where(members[None], approach_speed[:, :, None], 0).sum(axis=1)


def modes_after_jump(
    hybrid: HybridSystem, modes: Modes, before: Place, after: Place
) -> Modes:
    """The modes after a dose, an event or a stop has moved `before` to `after`."""
    switch_value = hybrid.read_switches(modes.held, *before).switch_value
    band = hybrid.band(modes.held, *before)
    return _update_unforced(hybrid, modes, switch_value, band, False, after)


def _update_unforced(
    hybrid: HybridSystem,
    modes: Modes,
    switch_value: Array,
    band: Array,
    forced: Array | bool,
    at: Place,
) -> Modes:
    """Update the modes of the switches whose functions have jumped, unless `forced`.

    `switch_value` is from before the jump. A sliding switch whose value has moved by
    more than `band` stops sliding.
    """
    floors = jnp.where(forced, -jnp.inf, flip_floors(switch_value, band))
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
    events: tuple[Policy, ...],
    hybrid: HybridSystem,
    modes: Modes,
    lead: Array,
    at: Place,
    y: Array,
    direction: Array,
) -> ModeChange:
    """Cross the surface of `lead`, or begin or end sliding on it.

    Sliding begins if f on the far side points back at the surface (Filippov's
    condition). f is called at `y`, which is `at.y` without undershoot below zero.
    """
    held, reading = modes.held, hybrid.read_switches(modes.held, *at)
    band = hybrid.band(held, *at)
    sliding = jnp.zeros_like(lead) if modes.surface is None else modes.surface > 0
    coincident = _on_same_surface(hybrid, held, lead, reading.switch_value, band, at)
    coincident &= ~sliding
    on_state = jnp.asarray(hybrid.programs.on_state)
    group = lead | (coincident & on_state & (on_state & lead).any())
    floors = jnp.where(sliding, -jnp.inf, flip_floors(reading.switch_value, band))

    def modes_with(flipped: Array) -> Array:
        chosen = jnp.where(flipped, reading.across, held)
        return hybrid.read_switches(
            chosen, *at, jnp.where(flipped, -jnp.inf, floors)
        ).used

    if (rivals := np.array([x.has_rivals for x in events], bool)).any():
        triggered = (modes_with(lead | coincident) != held)[-len(events) :]
        group |= coincident & ((triggered & rivals).sum() > 1)

    def side(flipped: Array) -> tuple[Array, Array]:
        """dy/dt with these switches flipped, and the slope it gives the lead's
        value."""
        value = hybrid.value(modes._replace(held=modes_with(flipped)), at.t, y)
        velocity = direction * hybrid.velocity(value, y)
        return velocity, _select(lead, hybrid.slopes(held, *at, direction, velocity))

    sides = jnp.stack([jnp.zeros_like(lead), lead, group])
    velocities, (slope, past_lead, past_group) = jax.vmap(side)(sides)
    # Coincident switches flip one at a time, unless the lead alone would turn the state
    # back, or an event could reset the state before the others have flipped.
    flipped = jnp.where((past_lead < 0) & (not events), lead, group)
    new, projection = (
        modes._replace(held=jnp.where(flipped, reading.across, held)),
        0 * y,
    )
    if modes.surface is not None:
        jumps = group & jnp.asarray(hybrid.programs.jumps & hybrid.programs.on_state)
        members = hybrid.members(modes.surface)
        slots = lax.iota(held.dtype, len(members))
        free = slots == first_index(~members.any(axis=1))
        # A guard at y = 0 also slides if the far side's slope is zero to rounding, so
        # that a negligible inflow, or its derivative, passes through the compartment.
        empty = (hybrid.components_of(lead, y) & (y == 0)).any()
        min_slope = jnp.where(empty, limits_of(y).rounding * jnp.minimum(slope, 0), 0)
        slides = (past_group > min_slope) & jumps.any() & free.any()
        slides &= ~(lead & sliding).any()
        flipped = jnp.where(slides, group, flipped)
        joining = slides & jumps
        number = _select(free, 1 + slots)
        new = Modes(
            jnp.where(flipped & ~joining, reading.across, held),
            jnp.where(joining, reading.across, modes.other),  # pyright: ignore[reportArgumentType]
            jnp.where(joining, number, modes.surface),
        )
        change = (velocities[2] - velocities[0]) / (past_group - slope)
        projection = jnp.where(slides, finite_or_zero(change), 0)
        new, flipped = _end_sliding(
            hybrid, modes, lead, Place(at.t, y), direction, new, flipped
        )
    settled = _update_unforced(hybrid, new, reading.switch_value, band, flipped, at)
    return ModeChange(
        modes=settled, flipped=flipped, slope=slope, projection=projection
    )


def _end_sliding(
    hybrid: HybridSystem,
    modes: Modes,
    lead: Array,
    at: Place,
    direction: Array,
    new: Modes,
    flipped: Array,
) -> tuple[Modes, Array]:
    """End the sliding of `lead` if it slides; otherwise return `new` and `flipped`."""
    held, other, surface = modes
    assert other is not None and surface is not None
    leaving = (surface > 0) & (surface == _select(lead, surface))
    near, far = approach_speeds(hybrid, modes, at, direction)
    freed = Modes(
        jnp.where(leaving & (far < near), other, held),
        other,
        jnp.where(leaving, 0, surface),
    )
    pick = lambda a, b: jnp.where(leaving.any(), a, b)  # noqa: E731
    return jax.tree.map(pick, (freed, leaving), (new, flipped))


def modes_after_rebound(
    hybrid: HybridSystem,
    modes: Modes,
    fired: Array,
    before: Place,
    y: Array,
    direction: Array,
) -> Modes:
    """Flip back the `fired` events whose reset turns the state back at the surface.

    A bouncing ball, for example, has not crossed its event's surface.
    """
    held, t = modes.held, before.t
    velocity = direction * hybrid.velocity(hybrid.value(modes, t, y), y)
    distance = jnp.abs(hybrid.read_switches(held, *before).switch_value)
    distance += hybrid.band(held, *before)
    near = hybrid.read_switches(held, t, y).switch_value <= distance
    back = hybrid.slopes(held, t, y, direction, velocity) < 0
    return modes._replace(held=jnp.where(fired & near & back, -held, held))


def _on_same_surface(
    hybrid: HybridSystem,
    held: Array,
    lead: Array,
    switch_value: Array,
    band: Array,
    at: Place,
) -> Array:
    """The switches whose functions are positive multiples of the lead's.

    The test is to first order: it compares the slopes in two arbitrary fixed
    directions.
    """
    index = lax.iota(at.y.dtype, len(at.y) + 1) + 1
    first, second = jax.vmap(lambda v: hybrid.slopes(held, *at, v[0], v[1:]))(
        jnp.stack([2 + jnp.sin(index**2), jnp.cos(2 * index**2)])
    )
    ratio = first / _select(lead, first)
    expected = ratio * _select(lead, second)
    parallel = jnp.abs(second - expected) <= limits_of(at.y).eps ** 0.7 * jnp.abs(first)
    apart = jnp.abs(switch_value - ratio * _select(lead, switch_value))
    close = apart <= band + ratio * _select(lead, band)
    return (ratio > 0) & parallel & close


def _select(chosen: Array, values: Array) -> Array:
    """The entry of `values` that the one-hot mask `chosen` selects."""
    return jnp.where(chosen, values, 0).sum(dtype=values.dtype)
