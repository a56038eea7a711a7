"""What the saved points of one stretch of the solve show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._step.tolerance import SIGNED_FLOOR
from .probes import last_time
from .problem import Flags, State

_SAMPLES = 64
"""Half of them find the range of an oscillation to about a twentieth."""
_QUARTER = _SAMPLES // 4
SHARES = (
    np.arange(_SAMPLES) + 1 - np.arange(_SAMPLES)[::-1] ** 2 * 0.618034 % 1
) / _SAMPLES
"""Of the stretch, at which to save. They are uneven, so that no period hides."""
_TURNS = 3.0
"""A component that travels this many times its range goes to and fro."""
_DAMPED = 0.85
"""A swing that shrinks to this share within a stretch is dying away."""
_GROWING, _CREEPING = 1.2, 1.001
"""Factors over a stretch that show growth: at any time, and at the last of all. Even
the logarithm of t grows by more than the second."""


def measure(y: State, peak: State, signed: Flags) -> State:
    """What a change in y is relative to."""
    floor = jnp.where(peak > 0, SIGNED_FLOOR * peak, 1)
    return jnp.abs(y) + jnp.where(signed, floor, 0)


class Course(NamedTuple):
    ts: Float[Array, " samples"]
    ys: Float[Array, "samples size"]
    log_ys: Float[Array, "samples size"]
    peak: State
    """Since the start of the search."""
    signed: Flags

    @property
    def t(self) -> Array:
        return self.ts[-1]

    @property
    def y(self) -> State:
        return self.ys[-1]

    @property
    def lately(self) -> tuple[Array, State]:
        """The length of the last quarter, and the change over it."""
        return self.t - self.ts[-_QUARTER], self.y - self.ys[-_QUARTER]

    @property
    def fall(self) -> State:
        """In e-folds over the last quarter; NaN for what stays empty."""
        return self.log_ys[-_QUARTER] - self.log_ys[-1]

    def oscillation(self, least: Array) -> tuple[State, Array]:
        """The swings above `least` of what goes to and fro, and whether they last."""
        whole, path = self._swing(self.ys), self._path()
        swinging = (whole > least) & (path > _TURNS * whole)
        early, late = (
            jnp.where(swinging, self._swing(x), 0).sum() for x in jnp.split(self.ys, 2)
        )
        # What drifts one way may yet take the model out of its cycle.
        drifting = (whole > least) & ~swinging & (self.y > least * self.peak)
        return jnp.where(swinging, whole, 0), (late > _DAMPED * early) & ~drifting.any()

    def growth(self) -> State:
        """The factor by which a component has risen to a new peak; or zero."""
        first, last = jnp.abs(self.ys[0]), jnp.abs(self.y)
        least = jnp.where(self.t >= last_time(self.t), _CREEPING, _GROWING)
        rising = (last >= self.peak) & (last > least * first)
        return jnp.where(rising, last / first, 0)

    def _relative(self, change: State) -> State:
        size = measure(jnp.abs(self.ys).max(axis=0), self.peak, self.signed)
        return change / jnp.where(size > 0, size, 1)

    def _swing(self, ys: Array) -> State:
        return self._relative(jnp.ptp(ys, axis=0))

    def _path(self) -> State:
        return self._relative(jnp.abs(jnp.diff(self.ys, axis=0)).sum(axis=0))
