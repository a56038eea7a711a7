"""The sparsity pattern of a Jacobian, and its compression by column colouring."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Compressed = Float[Array, "colours size lanes"]
"""The sum of each colour's columns of a Jacobian. Columns of one colour share no row,
so each entry of the sum is a single entry of the Jacobian."""


class Sparsity:
    """A Jacobian's pattern, computed lazily since explicit solvers never need it."""

    def __init__(self, size: int, sources: Callable[[], list[int]] | None) -> None:
        """`sources()` gives each row's columns as a bit mask; None means dense."""
        self.size, self._sources = size, sources

    @functools.cached_property
    def rows(self) -> list[np.ndarray]:
        """The column indices of each row's nonzeros, always including the diagonal."""
        if self._sources is None:
            return [np.arange(self.size)] * self.size
        length = self.size // 8 + 1
        packed = (
            np.frombuffer((bits | 1 << row).to_bytes(length, "little"), np.uint8)
            for row, bits in enumerate(self._sources())
        )
        return [np.flatnonzero(np.unpackbits(x, bitorder="little")) for x in packed]

    @functools.cached_property
    def count(self) -> int:
        return sum(map(len, self.rows))

    @functools.cached_property
    def colour(self) -> np.ndarray:
        """Each column's colour, by greedy colouring with the fullest columns first."""
        if max(map(len, self.rows)) == self.size:
            return np.arange(self.size)
        columns = [[] for _ in self.rows]
        for row, entries in enumerate(self.rows):
            for column in entries:
                columns[column].append(row)
        colour, used = np.zeros(self.size, int), [0] * self.size
        for column in sorted(range(self.size), key=lambda j: -len(columns[j])):
            taken = functools.reduce(int.__or__, (used[i] for i in columns[column]))
            free = ~taken & (taken + 1)
            colour[column] = free.bit_length() - 1
            for row in columns[column]:
                used[row] |= free
        return colour

    @property
    def colours(self) -> int:
        return int(self.colour.max()) + 1

    @property
    def diagonal(self) -> Array:
        """The mask of the diagonal in a `Compressed`; also the seed vectors."""
        colours = jnp.arange(self.colours, dtype=jnp.int32)
        return (colours[:, None] == self.colour.astype(np.int32))[..., None]

    def diagonal_of(self, matrix: Compressed) -> Float[Array, "size lanes"]:
        place = (self.colour * self.size + np.arange(self.size)).astype(np.uint32)
        entries = matrix.reshape(-1, matrix.shape[-1])
        return entries.at[place].get(mode="promise_in_bounds")

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """The Jacobian column of each `Compressed` entry, or its row if unused."""
        columns = np.tile(np.arange(self.size, dtype=np.int32), (self.colours, 1))
        for row, entries in enumerate(self.rows):
            columns[self.colour[entries], row] = entries
        return columns

    def expanded(self, matrix: Compressed) -> Float[Array, "size size lanes"]:
        """The dense Jacobian."""
        if self.count == self.size**2:
            return matrix.swapaxes(0, 1)
        own = self.columns[self.colour] == np.arange(self.size)[:, None]
        return jnp.where(own[..., None], matrix[self.colour], 0).swapaxes(0, 1)
