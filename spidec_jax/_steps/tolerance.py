"""The error that a step may make in each component."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.lanes import Lanes, Vector
from .._charts.point import Point
from .._model.precision import limits_of

MAX_LOG_ERROR = 0.01
"""Even far below atol, log y stays this accurate: the component may come back."""
_SURGE = 2.5
"""h f / y at the end of a step from zero is p for t**p; so this picks out p > 2."""
_MAX_JITTER = 1e-3
"""The most that the rounding of time may excuse, relative to y or to its change."""


class Tolerance(NamedTuple):
    rtol: Lanes
    atol: Vector
    max_log_error: Lanes
    lookahead: Lanes
    """Steps of this size that will pass before the state is next looked at."""
    scale: Lanes
    """The most that looking ahead may expect of a component."""
    jitter: Lanes | None = None
    """The share of the step that rounding makes uncertain in the time that f sees."""

    @property
    def coarse(self) -> Array:
        """The step is about as short as time can resolve."""
        return jnp.isinf(self.max_log_error)

    def allowed(
        self, start: Point, increment: Vector, end: Vector, rate: Vector
    ) -> Vector:
        """The error a step may make, in the chart, given where it ends."""
        limits = limits_of(increment)
        y = start.shallow
        size = jnp.abs(y + increment)
        # Leaving zero as a high power of t, a component has the same relative error
        # however small the step. Measure it against what it is about to hold.
        surging = jnp.abs(rate) > _SURGE * size
        # Capped, or an iteration that diverges would raise its own tolerance.
        expected = jnp.minimum(jnp.abs(rate) * self.lookahead, self.scale)
        size = jnp.maximum(size, jnp.where(surging, expected, 0))
        capped = ~start.absolute & (self.max_log_error * size < self.atol)
        atol = jnp.where(capped, self.max_log_error * size, self.atol)
        linear = self.rtol * size + atol + limits.floor
        reach = jnp.maximum(y, end) + limits.deep
        log = self.rtol + jnp.minimum(self.atol / reach, self.max_log_error)
        log += limits.rounding * (jnp.abs(start.exponent) + jnp.abs(increment))
        allowed = jnp.where(start.linear, linear, log)
        if self.jitter is None:
            return allowed
        # Capped, or the last steps before a pole could be any amount wrong. The cap
        # may not shrink with the step, because a stiff component's noise does not.
        cap = _MAX_JITTER * jnp.maximum(jnp.abs(rate), jnp.where(start.linear, size, 1))
        return allowed + jnp.minimum(self.jitter * jnp.abs(rate), cap)
