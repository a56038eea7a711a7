"""Event location: sampling the switching functions in a step for their first root.

A sign change between samples brackets a root, which the Illinois method refines. If the
samples suggest a pair of roots between them, a shorter step is requested.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._model.mode_changes import flip_floors
from ..._model.precision import finite_or_zero, limits_of
from ..._model.sliding import HybridSystem
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, choose, first_index, largest, smallest, spread
from .illinois import first_root_in_bracket
from .switching_functions import Path, SwitchMask, SwitchSample, SwitchValues

MAX_ROOT_EXTRAPOLATION = 1.01
"""Roots are accepted up to this multiple of the step, where the error of the dense
output has about doubled. A step can then end just short of a root that it could not
pass, such as y = 0."""
_SAMPLE_FRACTIONS = 0.09371, 0.25913, 0.38537, 0.58793, 0.70271, 0.89117
"""The fractions of a step that are sampled. Uneven, so that no period aliases."""
_END_OFFSET_POWER = 0.4
"""One more sample lies at eps to this power from each end, to give the slope there."""
_DIP_FRACTION = 0.25
"""A minimum that is estimated below this fraction of its sample may hide two roots."""
_SIGNIFICANT_FRACTION = 0.05
"""Changes below this fraction of a switching function's range count as neither an
oscillation nor a rise from zero. Also the error allowed for a parabola's minimum, as a
fraction of the rise to the neighbouring samples."""
_FAR_FROM_ZERO = 10.0
"""Oscillations are ignored at this many times their range away from zero."""
_ERROR_IN_TOLERANCES = 10.0
"""The error assumed in a switching function of y, in multiples of the tolerance."""
_RETRY_FRACTION = 0.4
"""The fraction of a step to retry, if a switching function oscillates within it."""


class SwitchSamples(NamedTuple):
    """The switching functions sampled along a step, and what the samples imply."""

    times: Float[Array, "samples lanes"]
    samples: SwitchSample
    band: SwitchValues
    """A bound on the rounding error of each switching function."""
    floors: SwitchValues
    """The value below which each switch may flip; see `flip_floors`."""
    crossed: SwitchMask
    """Whether the switch is past its root at that sample, by more than its error."""
    retry_end: Lanes
    """Where a shorter step should end, if this one may hide a root; otherwise inf."""
    oscillates: Bool[Array, " lanes"]
    """Whether a switching function oscillates within the step."""

    @property
    def has_root(self) -> Array:
        return largest(largest(self.crossed))

    @property
    def inside(self) -> SwitchMask:
        """The switches that began the step strictly inside their mode's region."""
        return self.samples.switch_value[0] > self.band


def sample_switches(path: Path, just_flipped: SwitchMask) -> SwitchSamples:
    """Sample the switching functions. The last step ended at those `just_flipped`."""
    path = lax.stop_gradient(path)
    ivp, t0, t1 = path.ivp, path.start.t, path.t1
    passed, modes = path.start.passed, path.start.modes
    assert modes is not None and ivp.rtol is not None and ivp.model.switches is not None
    tau = _sample_fractions(t0)[:, None]
    times = jnp.where(tau == 1, t1, t0 + tau * (t1 - t0))
    beyond = jnp.minimum(
        t0 + MAX_ROOT_EXTRAPOLATION * (t1 - t0), ivp.schedule.next_stop(passed)
    )
    times = jnp.concatenate([times, beyond[None]])
    samples = ivp.model.field.each(path.read, times)
    switch_value = materialize(samples.switch_value)
    band = ivp.model.each_member(HybridSystem.band, modes.held, *path.place(t0))
    slides = jnp.zeros(1, bool) if modes.surface is None else modes.surface > 0
    rounding = limits_of(band).rounding
    band = materialize(jnp.where(slides, rounding * samples.speed_scale[0], band))

    extent = materialize(
        largest(finite_or_zero(jnp.abs(switch_value - switch_value[:1])))
    )
    on_state = ivp.model.switches.programs.on_state[:, None]
    # A switch in t needs a floor only until it has left the surface it flipped on.
    floors = jnp.where(
        on_state | just_flipped, flip_floors(switch_value[0], band), jnp.inf
    )
    crossed = samples.differs & ~(switch_value >= floors - ivp.rtol * extent)
    # A jump elsewhere can end sliding at the very start of the step. Sliding that has
    # only just begun is given one step.
    ended = slides & ~just_flipped & (switch_value[0] < -band)
    begins = lax.broadcasted_iota(jnp.int32, (len(times), 1, 1), 0) == 0
    crossed = jnp.where(begins, ended, crossed)
    clear = ~_may_hide_root_past_end(switch_value, crossed, band)
    crossed = materialize(jnp.concatenate([crossed[:-1], crossed[-1:] & clear]))

    tolerances = _ERROR_IN_TOLERANCES * ivp.rtol / rounding
    uncertainty = band * jnp.where(on_state & ~slides, tolerances, 1)
    dip, oscillates = _hidden_roots(
        switch_value[: len(tau)], crossed, extent, uncertainty, switch_value[0] > band
    )
    retry_end = t0 + (t1 - t0) * jnp.where(oscillates, _RETRY_FRACTION, dip)
    samples = samples._replace(switch_value=switch_value)
    return SwitchSamples(times, samples, band, floors, crossed, retry_end, oscillates)


def _sample_fractions(like: Array) -> np.ndarray:
    offset = limits_of(like).eps ** _END_OFFSET_POWER
    return np.array([0, offset, *_SAMPLE_FRACTIONS, 1 - offset, 1], like.dtype)


def _hidden_roots(
    switch_value: SwitchValues,
    crossed: SwitchMask,
    extent: SwitchValues,
    uncertainty: SwitchValues,
    inside: SwitchMask,
) -> tuple[Lanes, Array]:
    """Look for pairs of roots between the samples.

    Returns the fraction of the step at which the first minimum may reach zero, or inf,
    and whether any switching function oscillates.
    """
    rises = switch_value[1:] - switch_value[:-1]
    tau = _sample_fractions(switch_value)[:, None, None]
    widths = np.diff(tau, axis=0)
    slopes = rises / widths
    # The parabola through each three samples.
    curvature = (slopes[1:] - slopes[:-1]) / (widths[1:] + widths[:-1])
    slope = slopes[:-1] + curvature * widths[:-1]
    offset = -slope / (2 * curvature)
    depth, middle = curvature * offset**2, switch_value[1:-1]
    rise_beside = jnp.maximum(-rises[:-1], rises[1:])
    dips = (rises[:-1] < 0) & (rises[1:] > 0) & (rise_beside > uncertainty)
    dips &= (
        middle - depth < _DIP_FRACTION * middle + _SIGNIFICANT_FRACTION * rise_beside
    )
    dips &= inside | _cumulative_or(switch_value[:-2] > _SIGNIFICANT_FRACTION * extent)
    # Ignore minima after a known root. One next to the first sample past that root
    # still counts if it is another switch's, since it may come earlier.
    earlier = _cumulative_or(largest(crossed[: len(middle)].swapaxes(0, 1)))
    seen = earlier[:, None] | crossed[1 : len(middle) + 1]
    at = tau[1:-1] + offset
    dip = smallest(jnp.where(dips & ~seen, at, jnp.inf))

    clear = (jnp.abs(rises) > uncertainty) & (
        jnp.abs(slopes) > _SIGNIFICANT_FRACTION * extent
    )
    up, down = clear & (rises > 0), clear & (rises < 0)
    oscillates = largest(_cumulative_or(up) & down) & largest(_cumulative_or(down) & up)
    oscillates &= smallest(jnp.abs(switch_value)) < _FAR_FROM_ZERO * extent
    return materialize(smallest(dip)), materialize(largest(oscillates))


def _may_hide_root_past_end(
    switch_value: SwitchValues, crossed: SwitchMask, band: SwitchValues
) -> Array:
    """Could a switching function touch zero between the step's end and last sample?"""
    before, end = switch_value[-3], switch_value[-2]
    last_width = float(1 - _sample_fractions(switch_value)[-2])
    reach = (MAX_ROOT_EXTRAPOLATION - 1) / last_width
    return largest((end > band) & (end < reach * (before - end)) & ~crossed[-1])


def _cumulative_or(masks: Array) -> Array:
    """The inclusive cumulative OR along the first axis."""
    return jnp.stack(list(itertools.accumulate(masks, jnp.logical_or)))


def first_root(
    path: Path, sampled: SwitchSamples, wanted: Array
) -> tuple[Lanes, SwitchMask]:
    """The earliest time past a root, and a one-hot mask of its switch.

    Only the lanes that are `wanted` are searched.
    """
    path = lax.stop_gradient(path)
    times, samples, crossed = sampled.times, sampled.samples, sampled.crossed
    band, floors, model = sampled.band, sampled.floors, path.ivp.model
    assert model.switches is not None
    start, on_state = samples.switch_value[0], model.switches.programs.on_state[:, None]

    def sample(k: int) -> tuple[Lanes, SwitchValues, SwitchMask]:
        return times[k], samples.switch_value[k], crossed[k]

    # The bracket ends at the first sample past a root.
    high = sample(len(times) - 1)
    for k in reversed(range(len(times) - 1)):
        high = choose(largest(crossed[k]), sample(k), high)
    away = largest((samples.switch_value > band) & (times < high[0])[:, None])
    floors = jnp.where(~on_state & away, jnp.inf, floors)

    def is_past(x: SwitchSample) -> SwitchMask:
        return x.differs & ~(x.switch_value >= floors)

    active, low, past = high[2], sample(0), is_past(samples)
    for k in range(1, len(times) - 1):
        clear = (times[k] < high[0]) & ~largest(past[k] & active)
        low = choose(clear, sample(k), low)
    # A switch in t whose root was already passed, at a stop or together with another
    # switch's root, flips at the start of the step.
    agreed = largest(~samples.differs & (times <= low[0])[:, None])
    overdue = active & ~agreed & ~on_state
    high = choose(largest(overdue), (times[0], start, overdue), high)

    scale = finite_or_zero(jnp.abs(low[1] - high[1]))
    scale = jnp.where(scale > 0, scale, 1)

    def residual(
        switch_value: SwitchValues, past: SwitchMask
    ) -> tuple[Lanes, SwitchMask, Array]:
        """Combine the active switching functions into one scaled residual."""
        above = switch_value - jnp.minimum(floors, 0)
        exact = jnp.abs(above) <= jnp.where(on_state & sampled.inside, band, 0)
        least = smallest(jnp.where(active, above / scale, jnp.inf))
        return least, past, ~largest(past & ~exact)

    def residual_at(t: Lanes) -> tuple[Lanes, SwitchMask, Array]:
        now = path.read(t)
        return residual(now.switch_value, active & is_past(now))

    clock = path.t1
    if model.reads_time or not on_state.all():
        clock = jnp.maximum(clock, jnp.abs(path.ivp.schedule.user_time(clock)))
    ends = spread(
        ((low[0], residual(*low[1:])[0]), (high[0], *residual(*high[1:]))), len(wanted)
    )
    t, past = first_root_in_bracket(
        residual_at, *ends, limits_of(clock).eps * clock, wanted
    )
    index = lax.broadcasted_iota(jnp.int32, past.shape, 0)
    return t, wanted & (index == first_index(past))
