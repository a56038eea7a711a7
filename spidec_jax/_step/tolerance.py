"""The error scale: how far a step may err in each component."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._coordinates.choice import has_left_zero
from .._model.precision import limits_of
from .._xla.exp import rough_log
from .._xla.lanes import Lanes, Mask, Vector
from .equations import Equations

MAX_LOG_ERROR = 0.01
"""Even far below atol, y keeps this share: the component may come back."""
SIGNED_FLOOR = 1e-3
"""A signed component passes through zero, so it counts as this share of its peak."""
_MOST_NOISE, _MOST_JITTER = 100, 1e-3
"""Roundings of the largest value so far; and if f reads t, a share of y. Without a
limit, the last steps before a pole could be any amount wrong."""
_POWER = 0.5
"""A power of t has an f / y that falls as 1 / age. That share of the fall tells it from
self-driven growth, which dilutes no error."""
_TRACE = 1e-9
"""Only up to this share of the largest value is such a rise trusted to stay steep."""
_SHEER, _UNSTEADY, _NOTHING = 10.0, 0.005, 1e-30
"""Past the first e-folds in its age, with the second share of that fall, a rise is the
tail of a pulse or a very high power. It counts as the last share, at least."""


class Tolerance(NamedTuple):
    rtol: Lanes
    atol: Vector
    cap: Lanes
    """The most that atol may allow, as a share of y. Infinite if the step is coarse."""
    ahead: Lanes
    """Steps from this one's end to the next save time. Negative if that is in it."""
    most: Lanes
    """The largest value so far, of any component."""
    age: Vector | None
    """As in `History`, at the step's start. None if nothing can rise from zero."""
    seed: Lanes | float = jnp.inf
    """The least positive start. It may be what grows, so it is more than a trace."""

    @property
    def coarse(self) -> Bool[Array, " lanes"]:
        """Time can resolve no shorter step."""
        return jnp.isinf(self.cap)

    @property
    def bound(self) -> Lanes:
        """The most that a rise is expected to reach. An empty state sets no bound."""
        return jnp.where(
            self.most > limits_of(self.most).negligible, self.most, jnp.inf
        )

    @property
    def unit(self) -> Lanes:
        return jnp.minimum(self.bound, 1)

    def noise(self, equations: Equations, stiffness: Array) -> Vector:
        """What rounding in f does to y in the step. No shorter steps would do less."""
        noise = jnp.abs(equations.h) * equations.start.noise / (1 + stiffness)
        most = _MOST_NOISE * limits_of(noise).eps * self.most
        if equations.model.reads_time:
            most += _MOST_JITTER * jnp.abs(equations.y)
        return jnp.where(jnp.isfinite(noise), jnp.minimum(noise, most), 0)

    def allowed(
        self,
        equations: Equations,
        increment: Vector,
        end: Vector,
        rate: Vector,
        noise: Vector,
        fed: Mask | bool = True,
    ) -> Vector:
        """In y or in log y, for a step to `end`, where the rate is `rate`.

        What is not `fed` has a smooth f / y, so a leap of it is its own growth.
        """
        limits, start = limits_of(end), equations.start
        per_y, noise = 1 / jnp.maximum(start.y, end), noise + start.underflows.least
        in_log = self.rtol + jnp.minimum(self.atol * per_y, self.cap) + noise * per_y
        in_log += limits.rounding * (jnp.abs(equations.drift) + jnp.abs(increment))

        reached = start.y + increment
        # What runs out has no end to be relative to.
        empty = equations.bounded & (reached <= 0)
        size = jnp.abs(jnp.where(empty, increment, reached))
        capped = ~start.point.leaving_zero & (self.cap * size < self.atol)
        atol = jnp.where(capped, self.cap * size, self.atol)
        rate = jnp.where(empty, 0, jnp.abs(rate))
        size = self._observed(equations, size, rate, fed)
        # What has held next to nothing has no peak to excuse the shortest step.
        size = jnp.where(self.coarse, jnp.maximum(size, limits.eps * self.unit), size)
        # The processor flushes f to zero below the least normal number.
        flushed = _MOST_NOISE * limits.tiny * (1 + jnp.abs(equations.h))
        in_y = self.rtol * size + atol + noise + flushed
        return jnp.where(equations.linear, in_y, in_log)

    def _observed(
        self, equations: Equations, size: Vector, rate: Vector, fed: Mask | bool
    ) -> Vector:
        """About what a component in y holds at the next save time, if it surges.

        One that leaves zero as a power of t has the same relative error at any step
        size, but what flows in later dilutes that.
        """
        if self.age is None:
            return size
        y, first = jnp.abs(equations.y), jnp.abs(equations.first)
        new, growth = has_left_zero(y, size) & (fed | (y == 0)), rate / size
        rising = (
            (equations.start.point.leaving_zero | new) & (rate > first) & (size > y)
        )
        age = 1 + jnp.where(new, 0, self.age) / jnp.abs(equations.h)
        fall = jnp.where(new, 1, (1 - growth * y / first) * age)
        sheer = (growth * age > _SHEER) & (jnp.abs(fall) > _UNSTEADY)
        # The foot of such a rise may come out below zero, where it has no rate.
        sheer = (rising & sheer) | (equations.start.point.leaving_zero & (rate == 0))
        unit = jnp.minimum(self.unit, self.seed / _TRACE)
        least = jnp.where(sheer, _NOTHING * unit, 0)

        # Less than t**p grows, for which h f / y is p at the most.
        e_folds = growth * rough_log(1 + jnp.maximum(self.ahead, 0)).astype(y.dtype)
        steep = jnp.minimum(size * (1 + e_folds / 16) ** 16, _TRACE * unit)
        later = jnp.maximum(jnp.minimum(rate * self.ahead, self.bound), steep)
        # Early in the step it was smaller by any factor.
        early = y + (size - y) * (1 + jnp.minimum(self.ahead, 0)) ** 4
        surging = rising & (fall > _POWER)
        observed = jnp.where(surging & (later > size), later, jnp.minimum(early, size))
        return jnp.maximum(observed, least)
