"""What the adaptive loop carries from one attempt to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._model.precision import limits_of
from .._model.sliding import Modes
from .._model.status import Status, Statuses
from .._step.history import History
from .._step.predictor import Predictor
from .._xla.lanes import Lanes, Vector, largest
from .ivp import Position
from .tangent_error import TangentHistory

_COARSE = 2
"""Within this many of the shortest steps, time cannot follow a component."""
_NEAR_STALL = 1e3
"""Within this many of the shortest steps, the rounding of time begins to tell."""


class Crossing(NamedTuple):
    """How a step met a switch, if `lead` names one. None of it is differentiable."""

    t1: Lanes
    """Where the step would have ended."""
    t: Lanes
    lead: Bool[Array, "switches lanes"]
    flipped: Bool[Array, "switches lanes"]
    moves: Bool[Array, " lanes"]
    """The time has the derivative of a root."""
    onto: Vector
    modes: Modes
    """These two are as in `ModeChange`."""

    @staticmethod
    def blank(start: Position) -> "Crossing":
        assert start.modes is not None
        zero, none = jnp.zeros_like(start.t), jnp.zeros(start.modes.held.shape, bool)
        onto = jnp.zeros_like(start.point.scale)
        return Crossing(zero, zero, none, none, none[0], onto, start.modes)


class EventLog(NamedTuple):
    """What the switches did to the last step, and their tally."""

    crossing: Crossing
    flips: Int[Array, " lanes"]
    timed: Int[Array, " lanes"]
    """Those among the flips whose switch reads only t."""
    last_flip: Lanes
    instant_flips: Int[Array, " lanes"]
    """Flips in a row between which hardly any time has passed."""
    firings: Int[Array, " lanes"]
    ended_by: Int[Array, " lanes"]

    @staticmethod
    def at_start(start: Position) -> "EventLog":
        zero = jnp.zeros_like(start.passed)
        return EventLog(
            crossing=Crossing.blank(start),
            flips=zero,
            timed=zero,
            last_flip=jnp.zeros_like(start.t),
            instant_flips=zero,
            firings=zero,
            ended_by=zero - 1,
        )


class Trajectory(NamedTuple):
    """Where the solve is, and how it came there."""

    position: Position
    predictor: Predictor
    event_log: EventLog | None = None

    def falls_short(self, end: Lanes) -> Array:
        """Is there still a way to go?"""
        short = self.position.t < end
        return (
            short if self.event_log is None else short & (self.event_log.ended_by < 0)
        )


class State(NamedTuple):
    trajectory: Trajectory
    history: History
    h: Lanes
    """The size to try next."""
    last_ratio: Lanes
    worst_ratio: Lanes
    """Of an accepted step's error to its tolerance."""
    statuses: Statuses
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    stiff_steps: Int[Array, " lanes"]
    """How far the recent attempts that stability limited outnumber the others."""
    running: Bool[Array, " lanes"]
    tangents: TangentHistory | None
    aim: Lanes | None
    """As in `EventSearch`, if there are switches."""

    @property
    def t(self) -> Lanes:
        return self.trajectory.position.t

    def after_method_switch(self, due: Array) -> "State":
        """Running again, in the lanes `due` where an explicit scheme gave up."""
        status, (position, predictor, event_log) = (
            largest(self.statuses),
            self.trajectory,
        )
        again = due & (status > 0) & (status < Status.UNDEFINED)
        return self._replace(
            trajectory=Trajectory(position, predictor.ended_if(again), event_log),
            statuses=jnp.where(again, 0, self.statuses),
            running=self.running | again,
        )


def is_coarse(t: Lanes, h: Lanes) -> Array:
    return h <= _COARSE * resolution(t)


def is_near_stall(t: Lanes, h: Lanes) -> Array:
    return h < _NEAR_STALL * resolution(t)


def resolution(t: Lanes) -> Lanes:
    """The shortest step from `t`: a few roundings, and normal when divided by."""
    return 4 * limits_of(t).eps * t + np.finfo(t.dtype).tiny ** 0.75
