"""The accepted steps of a short solve, kept so that reverse mode need not repeat it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._backend.lanes import Lanes, Mask, Vector, largest
from .._model.model import Model
from .._model.switches import Switches
from .._steps.rates import Rates
from .._steps.scheme import Scheme

_LENGTHS = {8: 256, 4096: 128}
"""Attempts that are kept, for states of up to each size. Each takes seven states."""
_STIFF_LENGTHS = {64: 512, 512: 1024, 4096: 256}
"""A stiff solve passes through many time scales, and each of its steps costs more."""


class Flip(NamedTuple):
    """What the switches did in an attempt; see `Crossing`."""

    held: Int[Array, "switches lanes"]
    after: Int[Array, "switches lanes"]
    lead: Bool[Array, "switches lanes"]
    moves: Bool[Array, " lanes"]
    slides: Bool[Array, " lanes"]
    share: Lanes

    @staticmethod
    def blank(switches: Switches, y: Vector) -> "Flip":
        held = switches.blank_modes(y).held
        return Flip(held, held, held > 0, y[0] > 0, y[0] > 0, y[0])


class Footprint(NamedTuple):
    """One attempt."""

    t0: Lanes
    t1: Lanes
    passed: Int[Array, " lanes"]
    saved: Int[Array, " lanes"]
    """The stops and the rows that lie before it."""
    y: Vector
    """NaN where it was rescaled."""
    linear: Mask
    rates: Rates
    flip: Flip | None

    @property
    def counts(self) -> Array:
        """Was it accepted? One that ends at a switch may have no length."""
        longer = self.t1 > self.t0
        return longer if self.flip is None else longer | largest(self.flip.lead)


class Trail(NamedTuple):
    footprints: Footprint
    """With the attempts along a first axis."""
    length: Int[Array, " lanes"]
    """Up to the last accepted attempt. Those that found no room count too."""

    @staticmethod
    def room_for(size: int, stiff: bool = False) -> int:
        lengths = _STIFF_LENGTHS if stiff else _LENGTHS
        return next((length for most, length in lengths.items() if size <= most), 0)

    @staticmethod
    def blank(scheme: Scheme, model: Model, y: Vector) -> "Trail":
        t, count = y[0], y[0].astype(jnp.int32)
        rates = Rates.zero(scheme.rule, y)
        flip = model.switches and Flip.blank(model.switches, y)
        like = Footprint(t, t, count, count, y, y > 0, rates, flip)
        room = Trail.room_for(len(y), scheme.is_stiff)
        return Trail(
            jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), like),
            jnp.zeros_like(count),
        )

    @property
    def room(self) -> int:
        return len(self.footprints.t0)

    def extended(self, count: Array, footprint: Footprint) -> "Trail":
        """With attempt number `count`. The last place takes all that have no other."""
        footprints = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(
                rows,
                x,
                jnp.minimum(count, self.room) - 1,
                0,
                allow_negative_indices=False,
            ),
            self.footprints,
            footprint,
        )
        length = jnp.where(footprint.counts, count, self.length)
        return Trail(footprints, length)
