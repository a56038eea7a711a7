"""Infusions as changes of rate at their edges, and the inflow between stops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._inputs.doses import Doses


class Edges(NamedTuple):
    """The times at which the solve enters and leaves each dose, and its rate."""

    times: Float[Array, " 2*doses"]
    """All the entries, then all the exits, multiplied by the solve's direction."""
    rates: Float[Array, "doses size"]
    """The infusion rates on the solver's clock. Zero for a bolus."""
    boluses: Float[Array, "doses size"]
    instant: Bool[Array, " doses"]
    """Whether the dose is a bolus, or too brief for the clock to tell from one."""

    @staticmethod
    def of(doses: Doses, origin: Array, direction: Array) -> "Edges":
        times, amounts, durations = doses
        assert durations is not None
        start = direction * origin
        # The derivative of a rate divides by the square of the duration.
        min_duration = np.sqrt(np.finfo(times.dtype).tiny)
        lasting = jnp.where(
            is_duration(durations) & (durations > min_duration), durations, 0
        )
        edges = direction * jnp.stack([times, times + lasting])
        edges = jnp.where(direction > 0, edges, edges[::-1])
        # The rate uses the duration as rounded on the solver's clock, which the steps
        # add up to. So the whole amount is delivered.
        first, last = edges - start
        instant = first == last
        flows = (first < last) & (last >= 0) & jnp.isfinite(last - first)
        width = jnp.where(flows, last - first, 1)
        # A non-finite amount is given as a bolus, whose check then reports it.
        at_once = instant[:, None] | ~jnp.isfinite(amounts)
        boluses = jnp.where(at_once, amounts, 0)
        rates = jnp.where(flows[:, None] & ~at_once, amounts, 0) / width[:, None]
        # As an infusion shrinks to nothing, it acts as a bolus at its middle.
        half = _tangent_only(jnp.where(is_duration(durations), durations, 0)) / 2
        edges = jnp.where(instant, direction * (times + half), edges)
        edges = jnp.where(flows & (edges < start), start, edges)
        return Edges(edges.reshape(-1), rates, boluses, instant)

    def timing_correction(
        self, start: Array, applied_at: Array
    ) -> Float[Array, "2*doses size"]:
        """The amount missed if each rate changes at `applied_at`, not at its edge.

        The two times are equal, so the value is zero. Its derivative is not, if the
        stop at the edge takes its derivative from another time that coincides with it.
        """
        late = applied_at - (self.times - start)
        late = _tangent_only(jnp.where(jnp.isfinite(late), late, 0))
        return jnp.concatenate([self.rates, -self.rates]) * late[:, None]


def is_duration(durations: Array) -> Array:
    """Is each entry finite and non-negative?"""
    return (durations >= 0) & (durations < jnp.inf)


def _tangent_only(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


def sum_over_ranges(
    values: Float[Array, "ranges size"],
    low: Int[Array, " ranges"],
    high: Int[Array, " ranges"],
    rows: int,
) -> Float[Array, "rows size"]:
    """For each row, the sum of the values whose range `low <= row < high` holds it.

    A cumulative sum would leave rounding error after each range, and a mask costs
    ranges * rows. So each range is cut into aligned blocks, at most two of each power
    of two, as in a segment tree.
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
