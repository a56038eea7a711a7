"""Infusions as changes of rate at their edges, and the inflow between stops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._inputs.doses import Doses


class Edges(NamedTuple):
    """Where the solve enters each dose, then where it leaves each."""

    times: Float[Array, " 2*doses"]
    """Times the direction, so that they increase along the solve."""
    rates: Float[Array, "doses size"]
    """On the solver's clock. Zero for a bolus."""
    boluses: Float[Array, "doses size"]
    instant: Bool[Array, " doses"]
    """A bolus, or too brief for the clock to tell from one."""

    @staticmethod
    def of(doses: Doses, origin: Array, direction: Array) -> "Edges":
        times, amounts, durations = doses
        assert durations is not None
        start = direction * origin
        # The derivative of a rate divides by the square of the duration.
        least = np.sqrt(np.finfo(times.dtype).tiny)
        lasting = jnp.where(is_duration(durations) & (durations > least), durations, 0)
        both = direction * jnp.stack([times, times + lasting])
        both = jnp.where(direction > 0, both, both[::-1])
        # With the width that the steps will add up to, all of the amount arrives.
        first, last = both - start
        instant = first == last
        flows = (first < last) & (last >= 0) & jnp.isfinite(last - first)
        width = jnp.where(flows, last - first, 1)
        # An amount that is not finite is left to the check that each bolus gets.
        at_once = instant[:, None] | ~jnp.isfinite(amounts)
        boluses = jnp.where(at_once, amounts, 0)
        rates = jnp.where(flows[:, None] & ~at_once, amounts, 0) / width[:, None]
        # As an infusion shrinks to nothing, it acts as a bolus at its middle.
        half = _motion(jnp.where(is_duration(durations), durations, 0)) / 2
        both = jnp.where(instant, direction * (times + half), both)
        both = jnp.where(flows & (both < start), start, both)
        return Edges(both.reshape(-1), rates, boluses, instant)

    def make_up(self, start: Array, taken: Array) -> Float[Array, "2*doses size"]:
        """What is missed if each rate changes when the clock shows `taken` instead.

        That is where the edge lies, so this is zero. But its derivative is not, if
        the stop there moves with something else.
        """
        late = taken - (self.times - start)
        late = _motion(jnp.where(jnp.isfinite(late), late, 0))
        return jnp.concatenate([self.rates, -self.rates]) * late[:, None]


def is_duration(durations: Array) -> Array:
    return (durations >= 0) & (durations < jnp.inf)


def _motion(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


def sum_over_ranges(
    values: Float[Array, "ranges size"],
    low: Int[Array, " ranges"],
    high: Int[Array, " ranges"],
    rows: int,
) -> Float[Array, "rows size"]:
    """For each row, the sum of the values whose range `low <= row < high` holds it.

    A running sum would leave rounding behind each range, and a mask takes ranges times
    rows. So each range is cut into aligned blocks, at most two of each power of two.
    """

    def add_blocks(total: Array, level: Array) -> tuple[Array, None]:
        first, last = -(-low >> level), high >> level
        for edge, block in (first, first), (last, last - 1):
            used = (first < last) & (edge % 2 == 1)
            sums = jax.ops.segment_sum(values, jnp.where(used, block, rows), rows)
            total += sums[jnp.arange(rows, dtype=low.dtype) >> level]
        return total, None

    zero = jnp.zeros((rows, values.shape[1]), values.dtype)
    return lax.scan(add_blocks, zero, jnp.arange(rows.bit_length(), dtype=low.dtype))[0]
