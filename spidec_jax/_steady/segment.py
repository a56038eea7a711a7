"""One segment of the trajectory, and the decay, oscillation or growth that it shows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._step.tolerance import SIGNED_FLOOR
from .problem import Flags, State
from .sampling import last_time

_SAMPLES = 64
"""Saves in a segment. Half of them find an oscillation's range to about a twentieth."""
_QUARTER = _SAMPLES // 4
SAVE_FRACTIONS = (
    np.arange(_SAMPLES) + 1 - np.arange(_SAMPLES)[::-1] ** 2 * 0.618034 % 1
) / _SAMPLES
"""Where in a segment to save. The spacing is uneven, so that no period is aliased."""
_MIN_VARIATION = 3.0
"""A component oscillates if its total variation is this many times its range."""
_DAMPED = 0.85
"""An amplitude that falls to this fraction between a segment's halves is decaying."""
_MIN_GROWTH = 1.2
"""A component that rises by this factor over a segment is growing."""
_MIN_FINAL_GROWTH = 1.001
"""The same factor for a segment that reaches `last_time`. Even log t exceeds it."""


def size_of(y: State, peak: State, signed: Flags) -> State:
    """What a change in y is relative to: |y|, plus a floor for signed components."""
    floor = jnp.where(peak > 0, SIGNED_FLOOR * peak, 1)
    return jnp.abs(y) + jnp.where(signed, floor, 0)


class Segment(NamedTuple):
    """The saved points of one solve of a search. `t` and `y` are the last of them."""

    ts: Float[Array, " samples"]
    ys: Float[Array, "samples size"]
    log_ys: Float[Array, "samples size"]
    peak: State
    """The largest |y| since the start of the search."""
    signed: Flags

    @property
    def t(self) -> Array:
        return self.ts[-1]

    @property
    def y(self) -> State:
        return self.ys[-1]

    @property
    def recent_duration(self) -> Array:
        """The length of the segment's last quarter."""
        return self.t - self.ts[-_QUARTER]

    @property
    def recent_change(self) -> State:
        """The change in y over the last quarter."""
        return self.y - self.ys[-_QUARTER]

    @property
    def recent_decay(self) -> State:
        """The fall in log y over the last quarter; NaN where y stays zero."""
        return self.log_ys[-_QUARTER] - self.log_ys[-1]

    def oscillation(self, threshold: Array) -> tuple[State, Array]:
        """The relative range of each oscillating component, and whether they persist.

        The range is given as zero for the other components, and up to `threshold`.
        """
        ranges, variation = self._range(self.ys), self._total_variation()
        oscillates = (ranges > threshold) & (variation > _MIN_VARIATION * ranges)
        early, late = (
            jnp.where(oscillates, self._range(x), 0).sum()
            for x in jnp.split(self.ys, 2)
        )
        # A component that drifts one way may yet take the model out of its cycle.
        drifts = (ranges > threshold) & ~oscillates & (self.y > threshold * self.peak)
        persists = (late > _DAMPED * early) & ~drifts.any()
        return jnp.where(oscillates, ranges, 0), persists

    def growth(self) -> State:
        """The factor by which each component has risen to a new peak; or zero."""
        first, last = jnp.abs(self.ys[0]), jnp.abs(self.y)
        least = jnp.where(self.t >= last_time(self.t), _MIN_FINAL_GROWTH, _MIN_GROWTH)
        rising = (last >= self.peak) & (last > least * first)
        return jnp.where(rising, last / first, 0)

    def _relative(self, change: State) -> State:
        size = size_of(jnp.abs(self.ys).max(axis=0), self.peak, self.signed)
        return change / jnp.where(size > 0, size, 1)

    def _range(self, ys: Array) -> State:
        return self._relative(jnp.ptp(ys, axis=0))

    def _total_variation(self) -> State:
        return self._relative(jnp.abs(jnp.diff(self.ys, axis=0)).sum(axis=0))
