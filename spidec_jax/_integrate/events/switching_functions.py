"""Evaluating the switching functions, at a position or on a step's dense output."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._coordinates.point import is_wrongly_negative
from ..._coordinates.quotients import quotient
from ..._model.mode_changes import Place, approach_speeds
from ..._model.sliding import HybridSystem
from ..._step.dense_output import DenseOutput
from ..._xla.lanes import Lanes, Vector, anywhere, choose, largest
from ..ivp import IVP, Position

SwitchValues = Float[Array, "*samples switches lanes"]
SwitchMask = Bool[Array, "*samples switches lanes"]


class SwitchSample(NamedTuple):
    """The switching functions at one time, or at several along a leading axis."""

    switch_value: SwitchValues
    differs: SwitchMask
    """Whether the held mode differs from the one that f as written would take."""
    speed_scale: SwitchValues
    """For a sliding switch, the sum of the magnitudes of both sides' approach speeds.
    It sets the scale of their rounding error."""


class Path(NamedTuple):
    """An attempted step with its dense output, on which events are located."""

    ivp: IVP
    start: Position
    t1: Lanes
    dense: DenseOutput

    def fraction(self, t: Lanes) -> Lanes:
        """The share of the step that lies before `t`. The step may be tiny."""
        return quotient(t - self.start.t, self.t1 - self.start.t)

    def place(self, t: Lanes) -> Place:
        """The user's time and the interpolated state at `t` on the solver's clock."""
        model, dense = self.ivp.model, self.dense
        may_be_negative = [x for x in (model.signed, model.guards) if x is not None]
        may_be_negative = (
            functools.reduce(jnp.logical_or, may_be_negative)
            if may_be_negative
            else None
        )
        y = dense.for_switches(self.fraction(t), may_be_negative)
        return Place(self.ivp.schedule.user_time(t, self.start.passed), y)

    def read(self, t: Lanes, sliding: bool = True) -> SwitchSample:
        return evaluate_switches(self.ivp, self.start, self.place(t), sliding)


def evaluate_switches(
    ivp: IVP, position: Position, at: Place, sliding: bool
) -> SwitchSample:
    """Evaluate the switching functions at `at`, in the modes of `position`.

    For a sliding switch, the value is the smaller of the two sides' approach speeds,
    whose root ends the sliding. Without `sliding`, that case is left out.
    """
    model, modes = ivp.model, position.modes
    assert modes is not None
    reading = model.each_member(HybridSystem.read_switches, modes.held, *at)
    switch_value = jnp.broadcast_to(reading.switch_value, modes.held.shape)
    differs, zero = reading.natural != modes.held, jnp.zeros_like(switch_value)
    if modes.surface is None or not sliding:
        return SwitchSample(switch_value, differs, zero)

    def speeds() -> Array:
        safe = at._replace(y=without_undershoot(ivp, at.y))
        return model.each_member(approach_speeds, modes, safe, ivp.schedule.direction)

    slides = modes.surface > 0
    near, far = lax.cond(anywhere(slides), speeds, lambda: jnp.stack([zero, zero]))
    slower = jnp.where(near < far, near, far)
    switch_value, differs = choose(
        slides, (slower, slower < 0), (switch_value, differs)
    )
    return SwitchSample(switch_value, differs, jnp.abs(near) + jnp.abs(far))


def without_undershoot(ivp: IVP, y: Vector) -> Vector:
    """`y` with any undershoot below zero removed, and its derivative unchanged."""
    below = is_wrongly_negative(y, ivp.model.signed)
    return y - lax.stop_gradient(jnp.where(below, y, 0))


def is_undefined(ivp: IVP, position: Position) -> Array:
    """Is the condition of any event NaN at `position`?"""
    t = ivp.schedule.user_time(position.t, position.passed)
    at = lax.stop_gradient(Place(t, position.point.for_switches))
    switch_value = evaluate_switches(
        lax.stop_gradient(ivp), position, at, False
    ).switch_value
    return largest(jnp.isnan(switch_value[-len(ivp.model.event_actions) :]))
