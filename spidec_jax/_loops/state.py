"""What the adaptive loop carries from one attempt to the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from .._backend.lanes import Lanes, Vector
from .._charts.history import History
from .._model.precision import limits_of
from .._model.status import Trouble
from .._steps.rates import Rates
from .._steps.reuse import Kept
from .ivp import Position

_NEAR_STALL = 1e3
"""Within this many of the shortest steps, the rounding of time begins to tell."""


class Trajectory(NamedTuple):
    """The differentiable part of the state."""

    position: Position
    rates: Rates
    last_h: Lanes
    """Zero at the start and after a stop, where `rates` predict nothing."""


class State(NamedTuple):
    trajectory: Trajectory
    h: Lanes
    longest: Lanes
    """The largest step so far, as the model's time scale."""
    birth: Lanes
    """When a component last began to fill."""
    history: History
    last_error: Vector
    """As in `Predictor`."""
    last_growth: Vector
    """f / y at the start of the last step."""
    last_ratio: Lanes
    worst_ratio: Lanes
    trouble: Trouble
    attempts: Int[Array, " lanes"]
    accepted: Int[Array, " lanes"]
    stability_limited: Int[Array, " lanes"]
    """Attempts that were limited although the state hardly moved: stiffness."""
    running: Bool[Array, " lanes"]
    fastest_mode: Vector | None
    """This and the next are only for derivatives."""
    zero_constant: Bool[Array, " lanes"] | None
    """See `Model.has_zero_constant`. Carried, so that no step looks for it anew."""
    fastest_decay: Lanes
    """The rate at which the sweeps' last change decayed: at the limit, the fastest."""
    plain: Bool[Array, " lanes"]
    """The next attempt is a plain one."""
    matrix: Kept | None
    """Newton's, if steps hand it on."""
    held_back: Int[Array, " lanes"] | None
    """The case for the implicit solver so far, if there is one to hand over to."""

    @property
    def t(self) -> Lanes:
        return self.trajectory.position.t


def is_near_stall(t: Lanes, h: Lanes) -> Array:
    return h < _NEAR_STALL * resolution(t)


def resolution(t: Lanes) -> Lanes:
    """The shortest step from `t`: a few roundings, and normal when divided by."""
    return 4 * limits_of(t).eps * t + np.finfo(t.dtype).tiny ** 0.75
