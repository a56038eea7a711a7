"""What follows when the state or a mode jumps: other switches flip, and events fire."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._coordinates.point import Point, check_start, point_after
from ..._jaxpr.traced import Traced
from ..._model.mode_changes import Place, modes_after_jump, rebound
from ..._model.precision import limits_of
from ..._model.sliding import Hybrid
from ..._model.status import Status, Statuses, flag
from ..._xla.lanes import Lanes, Vector, anywhere, choose, first_index, spread, total
from ..ivp import IVP, Position
from .switching_functions import Chosen, not_negative


class Firing(NamedTuple):
    events: Int[Array, " lanes"]
    """How many fired."""
    ended_by: Int[Array, " lanes"]
    """The first event that ends the solve, or -1."""
    statuses: Statuses


def react(
    ivp: IVP,
    start: Position,
    landed: Position,
    dosed: Position,
    flipped: Chosen,
    jumped: Array,
) -> tuple[Position, Firing]:
    """After a step from `start`, which has `flipped` some switches."""
    zero = jnp.zeros_like(start.passed)
    quiet = Firing(zero, zero - 1, jnp.zeros(start.point.scale.shape, jnp.int32))
    if ivp.schedule.stops is None and not ivp.model.event_actions:
        return dosed, quiet

    def reacted() -> tuple[Position, Firing]:
        position = dosed
        if ivp.schedule.stops is not None:
            position = _update_modes(ivp, landed, dosed)
        if not ivp.model.event_actions:
            return position, quiet
        return _fire(
            ivp.during(position.passed, position.modes), start, position, flipped
        )

    unchanged = dosed, quiet
    return lax.cond(
        anywhere(jumped),
        lambda: choose(jumped, reacted(), unchanged),
        lambda: unchanged,
    )


def _place(ivp: IVP, position: Position) -> Place:
    t = ivp.schedule.user_time(position.t, position.passed)
    return Place(t, position.point.for_switches)


def _update_modes(ivp: IVP, before: Position, after: Position) -> Position:
    fixed, places = lax.stop_gradient((ivp, (_place(ivp, before), _place(ivp, after))))
    modes = spread(
        fixed.model.each_member(modes_after_jump, after.modes, *places), len(after.t)
    )
    point = after.point
    if modes.surface is not None and point.offset is not None:
        # A jump of nothing leaves it sliding, but has a derivative off the surface.
        back = ivp.model.each_member(Hybrid.onto_surfaces, modes, *_place(ivp, after))
        point = point.with_offset(point.offset + back)
    return after._replace(point=point, modes=modes)


def _fire(
    ivp: IVP, start: Position, first: Position, flipped: Chosen
) -> tuple[Position, Firing]:
    """In the order listed; then those that the changes set off. Each fires once."""
    event_actions = ivp.model.event_actions
    directions = np.array([x.direction for x in event_actions], np.int32)[:, None]

    def signs(position: Position) -> Array:
        assert position.modes is not None
        return position.modes.held[-len(event_actions) :]

    def apply(
        old: Position, due: Chosen, statuses: Statuses
    ) -> tuple[Position, Statuses]:
        point, t = old.point, _place(ivp, old).t
        for action, fires in zip(event_actions, due, strict=True):
            if action.then is not None:
                point = _changed(ivp, action.then, t, point, fires)
                bad = fires & (check_start(ivp.model, point.scale) > 0)
                statuses = jnp.maximum(statuses, flag((bad, Status.BAD_RESET)))
        return _update_modes(ivp, old, old._replace(point=point)), statuses

    def one_round(carry: tuple, _: None) -> tuple[tuple, None]:
        position, statuses, seen, fired = carry
        now = signs(position)
        due = (seen != 0) & (now != seen) & (directions * seen <= 0) & ~fired
        changed = lax.cond(
            anywhere(due),
            lambda: apply(position, due, statuses),
            lambda: (position, statuses),
        )
        return (*changed, now, fired | due), None

    none = jnp.zeros(first.point.scale.shape, jnp.int32)
    carry = first, none, signs(start), jnp.zeros(signs(start).shape, bool)
    (last, statuses, _, fired), _ = lax.scan(
        one_round, carry, length=len(event_actions)
    )

    ends = np.array([x.then is None for x in event_actions])[:, None]
    if not ends.all():
        stayed = fired & (signs(last) == signs(first))
        stayed = jnp.concatenate([jnp.zeros_like(flipped[len(fired) :]), stayed])
        fixed, *inputs = lax.stop_gradient(
            (
                ivp,
                last.modes,
                stayed & flipped,
                _place(ivp, first),
                last.point.for_switches,
            )
        )
        modes = fixed.model.each_member(rebound, *inputs, fixed.schedule.direction)
        last = last._replace(modes=spread(modes, len(last.t)))
    ender = first_index(fired & ends)
    ended_by = jnp.where(ender < len(fired), ender, -1)
    return last, Firing(total(fired.astype(jnp.int32)), ended_by, statuses)


def _changed(ivp: IVP, then: Traced, t: Lanes, point: Point, fires: Array) -> Point:
    """What is below the float range is shown at its edge, to see if it is scaled."""
    assert ivp.rtol is not None
    limits, y = limits_of(t), point.y
    tiny = point.is_rescaled & (y < limits.underflow_bound)
    old = jnp.where(tiny, limits.underflow_bound, y)

    def changed(old: Vector) -> Vector:
        # In the other lanes it takes no part in a gradient, whatever its slopes.
        (new,) = then(*choose(fires, (t, old), lax.stop_gradient((t, old))))
        return jnp.where(fires, new, old)

    new, offset = changed(old), point.offset
    # As y - c, where y is c only to the tolerance.
    new = jnp.where(-new <= ivp.rtol * jnp.abs(old), not_negative(ivp, new), new)
    scaled = (
        tiny & (new > 0) & (new < limits.underflow_bound * math.exp(limits.gap / 2))
    )
    factor = jnp.where(scaled, new, limits.underflow_bound)
    if offset is not None:
        # What the event would add to nothing is no factor.
        added = changed(jnp.where(tiny, 0, y))
        added = jnp.where(scaled & (added == 0), added, 0)
        factor -= added
        offset = added + offset * (factor / limits.underflow_bound)
    point = point._replace(
        exponent=point.exponent + jnp.log(factor / limits.underflow_bound)
    )
    return point_after(ivp.model, point, new, scaled, fires, offset)
