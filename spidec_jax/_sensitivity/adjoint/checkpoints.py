"""Checkpoints for walking a loop backwards, in memory logarithmic in its length.

Write the iteration number k in base `_BASE`. The state before iteration k is stored in
the slot for the position and value of k's lowest non-zero digit, so it survives until
that digit recurs. To recover state k - 1, subtract one from that digit, and run
forwards from the state stored for the resulting number.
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
"""Each digit costs `_BASE - 1` slots, and at most one more pass through the loop."""


@dataclass(frozen=True)
class Checkpoints:
    """The assignment of iterations to slots."""

    length: int
    """The largest number of iterations."""

    @property
    def _digits(self) -> int:
        return math.ceil(math.log(self.length + 1, _BASE))

    def _place(self, k: Array) -> tuple[Array, Array]:
        """The slot of state k, and the place value of k's lowest non-zero digit."""
        units = _BASE ** np.arange(self._digits, dtype=np.int32)
        level = (lax.rem(k, units[1:]) == 0).sum(dtype=jnp.int32)
        unit = jnp.asarray(units)[level]
        slot = level * (_BASE - 1) + lax.rem(lax.div(k, unit), jnp.int32(_BASE))
        return jnp.where(k > 0, slot, 0), unit

    def allocate(self, state: T) -> T:
        """All the slots, each filled with the initial `state`."""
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
