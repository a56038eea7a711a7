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

_COARSE_MULTIPLE = 2
"""A step of at most this many times `resolution(t)` is at the resolution of t."""
_NEAR_STALL_MULTIPLE = 1e3
"""Below this many times `resolution(t)`, the rounding of t begins to affect a step."""


class Crossing(NamedTuple):
    """The root of a switching function at which a step was cut, if `lead` marks one.

    No field is differentiated.
    """

    t1: Lanes
    """Where the step would have ended."""
    t: Lanes
    """The time of the root."""
    lead: Bool[Array, "switches lanes"]
    """One-hot mask of the switch whose root comes first; all False without a root."""
    flipped: Bool[Array, "switches lanes"]
    """The switches on the surface that was reached."""
    is_differentiable: Bool[Array, " lanes"]
    """Whether `t` is to be differentiated as a root, by the implicit function
    theorem."""
    projection: Vector
    """If sliding begins, the change of y that raises the switching function of `lead`
    by one; otherwise zero."""
    modes: Modes
    """The modes after the root."""

    @staticmethod
    def none(start: Position) -> "Crossing":
        """The record of a step that met no switch."""
        assert start.modes is not None
        zero, none = jnp.zeros_like(start.t), jnp.zeros(start.modes.held.shape, bool)
        projection = jnp.zeros_like(start.point.scale)
        return Crossing(
            t1=zero,
            t=zero,
            lead=none,
            flipped=none,
            is_differentiable=none[0],
            projection=projection,
            modes=start.modes,
        )


class EventLog(NamedTuple):
    """The last accepted step's crossing, and the counts of flips and events so far."""

    crossing: Crossing
    flips: Int[Array, " lanes"]
    time_flips: Int[Array, " lanes"]
    """The number of flips of switches that read only t."""
    last_flip: Lanes
    instant_flips: Int[Array, " lanes"]
    """Consecutive flips with hardly any time between them, to detect chattering."""
    firings: Int[Array, " lanes"]
    ended_by: Int[Array, " lanes"]

    @staticmethod
    def at_start(start: Position) -> "EventLog":
        zero = jnp.zeros_like(start.passed)
        return EventLog(
            crossing=Crossing.none(start),
            flips=zero,
            time_flips=zero,
            last_flip=jnp.zeros_like(start.t),
            instant_flips=zero,
            firings=zero,
            ended_by=zero - 1,
        )


class Trajectory(NamedTuple):
    """The current position, and what the last accepted step left for the next."""

    position: Position
    predictor: Predictor
    event_log: EventLog | None = None

    def is_unfinished(self, end: Lanes) -> Array:
        """Has the solve neither reached `end` nor been ended by an event?"""
        short = self.position.t < end
        return (
            short if self.event_log is None else short & (self.event_log.ended_by < 0)
        )


class State(NamedTuple):
    """The state of the adaptive loop between two attempts."""

    trajectory: Trajectory
    history: History
    h: Lanes
    """The size to try next."""
    last_ratio: Lanes
    """The ratio of error to tolerance in the last accepted step."""
    worst_ratio: Lanes
    """The largest such ratio in any accepted step."""
    statuses: Statuses
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    stiff_steps: Int[Array, " lanes"]
    """By how many the recent stability-limited attempts outnumber the others."""
    running: Bool[Array, " lanes"]
    tangents: TangentHistory | None
    target_h: Lanes | None
    """The size that event location requests for the next attempt, or zero. None if the
    model has no switches."""

    @property
    def t(self) -> Lanes:
        return self.trajectory.position.t

    def after_method_switch(self, switching: Array) -> "State":
        """Restart the `switching` lanes in which the explicit scheme gave up."""
        status = largest(self.statuses)
        position, predictor, event_log = self.trajectory
        restarts = switching & (status > 0) & (status < Status.UNDEFINED)
        return self._replace(
            trajectory=Trajectory(position, predictor.reset_if(restarts), event_log),
            statuses=jnp.where(restarts, 0, self.statuses),
            running=self.running | restarts,
        )


def is_at_time_resolution(t: Lanes, h: Lanes) -> Array:
    """Is the step size `h` at the resolution of `t`?"""
    return h <= _COARSE_MULTIPLE * resolution(t)


def is_near_stall(t: Lanes, h: Lanes) -> Array:
    """Is the step size `h` so small that the rounding of `t` affects the step?"""
    return h < _NEAR_STALL_MULTIPLE * resolution(t)


def resolution(t: Lanes) -> Lanes:
    """The shortest step from `t`: a few ulps, and large enough to divide by at t =
    0."""
    return 4 * limits_of(t).eps * t + np.finfo(t.dtype).tiny ** 0.75
