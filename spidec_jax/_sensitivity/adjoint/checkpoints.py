"""Checkpoints for walking a loop backwards, in memory logarithmic in its length.

Write the iteration number in some base. The state before iteration k is stored at
k's lowest non-zero digit, so it survives until that digit comes round again. To go
from state k to state k - 1, zero that digit's unit and run on from there.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

T = TypeVar("T")

_BASE = 4
"""Each digit costs this many slots, and at most one more pass through the loop."""


@dataclass(frozen=True)
class Checkpoints:
    length: int
    """The most iterations."""

    @property
    def _digits(self) -> int:
        return math.ceil(math.log(self.length + 1, _BASE))

    def _place(self, k: Array) -> tuple[Array, Array]:
        """The slot of state k, and the unit of its lowest non-zero digit."""
        units = _BASE ** np.arange(self._digits, dtype=np.int32)
        level = (lax.rem(k, units[1:]) == 0).sum(dtype=jnp.int32)
        unit = jnp.asarray(units)[level]
        slot = level * (_BASE - 1) + lax.rem(lax.div(k, unit), jnp.int32(_BASE))
        return jnp.where(k > 0, slot, 0), unit

    def blank(self, state: T) -> T:
        """With `state` as the first."""
        slots = self._digits * (_BASE - 1) + 1
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), state)

    def write(self, slots: T, k: Array, state: T) -> T:
        slot = self._place(k)[0]
        return jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, slot, 0),
            slots,
            state,
        )

    def read(self, slots: T, k: Array) -> T:
        slot = self._place(k)[0]
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, slot, 0, False), slots
        )

    def resume_from(self, k: Array) -> Array:
        """The last stored state before k, given that k itself is stored."""
        return k - self._place(k)[1]
