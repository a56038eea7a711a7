"""Firing events, and updating the modes after a dose, a stop or an event's reset."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._coordinates.point import Point, check_start, point_after
from ..._jaxpr.traced import Traced
from ..._model.event_queue import Reading, run_queue
from ..._model.mode_changes import Place, modes_after_jump, modes_after_rebound
from ..._model.precision import limits_of
from ..._model.sliding import HybridSystem
from ..._model.status import Status, Statuses, flag
from ..._xla.lanes import Lanes, Vector, anywhere, choose, first_index, spread, total
from ..ivp import IVP, Position
from .switching_functions import SwitchMask, without_undershoot


class Firing(NamedTuple):
    """The events that fired at the end of one step."""

    events: Int[Array, " lanes"]
    """The number of events that fired."""
    ended_by: Int[Array, " lanes"]
    """The index of the first terminal event that fired, or -1."""
    statuses: Statuses


def handle_jumps(
    ivp: IVP,
    start: Position,
    landed: Position,
    dosed: Position,
    flipped: SwitchMask,
    jumped: Array,
) -> tuple[Position, Firing]:
    """Update the modes and fire the events, in the lanes that `jumped`.

    The step went from `start` to `landed`, where it `flipped` some switches. `dosed` is
    `landed` after any stop there.
    """
    zero = jnp.zeros_like(start.passed)
    no_firing = Firing(zero, zero - 1, jnp.zeros(start.point.scale.shape, jnp.int32))
    if ivp.schedule.stops is None and not ivp.model.event_actions:
        return dosed, no_firing

    def handle() -> tuple[Position, Firing]:
        position = dosed
        if ivp.schedule.stops is not None:
            position = _update_modes(ivp, landed, dosed)
        if not ivp.model.event_actions:
            return position, no_firing
        return _fire(
            ivp.during(position.passed, position.modes), start, position, flipped
        )

    unchanged = dosed, no_firing
    return lax.cond(
        anywhere(jumped),
        lambda: choose(jumped, handle(), unchanged),
        lambda: unchanged,
    )


def _place(ivp: IVP, position: Position) -> Place:
    t = ivp.schedule.user_time(position.t, position.passed)
    return Place(t, position.point.for_switches)


def _update_modes(ivp: IVP, before: Position, after: Position) -> Position:
    """`after`, in the modes that hold once t or y has jumped there from `before`."""
    frozen, places = lax.stop_gradient((ivp, (_place(ivp, before), _place(ivp, after))))
    modes = spread(
        frozen.model.each_member(modes_after_jump, after.modes, *places), len(after.t)
    )
    point = after.point
    if modes.surface is not None and point.offset is not None:
        # A jump of size zero leaves the state sliding, but its derivative points off
        # the surface. Project that back.
        back = ivp.model.each_member(
            HybridSystem.onto_surfaces, modes, *_place(ivp, after)
        )
        point = point.with_offset(point.offset + back)
    return after._replace(point=point, modes=modes)


def _fire(
    ivp: IVP, start: Position, first: Position, flipped: SwitchMask
) -> tuple[Position, Firing]:
    """Fire the events whose conditions have changed sign since `start`, and those that
    their resets trigger."""
    event_actions = ivp.model.event_actions

    def signs(position: Position) -> Array:
        assert position.modes is not None
        return position.modes.held[-len(event_actions) :]

    def read(state: tuple[Position, Statuses]) -> Reading:
        position, priorities = state[0], None
        t, y = _place(ivp, position).t, position.point.y
        if any(x.priority for x in event_actions):
            each = (
                x.priority(t, y)[0] if x.priority else -np.inf for x in event_actions
            )
            priorities = jnp.stack([jnp.broadcast_to(x, t.shape) for x in each])
        return Reading(y, signs(position), priorities)

    def fire(
        state: tuple[Position, Statuses], chosen: SwitchMask, origins: Array
    ) -> tuple[Position, Statuses]:
        old, statuses = state
        point, t = old.point, _place(ivp, old).t
        for action, fires, origin in zip(event_actions, chosen, origins, strict=True):
            if action.then is not None:
                point = _after_reset(ivp, action.then, t, point, origin, fires)
                bad = fires & (check_start(ivp.model, point.scale) > 0)
                statuses = jnp.maximum(statuses, flag((bad, Status.BAD_RESET)))
        return _update_modes(ivp, old, old._replace(point=point)), statuses

    none = jnp.zeros(first.point.scale.shape, jnp.int32)
    (last, statuses), counts, endless = run_queue(
        [x.policy for x in event_actions], signs(start), (first, none), read, fire
    )
    statuses = jnp.maximum(statuses, flag((endless, Status.ENDLESS_EVENTS)))
    fired = counts > 0

    terminal = np.array([x.then is None for x in event_actions])[:, None]
    if not terminal.all():
        stayed = fired & (signs(last) == signs(first))
        stayed = jnp.concatenate([jnp.zeros_like(flipped[len(fired) :]), stayed])
        inputs = stayed & flipped, _place(ivp, first), last.point.for_switches
        frozen, *inputs = lax.stop_gradient((ivp, last.modes, *inputs))
        modes = frozen.model.each_member(
            modes_after_rebound, *inputs, frozen.schedule.direction
        )
        last = last._replace(modes=spread(modes, len(last.t)))
    first_terminal = first_index(fired & terminal)
    ended_by = jnp.where(first_terminal < len(fired), first_terminal, -1)
    return last, Firing(total(counts), ended_by, statuses)


def _after_reset(
    ivp: IVP, then: Traced, t: Lanes, point: Point, origin: Vector, fires: Array
) -> Point:
    """`point` after the reset `then`, in the lanes where the event `fires`.

    A component that has underflowed is passed to `then` as `underflow_bound`. If the
    result is still tiny, the reset is taken for a factor, and applied to the exponent.
    """
    assert ivp.rtol is not None
    limits, y = limits_of(t), point.y
    tiny = point.is_rescaled & (y < limits.underflow_bound)
    old = jnp.where(tiny, limits.underflow_bound, y)

    def changed(old: Vector) -> Vector:
        # Where the event does not fire, `then` must not enter a gradient, even if its
        # slopes are not finite.
        inputs = t, old, jnp.where(tiny & (origin == y), old, origin)
        (new,) = then(*choose(fires, inputs, lax.stop_gradient(inputs)))
        return jnp.where(fires, new, old)

    new, offset = changed(old), point.offset
    # Clip an undershoot within `rtol`, as from y - c where y is c only to tolerance.
    new = jnp.where(-new <= ivp.rtol * jnp.abs(old), without_undershoot(ivp, new), new)
    scaled = (
        tiny & (new > 0) & (new < limits.underflow_bound * math.exp(limits.gap / 2))
    )
    factor = jnp.where(scaled, new, limits.underflow_bound)
    if offset is not None:
        # The part of the reset that is added to y is an offset, not part of the factor.
        added = changed(jnp.where(tiny, 0, y))
        added = jnp.where(scaled & (added == 0), added, 0)
        factor -= added
        offset = added + offset * (factor / limits.underflow_bound)
    point = point._replace(
        exponent=point.exponent + jnp.log(factor / limits.underflow_bound)
    )
    return point_after(ivp.model, point, new, scaled, fires, offset)
