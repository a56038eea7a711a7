"""Which experiments each free parameter affects."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The Jacobian's block structure: which parameters each block of rows involves."""

    columns: np.ndarray
    """Shape `(blocks, local)`: indices of a block's individual, then shared
    parameters."""
    own: int
    """The number of individual parameters in each block."""

    @functools.cached_property
    def owner(self) -> np.ndarray:
        """The block of each parameter. The shared ones count as one more, the last."""
        owner = np.full(self.columns.max() + 1, len(self.columns))
        owner[self.columns[:, : self.own]] = np.arange(len(self.columns))[:, None]
        return owner

    @property
    def is_individual(self) -> np.ndarray:
        """For each parameter, whether one block alone has it."""
        return self.owner < len(self.columns)

    def column_mask(self, column: int) -> np.ndarray:
        """For each parameter, whether some block has it in this column."""
        return np.bincount(self.columns[:, column], minlength=len(self.owner)) > 0

    def total(self, local: np.ndarray) -> np.ndarray:
        """For each parameter, the sum over the blocks that have it."""
        return np.bincount(self.columns.ravel(), local.ravel())

    def spread(self, local: np.ndarray) -> np.ndarray:
        """A vector over all parameters, from blocks that agree on the shared
        entries."""
        vector = np.zeros(len(self.owner), local.dtype)
        vector[self.columns] = local
        return vector

    def pooled(self, column: int, x: np.ndarray) -> np.ndarray:
        """`x`, one entry for each block, summed over the blocks if `column` is
        shared."""
        return x if column < self.own else np.full(len(x), x.sum())

    def largest(self, x: np.ndarray) -> np.ndarray:
        """The maximum of `x` over each block's individual parameters, then the
        shared."""
        result = np.full(len(self.columns) + 1, -np.inf)
        np.maximum.at(result, self.owner, x)
        return result
