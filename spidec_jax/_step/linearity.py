"""Checking that f is linear in the components that are rescaled into range.

If it is, setting them all to zero leaves them no rate, and halving a group changes no
f / y. A rescaled component whose rate does change is *dropped*: it gets its true value,
and underflows as in any other solver. If an ordinary component's rate changes, the
halved group is dropped. The solve fails if a dropped one would grow back by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._coordinates.point import Point
from .._coordinates.underflow import Ends, Placement, is_near_floor, rescaled
from .._jaxpr.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, choose, largest
from .._xla.phases import run_phases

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


class _Phase:
    """What a lane does next, as an index for `run_phases`."""

    PLACE, PROBE, CONCLUDE, DONE = np.arange(4, dtype=np.int32)


class _Search(NamedTuple):
    """Each lane's progress. A round places the groups, and then calls f once for each
    probe. Rounds are repeated until one drops nothing more."""

    placement: Placement
    phase: Int[Array, " lanes"]
    excluded: Mask
    """What was dropped before this round."""
    probe: Int[Array, " lanes"]
    """Probe -1 zeroes all rescaled components, and probe 0 takes the `baseline`."""
    group: Lanes
    """What a later probe perturbs: a rescaled group, or one underflowed component.
    They are taken in falling order."""
    baseline: Vector
    """h f / y at the unperturbed state."""
    underflows: Underflows
    is_repeat: Bool[Array, " lanes"]

    @staticmethod
    def of_round(
        dropped: Mask, baseline: Vector, needed: Array, is_repeat: bool
    ) -> "_Search":
        floor = jnp.full_like(baseline, limits_of(baseline).floor)
        return _Search(
            placement=Placement.at_start(jnp.stack([baseline, baseline], 1)),
            phase=jnp.where(needed, _Phase.PLACE, _Phase.DONE),
            excluded=dropped,
            probe=jnp.full_like(baseline[0], -1, jnp.int32),
            group=jnp.full_like(baseline[0], jnp.inf),
            baseline=baseline,
            underflows=Underflows.of(dropped, jnp.where(dropped, floor, 0)),
            is_repeat=jnp.full_like(dropped[0], is_repeat),
        )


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

    `log_y` is at both ends of a step of signed size h. A lane that is not `needed`
    keeps its `dropped`, and gets no rescaling.
    """

    def ends(search: _Search) -> Ends:
        return jnp.where(search.excluded[:, None], 0, log_y)

    def rescalings(search: _Search) -> Ends:
        return search.placement.rescalings(ends(search))

    def place(old: _Search) -> _Search:
        new = old.placement.extended(values := ends(old))
        phase = jnp.where(new.is_complete(values), _Phase.PROBE, old.phase)
        return old._replace(placement=new, phase=phase)

    def probe(old: _Search) -> _Search:
        return _probed(model, t, h, point, rescalings(old)[:, 0], old)

    def conclude(old: _Search) -> _Search:
        again = largest(old.underflows.dropped != old.excluded)
        new = _Search.of_round(old.underflows.dropped, old.baseline, again, True)
        return new._replace(
            placement=choose(again, new.placement, old.placement),
            underflows=choose(again, new.underflows, old.underflows),
        )

    first = _Search.of_round(dropped, jnp.zeros_like(point.scale), needed, False)
    last = run_phases([place, probe, conclude], lambda x: x.phase, first)
    return rescalings(last), last.underflows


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
    next_group = jnp.where(zeroes, old.group, next_group)
    return old._replace(
        phase=jnp.where(next_group > -jnp.inf, old.phase, _Phase.CONCLUDE),
        probe=old.probe + 1,
        group=next_group,
        baseline=jnp.where(old.probe == 0, rate, old.baseline),
        underflows=underflows,
    )


def _allowed_change(rate: Vector) -> Vector:
    """The largest change in h f / y that still counts as none."""
    limits, size = limits_of(rate), jnp.abs(rate)
    allowed = jnp.minimum(limits.eps**0.5 * size, _MAX_CHANGE)
    return allowed + _GAP_LEAKAGE * limits.eps * size + 10 * limits.rounding
