"""The error scale: the local error that a step may make in each component.

It is rtol * y + atol + rounding error, divided by y for a component in log y. atol is
capped at a share of y. A component that is leaving zero is measured against its size at
the next save time. Signed components, steep rises and steps at the resolution of t get
floors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._coordinates.choice import has_left_zero
from .._model.precision import limits_of
from .._xla.exp import rough_log
from .._xla.lanes import Lanes, Mask, Vector
from .equations import Equations

MAX_LOG_ERROR = 0.01
"""The largest relative error that atol may permit: a component may grow back."""
SIGNED_FLOOR = 1e-3
"""A signed component crosses zero, so it counts as at least this share of its peak."""
_MAX_ROUNDINGS = 100
"""Caps the allowance for rounding error, in units of eps times the largest value so
far. Without a cap, the last steps before a pole could be arbitrarily wrong."""
_MAX_TIME_NOISE = 1e-3
"""If f reads t, the rounding of t raises that cap by this share of y."""
_MIN_POWER_LAW = 0.5
"""The f / y of a power of t falls as 1 / age. A rise with this share of that fall is
taken for a power, and not for self-driven growth, which dilutes no error."""
_MAX_EXTRAPOLATED = 1e-9
"""A rise is extrapolated as a power of t up to this share of `unit`, and linearly above
it."""
_STEEP_POWER = 10.0
"""A rise steeper than this power of t is the tail of a pulse, or a very high power."""
_MIN_STEEP_FALL = 0.005
"""A steep rise is exponential if f / y changes by under this share of 1 / age."""
_STEEP_FLOOR = 1e-30
"""A component in a steep rise counts as at least this share of `unit`."""


class Tolerance(NamedTuple):
    """The tolerances of one step, and what `allowed` needs to know of the solve."""

    rtol: Lanes
    atol: Vector
    """The user's atol, plus rtol times a share of the peak if the component is signed
    or the step is at the resolution of t."""
    cap: Lanes
    """The most that atol may allow, as a share of y. Infinite where
    `at_time_resolution`."""
    steps_to_save: Lanes
    """The time from the step's end to the next save or stop, in units of h and capped
    at a share of the span. It is negative if a save time is inside the step."""
    largest_peak: Lanes
    """The largest value so far, of any component."""
    age: Vector | None
    """The time from leaving zero to the step's start; None if nothing can leave it."""
    seed: Lanes | float = jnp.inf
    """The least positive entry of y0. A value that large may be the seed of later
    growth, so it is never treated as negligible."""

    @property
    def at_time_resolution(self) -> Bool[Array, " lanes"]:
        """Whether the step is at the resolution of t, so that none can be shorter."""
        return jnp.isinf(self.cap)

    @property
    def bound(self) -> Lanes:
        """The most that a rise is expected to reach: `largest_peak`, or inf if that is
        tiny."""
        return jnp.where(
            self.largest_peak > limits_of(self.largest_peak).negligible,
            self.largest_peak,
            jnp.inf,
        )

    @property
    def unit(self) -> Lanes:
        """The scale of the state for absolute thresholds: `bound`, but at most 1."""
        return jnp.minimum(self.bound, 1)

    def noise(self, equations: Equations, stiffness: Array) -> Vector:
        """The error in y from rounding in f, which shorter steps would not reduce."""
        noise = jnp.abs(equations.h) * equations.start.noise / (1 + stiffness)
        most = _MAX_ROUNDINGS * limits_of(noise).eps * self.largest_peak
        if equations.model.reads_time:
            most += _MAX_TIME_NOISE * jnp.abs(equations.y)
        return jnp.where(jnp.isfinite(noise), jnp.minimum(noise, most), 0)

    def allowed(
        self,
        equations: Equations,
        increment: Vector,
        end: Vector,
        rate: Vector,
        noise: Vector,
        smoother_in_y: Mask | bool = True,
    ) -> Vector:
        """The error scale: absolute for components in y, and relative in log y.

        `end` and `rate` are y and the rate at the step's end. A component that is not
        `smoother_in_y` has a smooth f / y, so a sudden rise is its own growth, not
        inflow.
        """
        limits, start = limits_of(end), equations.start
        per_y = 1 / jnp.maximum(start.y, end)
        noise = noise + start.underflows.zero_below
        # In log y, the rounding of the increment itself is allowed too.
        in_log = self.rtol + jnp.minimum(self.atol * per_y, self.cap) + noise * per_y
        in_log += limits.rounding * (jnp.abs(equations.drift) + jnp.abs(increment))

        reached = start.y + increment
        # In y, rtol applies to the end value, or to the change if y is depleted.
        depleted = equations.bounded & (reached <= 0)
        size = jnp.abs(jnp.where(depleted, increment, reached))
        capped = ~start.point.leaving_zero & (self.cap * size < self.atol)
        atol = jnp.where(capped, self.cap * size, self.atol)
        rate = jnp.where(depleted, 0, jnp.abs(rate))
        size = self._diluted_size(equations, size, rate, smoother_in_y)
        # At the resolution of t, atol includes a share of the component's peak. This
        # floor serves a component whose peak is still next to zero.
        size = jnp.where(
            self.at_time_resolution, jnp.maximum(size, limits.eps * self.unit), size
        )
        # The processor flushes f to zero below the least normal number.
        flushed = _MAX_ROUNDINGS * limits.tiny * (1 + jnp.abs(equations.h))
        in_y = self.rtol * size + atol + noise + flushed
        return jnp.where(equations.linear, in_y, in_log)

    def _diluted_size(
        self,
        equations: Equations,
        size: Vector,
        rate: Vector,
        smoother_in_y: Mask | bool,
    ) -> Vector:
        """The size that rtol applies to in y: `size`, unless y is leaving zero.

        A component that leaves zero as a power of t has the same relative error at any
        step size, but later inflow dilutes that error. So it is measured against an
        estimate of its value at the next save time.
        """
        if self.age is None:
            return size
        # `rising`: the component is leaving zero, and both y and its rate are growing.
        y, first = jnp.abs(equations.y), jnp.abs(equations.first)
        just_left = has_left_zero(y, size) & (smoother_in_y | (y == 0))
        growth = rate / size
        leaving_zero = equations.start.point.leaving_zero
        rising = (leaving_zero | just_left) & (rate > first) & (size > y)
        # `age` is at the step's end, in units of h. For y = t**p, growth * age is p.
        # `fall`, the relative fall of f / y times age, is 1; for an exponential, 0.
        age = 1 + jnp.where(just_left, 0, self.age) / jnp.abs(equations.h)
        fall = jnp.where(just_left, 1, (1 - growth * y / first) * age)

        # A very steep rise gets an absolute floor. So does one whose first values come
        # out below zero, where `rate` has been set to zero.
        steep = (growth * age > _STEEP_POWER) & (jnp.abs(fall) > _MIN_STEEP_FALL)
        steep = (rising & steep) | (leaving_zero & (rate == 0))
        unit = jnp.minimum(self.unit, self.seed / _MAX_EXTRAPOLATED)
        floor = jnp.where(steep, _STEEP_FLOOR * unit, 0)

        # Extrapolate to a later save time, as a power or linearly. The power is an
        # underestimate: growth <= p, and (1 + x / 16) ** 16 <= exp(x).
        e_folds = growth * rough_log(1 + jnp.maximum(self.steps_to_save, 0)).astype(
            y.dtype
        )
        power = jnp.minimum(size * (1 + e_folds / 16) ** 16, _MAX_EXTRAPOLATED * unit)
        later = jnp.maximum(jnp.minimum(rate * self.steps_to_save, self.bound), power)
        # At a save time inside the step, y may be far below its end value.
        inside = y + (size - y) * (1 + jnp.minimum(self.steps_to_save, 0)) ** 4
        diluted = rising & (fall > _MIN_POWER_LAW)
        at_save = jnp.where(diluted & (later > size), later, jnp.minimum(inside, size))
        return jnp.maximum(at_save, floor)
