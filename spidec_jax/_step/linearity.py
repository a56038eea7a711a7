"""Checking that f is linear in the components that are rescaled into range.

If it is, setting them all to zero leaves them no rate, and halving a group changes no
f / y. A rescaled component whose rate does change is *dropped*: it gets its true value,
and underflows as in any other solver. If an ordinary component's rate changes, the
halved group is dropped. The solve fails if a dropped one would grow back by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._coordinates.point import Point
from .._coordinates.underflow import Ends, Placement, is_near_floor, rescaled
from .._jaxpr.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, anywhere, choose, largest
from .._xla.packing import packed_while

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


class _Search(NamedTuple):
    """Each lane's progress. A round places the groups, and then calls f once for each
    probe. Rounds are repeated until one drops nothing more."""

    placement: Placement
    excluded: Mask
    """What was dropped before this round."""
    probe: Int[Array, " lanes"]
    """Probe -1 zeroes all rescaled components, and probe 0 takes the `baseline`."""
    group: Lanes
    """What a later probe perturbs: a rescaled group, or one underflowed component.
    They are taken in falling order, and -inf ends the round."""
    baseline: Vector
    """h f / y at the unperturbed state."""
    underflows: Underflows
    is_repeat: Bool[Array, " lanes"]

    @staticmethod
    def of_round(dropped: Mask, baseline: Vector, is_repeat: bool) -> "_Search":
        floor = jnp.full_like(baseline, limits_of(baseline).floor)
        return _Search(
            placement=Placement.at_start(jnp.stack([baseline, baseline], 1)),
            excluded=dropped,
            probe=jnp.full_like(baseline[0], -1, jnp.int32),
            group=jnp.full_like(baseline[0], jnp.inf),
            baseline=baseline,
            underflows=Underflows.of(dropped, jnp.where(dropped, floor, 0)),
            is_repeat=jnp.full_like(dropped[0], is_repeat),
        )

    @property
    def is_in_round(self) -> Bool[Array, " lanes"]:
        return self.group > -jnp.inf

    @property
    def has_dropped(self) -> Bool[Array, " lanes"]:
        return largest(self.underflows.dropped != self.excluded)

    @property
    def is_running(self) -> Bool[Array, " lanes"]:
        return self.is_in_round | self.has_dropped


def checked_rescalings(
    model: Model,
    t: Lanes,
    h: Lanes,
    point: Point,
    log_y: Ends,
    dropped: Mask,
    needed: Bool[Array, " lanes"],
) -> tuple[Ends, Underflows]:
    """The rescalings that pass the check, and the components that were dropped.

    `log_y` is at both ends of a step of signed size h. All is one loop, which takes no
    round unless a lane is `needed`: on a GPU, the host decides each loop and branch.
    """

    def without(excluded: Mask) -> Ends:
        return jnp.where(excluded[:, None], 0, log_y)

    def advance(old: _Search) -> _Search:
        ends = without(old.excluded)
        rescaling = old.placement.rescalings(ends)[:, 0]
        probed = _probed(model, t, h, point, rescaling, old)
        new = choose(old.is_in_round & old.placement.is_complete(ends), probed, old)
        new = new._replace(placement=old.placement.extended(ends))
        again = _Search.of_round(old.underflows.dropped, old.baseline, True)
        return choose(old.has_dropped & ~old.is_in_round, again, new)

    first = _Search.of_round(dropped, jnp.zeros_like(point.scale), False)
    first = first._replace(group=jnp.where(needed, first.group, -jnp.inf))
    last = packed_while(lambda x: anywhere(x.is_running), advance, first)
    return last.placement.rescalings(without(last.excluded)), last.underflows


def _probed(
    model: Model, t: Lanes, h: Lanes, point: Point, rescaling: Vector, old: _Search
) -> _Search:
    """The search after one more call of f."""
    limits, y = limits_of(h), materialize(rescaled(point, rescaling).scale)
    is_rescaled, underflowed = rescaling > 0, old.excluded & is_near_floor(y)
    # A group shares its rescaling. An underflowed component is a group of its own.
    index = lax.broadcasted_iota(h.dtype, y.shape, 0)
    group = jnp.where(underflowed, -1 - index, -jnp.inf)
    group = jnp.where(is_rescaled, rescaling, group)
    chosen, zeroes = group == old.group, old.probe < 0

    # Halve the chosen group, or seed the chosen underflowed component.
    halved, seeded = chosen & is_rescaled, chosen & ~is_rescaled
    probed = jnp.where(halved, y / 2, jnp.where(seeded, y + limits.underflow_bound, y))
    probed = jnp.where(zeroes & is_rescaled, 0, probed)
    size = jnp.maximum(jnp.abs(jnp.where(halved, probed, y)), limits.floor)
    rate = materialize(h * model.velocity(t, probed, Use.SELDOM) / size)
    change = jnp.abs(rate - old.baseline)
    changed = ~(change <= _allowed_change(rate))

    # A negligible inflow into an underflowed component only raises the level at which
    # it counts as zero.
    harmless = changed & underflowed & (change * size < limits.negligible)
    spurious_inflow = underflowed & largest(harmless) & largest(halved)
    # Drop a rescaled component whose own rate changed. After the first round, probe 0
    # counts too: it shows what the newly dropped components had fed.
    nonlinear = changed & is_rescaled & ~largest(seeded)
    nonlinear &= (old.probe > 0) | old.is_repeat
    # Probe -1 drops a component that still has inflow. An inflow too small to show
    # beside the rescaled value may outweigh the true value.
    fed = is_rescaled & (rate > limits.eps * jnp.exp(-rescaling))
    nonlinear = jnp.where(zeroes, fed, nonlinear)
    # Drop the halved group if the rate of an unrescaled component changed.
    affects_others = halved & largest(changed & ~harmless & ~is_rescaled)

    underflows = Underflows(
        dropped=old.underflows.dropped | nonlinear | affects_others,
        regrows=old.underflows.regrows | (seeded & (rate > old.baseline)),
        zero_below=jnp.where(
            spurious_inflow, limits.negligible, old.underflows.zero_below
        ),
    )
    next_group = largest(jnp.where(group < old.group, group, -jnp.inf))
    return old._replace(
        probe=old.probe + 1,
        group=jnp.where(zeroes, old.group, next_group),
        baseline=jnp.where(old.probe == 0, rate, old.baseline),
        underflows=underflows,
    )


def _allowed_change(rate: Vector) -> Vector:
    """The largest change in h f / y that still counts as none."""
    limits, size = limits_of(rate), jnp.abs(rate)
    allowed = jnp.minimum(limits.eps**0.5 * size, _MAX_CHANGE)
    return allowed + _GAP_LEAKAGE * limits.eps * size + 10 * limits.rounding
