"""Which scheme an adaptive solve runs, what for, and the state that it starts from."""

import enum
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax

from .._backend.lanes import Vector, count_lanes, largest
from .._model.status import Status, Trouble
from .._steps.history import History
from .._steps.predictor import Predictor
from .._steps.scheme import Scheme
from .ivp import IVP, begin
from .state import Cut, State, Trajectory
from .step_size import first_size


class Purpose(enum.Enum):
    """What a solve is run for. All but the first take steps that suit derivatives."""

    VALUES = enum.auto()
    TANGENTS = enum.auto()
    """Its steps are differentiated, in either mode."""
    TRAIL = enum.auto()
    """The derivatives are those of a `Trail`, so the steps carry none themselves."""
    TRAIL_LATER = enum.auto()
    """The same steps, but none is kept."""


@dataclass(frozen=True)
class Controller:
    scheme: Scheme
    purpose: Purpose = Purpose.VALUES
    successor: Scheme | None = None
    """The implicit scheme that takes over the lanes that turn stiff."""

    @property
    def last(self) -> "Controller":
        """The one that ends the solve, and that can take any of its steps back."""
        return replace(self, scheme=self.successor or self.scheme, successor=None)

    @property
    def carries_derivatives(self) -> bool:
        return self.purpose is Purpose.TANGENTS

    @property
    def keeps_trail(self) -> bool:
        return self.purpose is Purpose.TRAIL

    def start(self, ivp: IVP) -> State:
        trajectory, trouble = first_trajectory(ivp)
        y, zero = trajectory.position.point.scale, trajectory.predictor.h
        count = jnp.zeros(zero.shape, jnp.int32)
        return State(
            trajectory=trajectory,
            history=History.at_start(y, self._blank_matrix(ivp, y)),
            h=zero + lax.stop_gradient(first_size(ivp)),
            last_ratio=zero,
            worst_ratio=zero,
            trouble=trouble,
            attempts=count,
            accepted=count,
            stiff_steps=count,
            running=(largest(trouble) == 0) & (ivp.schedule.end > 0),
            fastest_mode=None if self.purpose is Purpose.VALUES else jnp.zeros_like(y),
            aim=None if trajectory.cut is None else zero,
        )

    def taking_over(self, ivp: IVP, state: State) -> State:
        """`state`, running again in the lanes where an explicit scheme gave up."""
        status, (position, predictor, cut) = largest(state.trouble), state.trajectory
        again = (status > 0) & (status < Status.UNDEFINED)
        matrix = self._blank_matrix(ivp, state.history.peak)
        return state._replace(
            trajectory=Trajectory(position, predictor.ended_if(again), cut),
            history=state.history._replace(matrix=matrix),
            trouble=jnp.where(again, 0, state.trouble),
            running=again,
        )

    def _blank_matrix(self, ivp: IVP, y: Vector) -> object:
        # Derivatives are solved for with it, and need one that is up to date.
        if self.carries_derivatives:
            return None
        return self.scheme.blank_matrix(ivp.model, y)


def first_trajectory(ivp: IVP) -> tuple[Trajectory, Trouble]:
    position, trouble = begin(ivp, count_lanes(ivp))
    cut = position.modes and Cut.at_start(position)
    return Trajectory(position, Predictor.cold(position.point.scale), cut), trouble
