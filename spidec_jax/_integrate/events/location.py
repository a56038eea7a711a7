"""Watching the margins of the switches along a step, and finding the first root."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._model.mode_changes import floors_below
from ..._model.precision import finite_or_zero, limits_of
from ..._model.sliding import Hybrid
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, choose, first_index, largest, smallest, spread
from .illinois import first_root_in_bracket
from .switching_functions import Chosen, Path, SwitchSample, SwitchValues

REACH = 1.01
"""A root is taken up to so far along the step, where the error has about doubled.
So a step can aim just short of a root that it could not pass, such as y = 0."""
_INNER = 0.09371, 0.25913, 0.38537, 0.58793, 0.70271, 0.89117
"""Shares of a step that are sampled. Uneven, so that no period hides between them."""
_BESIDE = 0.4
"""This power of eps from each end lies one more sample, which gives a slope."""
_DIP = 0.25
"""A minimum that seems to lie below this share of the least sample needs a look."""
_SWING = 0.05
"""Smaller shares of a margin's range are no swing; nor a rise, if it starts at zero.
A parabola may misjudge a dip by this share of its walls."""
_FAR = 10.0
"""A margin may swing freely so many times its range away from zero."""
_UNSURE = 10.0
"""A margin in y is known to so many tolerances."""
_SHORTER = 0.4
"""The share of a step to try, if a margin swings back and forth within it."""


class SwitchSamples(NamedTuple):
    """What the samples along a step show."""

    times: Float[Array, "samples lanes"]
    samples: SwitchSample
    band: SwitchValues
    """How far rounding can move each margin."""
    floors: SwitchValues
    """As in `floors_below`."""
    left: Chosen
    """It is past its root there, by more than noise."""
    closer: Lanes
    """Where a shorter step should end, if this one can hide a root; otherwise inf."""
    swings: Bool[Array, " lanes"]
    """That is because a margin goes back and forth."""

    @property
    def has_root(self) -> Array:
        return largest(largest(self.left))

    @property
    def inside(self) -> Chosen:
        """It did not begin the step on its surface."""
        return self.samples.switch_value[0] > self.band


def sample_switches(path: Path, fresh: Chosen) -> SwitchSamples:
    """The last step ended at the `fresh` switches."""
    path = lax.stop_gradient(path)
    ivp, (t0, _, passed, modes), t1, _ = path
    assert modes is not None and ivp.rtol is not None and ivp.model.switches is not None
    tau = _shares(t0)[:, None]
    times = jnp.where(tau == 1, t1, t0 + tau * (t1 - t0))
    beyond = jnp.minimum(t0 + REACH * (t1 - t0), ivp.schedule.next_stop(passed))
    times = jnp.concatenate([times, beyond[None]])
    samples = ivp.model.field.each(path.read, times)
    switch_value = materialize(samples.switch_value)
    band = ivp.model.each_member(Hybrid.band, modes.held, *path.place(t0))
    slides = jnp.zeros(1, bool) if modes.surface is None else modes.surface > 0
    rounding = limits_of(band).rounding
    band = materialize(jnp.where(slides, rounding * samples.force[0], band))

    extent = materialize(
        largest(finite_or_zero(jnp.abs(switch_value - switch_value[:1])))
    )
    on_state = ivp.model.switches.programs.on_state[:, None]
    # A switch in t needs a floor only until it has left the surface it flipped on.
    floors = jnp.where(on_state | fresh, floors_below(switch_value[0], band), jnp.inf)
    left = samples.differs & ~(switch_value >= floors - ivp.rtol * extent)
    # A jump elsewhere can end sliding at once. What has only just begun gets one step.
    ended = slides & ~fresh & (switch_value[0] < -band)
    begins = lax.broadcasted_iota(jnp.int32, (len(times), 1, 1), 0) == 0
    left = jnp.where(begins, ended, left)
    clear = ~_hiding_beyond(switch_value, left, band)
    left = materialize(jnp.concatenate([left[:-1], left[-1:] & clear]))

    tolerances = _UNSURE * ivp.rtol / rounding
    noise = band * jnp.where(on_state & ~slides, tolerances, 1)
    dip, swings = _hiding(
        switch_value[: len(tau)], left, extent, noise, switch_value[0] > band
    )
    closer = t0 + (t1 - t0) * jnp.where(swings, _SHORTER, dip)
    samples = samples._replace(switch_value=switch_value)
    return SwitchSamples(times, samples, band, floors, left, closer, swings)


def _shares(like: Array) -> np.ndarray:
    beside = limits_of(like).eps ** _BESIDE
    return np.array([0, beside, *_INNER, 1 - beside, 1], like.dtype)


def _hiding(
    switch_value: SwitchValues,
    left: Chosen,
    extent: SwitchValues,
    noise: SwitchValues,
    inside: Chosen,
) -> tuple[Lanes, Array]:
    """Where in the step a dip may hold a root, or inf; and whether a margin swings."""
    rises = switch_value[1:] - switch_value[:-1]
    tau = _shares(switch_value)[:, None, None]
    widths = np.diff(tau, axis=0)
    slopes = rises / widths
    # The parabola through each three samples.
    curve = (slopes[1:] - slopes[:-1]) / (widths[1:] + widths[:-1])
    slope = slopes[:-1] + curve * widths[:-1]
    offset = -slope / (2 * curve)
    depth, middle = curve * offset**2, switch_value[1:-1]
    wall = jnp.maximum(-rises[:-1], rises[1:])
    dips = (rises[:-1] < 0) & (rises[1:] > 0) & (wall > noise)
    dips &= middle - depth < _DIP * middle + _SWING * wall
    dips &= inside | _ever_before(switch_value[:-2] > _SWING * extent)
    # Beside the first sample past a root, another margin's dip may come before that.
    earlier = _ever_before(largest(left[: len(middle)].swapaxes(0, 1)))
    seen = earlier[:, None] | left[1 : len(middle) + 1]
    at = tau[1:-1] + offset
    dip = smallest(jnp.where(dips & ~seen, at, jnp.inf))

    clear = (jnp.abs(rises) > noise) & (jnp.abs(slopes) > _SWING * extent)
    up, down = clear & (rises > 0), clear & (rises < 0)
    swings = largest(_ever_before(up) & down) & largest(_ever_before(down) & up)
    swings &= smallest(jnp.abs(switch_value)) < _FAR * extent
    return materialize(smallest(dip)), materialize(largest(swings))


def _hiding_beyond(
    switch_value: SwitchValues, left: Chosen, band: SwitchValues
) -> Array:
    """Could a margin dip to zero unseen between the step's end and the last sample?"""
    before, end = switch_value[-3], switch_value[-2]
    reach = (REACH - 1) / float(1 - _shares(switch_value)[-2])
    return largest((end > band) & (end < reach * (before - end)) & ~left[-1])


def _ever_before(masks: Array) -> Array:
    """Along the first axis: has it held so far, there included?"""
    return jnp.stack(list(itertools.accumulate(masks, jnp.logical_or)))


def first_root(
    path: Path, sampled: SwitchSamples, wanted: Array
) -> tuple[Lanes, Chosen]:
    """The earliest time past a root, and whose it is, in the lanes `wanted`."""
    path = lax.stop_gradient(path)
    (times, samples, band, floors, left, *_), model = sampled, path.ivp.model
    assert model.switches is not None
    start, on_state = samples.switch_value[0], model.switches.programs.on_state[:, None]

    def sample(k: int) -> tuple[Lanes, SwitchValues, Chosen]:
        return times[k], samples.switch_value[k], left[k]

    high = sample(len(times) - 1)
    for k in reversed(range(len(times) - 1)):
        high = choose(largest(left[k]), sample(k), high)
    away = largest((samples.switch_value > band) & (times < high[0])[:, None])
    floors = jnp.where(~on_state & away, jnp.inf, floors)

    def is_past(x: SwitchSample) -> Chosen:
        return x.differs & ~(x.switch_value >= floors)

    active, low, past = high[2], sample(0), is_past(samples)
    for k in range(1, len(times) - 1):
        clear = (times[k] < high[0]) & ~largest(past[k] & active)
        low = choose(clear, sample(k), low)
    # A time that was passed at a stop, or with another switch's, is due at once.
    agreed = largest(~samples.differs & (times <= low[0])[:, None])
    overdue = active & ~agreed & ~on_state
    high = choose(largest(overdue), (times[0], start, overdue), high)

    scale = finite_or_zero(jnp.abs(low[1] - high[1]))
    scale = jnp.where(scale > 0, scale, 1)

    def gap(switch_value: SwitchValues, past: Chosen) -> tuple[Lanes, Chosen, Array]:
        above = switch_value - jnp.minimum(floors, 0)
        exact = jnp.abs(above) <= jnp.where(on_state & sampled.inside, band, 0)
        least = smallest(jnp.where(active, above / scale, jnp.inf))
        return least, past, ~largest(past & ~exact)

    def gap_at(t: Lanes) -> tuple[Lanes, Chosen, Array]:
        now = path.read(t)
        return gap(now.switch_value, active & is_past(now))

    clock = path.t1
    if model.reads_time or not on_state.all():
        clock = jnp.maximum(clock, jnp.abs(path.ivp.schedule.user_time(clock)))
    ends = spread(((low[0], gap(*low[1:])[0]), (high[0], *gap(*high[1:]))), len(wanted))
    t, past = first_root_in_bracket(gap_at, *ends, limits_of(clock).eps * clock, wanted)
    index = lax.broadcasted_iota(jnp.int32, past.shape, 0)
    return t, wanted & (index == first_index(past))
