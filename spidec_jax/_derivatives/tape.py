"""Checkpoints for walking a loop backwards, in memory logarithmic in its length.

Write the iteration number in some base. The state before iteration k is stored at
k's lowest non-zero digit, so it survives until that digit comes round again. To go
from state k to state k - 1, zero that digit's unit and replay from there.
"""

from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")

_BASE = 16
"""Of the higher digits. Each costs this many slots, and one more replay of the loop."""


@dataclass(frozen=True)
class Tape:
    first_base: int
    """The base of the lowest digit: a loop this short needs no replay."""
    length: int

    def _digits(self) -> list[tuple[int, int, int]]:
        """Each digit's unit, base and first slot."""
        digits = [(1, self.first_base, 0)]
        while (unit := digits[-1][0] * digits[-1][1]) <= self.length:
            digits.append((unit, _BASE, digits[-1][2] + digits[-1][1]))
        return digits

    def _place(self, k: Array) -> tuple[Array, Array]:
        """The slot of state k, and the unit of its lowest non-zero digit."""
        slot, lowest = jnp.zeros_like(k), jnp.ones_like(k)
        for unit, base, first in self._digits():
            whole = (lax.rem(k, jnp.int32(unit)) == 0) & (k > 0)
            digit = lax.rem(lax.div(k, jnp.int32(unit)), jnp.int32(base))
            slot, lowest = (
                jnp.where(whole, first + digit, slot),
                jnp.where(whole, unit, lowest),
            )
        return slot, lowest

    def blank(self, state: T) -> T:
        unit, _, first = self._digits()[-1]
        slots = first + self.length // unit + 1
        return jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), state)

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
