"""Checking that f is linear in the components that are rescaled into range.

If it is, setting them all to zero leaves them no rate, and halving a group changes no
f / y. A rescaled component whose rate does change is *dropped*: it gets its true value,
and underflows as in any other solver. If an ordinary component's rate changes, the
halved group is dropped. The solve fails if a dropped one would grow back by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.point import Point
from .._coordinates.underflow import is_near_floor, rescaled
from .._jaxpr.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, anywhere, largest

_MAX_CHANGE = 1e-3
"""The most that a probe may change h f / y, however small a share of it that is."""
_GAP_LEAKAGE = 800
"""The share of a rate that may still cross a narrowed gap, in units of eps."""


class Underflows(NamedTuple):
    """The components that are left to underflow."""

    dropped: Mask
    regrows: Mask
    """Those that have underflowed and would grow back, which fails the solve."""
    zero_below: Vector
    """A dropped component below this counts as zero. The level is higher if rescaled
    components feed it, since that inflow is an artefact of the rescaling."""

    @staticmethod
    def of(dropped: Mask, zero: Vector) -> "Underflows":
        return Underflows(dropped, jnp.zeros_like(dropped), zero)


class _Probe(NamedTuple):
    """The state of the inner loop, which calls f once for each probe."""

    number: Array
    """Probe -1 zeroes all rescaled components, and probe 0 takes the `baseline`."""
    chosen: Mask
    """What a later probe perturbs: a rescaled group, or one underflowed component."""
    pending: Mask
    baseline: Vector
    """h f / y at the unperturbed state."""
    underflows: Underflows


class _Round(NamedTuple):
    """The state of the outer loop, which repeats the probes until none drops more."""

    number: Array
    """-1 ends the loop."""
    baseline: Vector
    rescalings: Array
    underflows: Underflows


def checked_rescalings(
    model: Model,
    t: Lanes,
    h: Lanes,
    point: Point,
    underflows: Underflows,
    rescalings_without: Callable[[Mask], Array],
) -> tuple[Array, Underflows]:
    """The rescalings that pass the check, and the components that were dropped.

    `rescalings_without(dropped)` proposes them at both ends of a step of signed size h.
    """
    limits, zero = limits_of(h), underflows.zero_below
    index = lax.broadcasted_iota(h.dtype, zero.shape, 0)

    def one_round(state: _Round) -> _Round:
        dropped = state.underflows.dropped
        rescalings = rescalings_without(dropped)
        rescaling = rescalings[:, 0]
        y = materialize(rescaled(point, rescaling).scale)
        underflowed = dropped & is_near_floor(y)
        # A group shares its rescaling. Any other component is a group of its own.
        group = jnp.where(rescaling > 0, rescaling, -1 - index)

        def probe(old: _Probe) -> _Probe:
            # Halve the chosen group, or seed the chosen underflowed component.
            halved, seeded = old.chosen & (rescaling > 0), old.chosen & (rescaling == 0)
            probed = jnp.where(
                halved, y / 2, jnp.where(seeded, y + limits.underflow_bound, y)
            )
            probed = jnp.where((old.number < 0) & (rescaling > 0), 0, probed)
            size = jnp.maximum(jnp.abs(jnp.where(halved, probed, y)), limits.floor)
            rate = materialize(h * model.velocity(t, probed, Use.SELDOM) / size)
            change = jnp.abs(rate - old.baseline)
            changed = ~(change <= _allowed_change(rate))

            # A negligible inflow into an underflowed component only raises the level
            # at which it counts as zero.
            harmless = changed & underflowed & (change * size < limits.negligible)
            spurious_inflow = underflowed & largest(harmless) & largest(halved)
            # Drop a rescaled component whose own rate changed. After the first round,
            # probe 0 counts too: it shows what the newly dropped components had fed.
            nonlinear = (
                changed
                & (rescaling > 0)
                & ((old.number > 0) | (state.number > 0))
                & ~largest(seeded)
            )
            # Probe -1 drops a component that still has inflow. An inflow too small to
            # show beside the rescaled value may outweigh the true value.
            fed = (rescaling > 0) & (rate > limits.eps * jnp.exp(-rescaling))
            nonlinear = jnp.where(old.number < 0, fed, nonlinear)
            # Drop the halved group if the rate of an unrescaled component changed.
            affects_others = halved & largest(changed & ~harmless & (rescaling == 0))

            next_group = largest(jnp.where(old.pending, group, -jnp.inf))
            chosen = old.pending & (group == next_group) & (old.number >= 0)
            underflows = Underflows(
                dropped=old.underflows.dropped | nonlinear | affects_others,
                regrows=old.underflows.regrows | (seeded & (rate > old.baseline)),
                zero_below=jnp.where(
                    spurious_inflow, limits.negligible, old.underflows.zero_below
                ),
            )
            baseline = jnp.where(old.number == 0, rate, old.baseline)
            return _Probe(
                number=old.number + 1,
                chosen=chosen,
                pending=old.pending & ~chosen,
                baseline=baseline,
                underflows=underflows,
            )

        known = Underflows.of(dropped, jnp.where(dropped, limits.floor, zero))
        first = _Probe(
            number=jnp.int32(-1),
            chosen=known.regrows,  # All False.
            pending=(rescaling > 0) | underflowed,
            baseline=state.baseline,
            underflows=known,
        )
        last = lax.while_loop(
            lambda x: (x.number <= 0) | anywhere(x.chosen), probe, first
        )
        dropped_more = anywhere(last.underflows.dropped != dropped)
        return _Round(
            number=jnp.where(dropped_more, state.number + 1, -1),
            baseline=last.baseline,
            rescalings=rescalings,
            underflows=last.underflows,
        )

    start = _Round(
        number=jnp.int32(0),
        baseline=zero,
        rescalings=jnp.stack([zero, zero], 1),
        underflows=underflows,
    )
    final = lax.while_loop(lambda x: x.number >= 0, one_round, start)
    return final.rescalings, final.underflows


def _allowed_change(rate: Vector) -> Vector:
    """The largest change in h f / y that still counts as none."""
    limits, size = limits_of(rate), jnp.abs(rate)
    allowed = jnp.minimum(limits.eps**0.5 * size, _MAX_CHANGE)
    return allowed + _GAP_LEAKAGE * limits.eps * size + 10 * limits.rounding
