"""Reading the margins of the switches, at a position or anywhere along a step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._coordinates.point import is_wrongly_negative
from ..._model.mode_changes import Place, approach_speeds
from ..._model.sliding import Hybrid
from ..._step.dense_output import DenseOutput
from ..._xla.lanes import Lanes, Vector, anywhere, choose, largest
from ..ivp import IVP, Position

SwitchValues = Float[Array, "*samples switches lanes"]
Chosen = Bool[Array, "*samples switches lanes"]


class SwitchSample(NamedTuple):
    switch_value: SwitchValues
    differs: Chosen
    """The mode that it is held in is not its natural one."""
    force: SwitchValues
    """For one that slides, the sum of the two pressures."""


class Path(NamedTuple):
    """A step as the switches see it."""

    ivp: IVP
    start: Position
    t1: Lanes
    dense: DenseOutput

    def place(self, t: Lanes) -> Place:
        model, dense = self.ivp.model, self.dense
        tau = (t - self.start.t) / (self.t1 - self.start.t)
        free = [x for x in (model.signed, model.guards) if x is not None]
        free = functools.reduce(jnp.logical_or, free) if free else None
        y = dense.for_switches(tau, free)
        return Place(self.ivp.schedule.user_time(t, self.start.passed), y)

    def read(self, t: Lanes, sliding: bool = True) -> SwitchSample:
        return reading(self.ivp, self.start, self.place(t), sliding)


def reading(ivp: IVP, position: Position, at: Place, sliding: bool) -> SwitchSample:
    """In the modes of `position`. Without `sliding`, right only where none slides."""
    model, modes = ivp.model, position.modes
    assert modes is not None
    reading = model.each_member(Hybrid.read_switches, modes.held, *at)
    switch_value = jnp.broadcast_to(reading.switch_value, modes.held.shape)
    differs, zero = reading.natural != modes.held, jnp.zeros_like(switch_value)
    if modes.surface is None or not sliding:
        return SwitchSample(switch_value, differs, zero)

    def pressed() -> Array:
        safe = at._replace(y=not_negative(ivp, at.y))
        return model.each_member(approach_speeds, modes, safe, ivp.schedule.direction)

    slides = modes.surface > 0
    near, far = lax.cond(anywhere(slides), pressed, lambda: jnp.stack([zero, zero]))
    least = jnp.where(near < far, near, far)
    switch_value, differs = choose(slides, (least, least < 0), (switch_value, differs))
    return SwitchSample(switch_value, differs, jnp.abs(near) + jnp.abs(far))


def not_negative(ivp: IVP, y: Vector) -> Vector:
    """It keeps its derivative."""
    below = is_wrongly_negative(y, ivp.model.signed)
    return y - lax.stop_gradient(jnp.where(below, y, 0))


def is_undefined(ivp: IVP, position: Position) -> Array:
    """Is the condition of an event NaN there?"""
    t = ivp.schedule.user_time(position.t, position.passed)
    at = lax.stop_gradient(Place(t, position.point.for_switches))
    switch_value = reading(lax.stop_gradient(ivp), position, at, False).switch_value
    return largest(jnp.isnan(switch_value[-len(ivp.model.event_actions) :]))
