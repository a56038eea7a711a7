"""Which scheme an adaptive solve runs, and the state that it starts from."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax

from .._step.history import History
from .._step.predictor import Predictor
from .._step.scheme import Scheme
from .._xla.lanes import count_lanes, largest
from .ivp import IVP, initial_position
from .state import EventLog, State, Trajectory
from .step_size import first_size
from .tangent_error import TangentHistory


@dataclass(frozen=True)
class Controller:
    """The static configuration of an adaptive solve."""

    scheme: Scheme
    stiff_scheme: Scheme | None = None
    """The implicit scheme that takes over the lanes that turn stiff."""
    with_tangents: bool = False
    """Whether the solve is differentiated in forward mode, in which case error control
    also covers the tangents."""

    @property
    def last(self) -> "Controller":
        """The controller after a method switch; an equal one if none is possible."""
        return replace(self, scheme=self.stiff_scheme or self.scheme, stiff_scheme=None)

    def start(self, ivp: IVP) -> State:
        position, statuses = initial_position(ivp, count_lanes(ivp), self.with_tangents)
        y = lax.stop_gradient(position.point.scale)
        event_log = position.modes and EventLog.at_start(position)
        zero, count = jnp.zeros_like(y[0]), jnp.zeros(y.shape[1:], jnp.int32)
        return State(
            trajectory=Trajectory(position, Predictor.cold(y), event_log),
            history=History.at_start(y),
            h=zero + lax.stop_gradient(first_size(ivp)),
            last_ratio=zero,
            worst_ratio=zero,
            statuses=statuses,
            attempts=count,
            accepted=count,
            stiff_steps=count,
            running=(largest(statuses) == 0) & (ivp.schedule.end > 0),
            tangents=TangentHistory.at_start(y) if self.with_tangents else None,
            target_h=None if event_log is None else zero,
        )
