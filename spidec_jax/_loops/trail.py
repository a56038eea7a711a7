"""The accepted steps of a short solve, kept so that reverse mode need not repeat it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._backend.lanes import Lanes, Mask, Vector
from .._steps.rates import Rates
from .._steps.scheme import Scheme

_LENGTHS = {8: 256, 4096: 128}
"""Attempts that are kept, for states of up to each size. Each takes seven states."""
_STIFF_LENGTHS = {64: 512, 512: 1024, 4096: 256}
"""A stiff solve passes through many time scales, and each of its steps costs more."""


class Footprint(NamedTuple):
    """One attempt. Its times are equal unless it was accepted."""

    t0: Lanes
    t1: Lanes
    passed: Int[Array, " lanes"]
    saved: Int[Array, " lanes"]
    """The stops and the rows that lie before it."""
    y: Vector
    linear: Mask
    rates: Rates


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
    def blank(scheme: Scheme, y: Vector) -> "Trail":
        t, count = y[0], y[0].astype(jnp.int32)
        like = Footprint(t, t, count, count, y, y > 0, Rates.zero(scheme.rule, y))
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
        length = jnp.where(footprint.t1 > footprint.t0, count, self.length)
        return Trail(footprints, length)
