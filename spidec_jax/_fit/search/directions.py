"""Directions among the parameters, such as the columns of a covariance's root."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .arrow import Linear, Pattern


@dataclasses.dataclass(frozen=True, eq=False)
class Directions:
    """The first so many move one block's own parameters, and each block has its own.

    The rest move the shared parameters, and all others with them.
    """

    entries: np.ndarray  # (blocks, local, directions)
    pattern: Pattern

    @staticmethod
    def split(linear: Linear, cutoff: float) -> tuple["Directions", "Directions"]:
        """By singular values: those above `cutoff`, and the others.

        The first are a root of the inverse of JᵀJ. The others have about the length 1.
        `linear` is reduced.
        """
        own, (blocks, _, local) = linear.pattern.own, linear.jacobian.shape
        left, singular, right = np.linalg.svd(linear.jacobian[..., :own], False)
        strong, weak = _sorted_out(singular, right, cutoff)
        left, shared = left * (singular > cutoff)[:, None], linear.jacobian[..., own:]
        # What a block's own parameters can make up for tells nothing of the shared.
        made_up = left.mT @ shared
        rest = (shared - left @ made_up).reshape(blocks * local, local - own)
        _, singular, right = np.linalg.svd(rest, False)
        follow = -strong @ made_up
        first, second = (
            Directions(_joined(alone, follow, together), linear.pattern)
            for alone, together in zip(
                (strong, weak), _sorted_out(singular, right, cutoff), strict=True
            )
        )
        return first, second

    def whitened(self, hessian: np.ndarray, least: float) -> "Directions":
        """A root of the inverse Hessian, from each block's part along these directions.

        Curvatures count as at least `least`.
        """
        own = self.pattern.own

        def inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            curvatures, axes = np.linalg.eigh(matrix)
            root = axes / np.sqrt(np.maximum(curvatures, least))[..., None, :]
            return root, root * (curvatures > least)[..., None, :]

        alone, curved = inverse_root(hessian[:, :own, :own])
        follow = -curved @ curved.mT @ hessian[:, :own, own:]
        rest = hessian[:, own:, own:] + hessian[:, own:, :own] @ follow
        together, _ = inverse_root(rest.sum(axis=0))
        return Directions(self.entries @ _joined(alone, follow, together), self.pattern)

    def scaled(self, factors: np.ndarray) -> "Directions":
        """With one factor for each parameter."""
        entries = self.entries * factors[self.pattern.columns, None]
        return Directions(entries, self.pattern)

    def normalized(self) -> "Directions":
        """Each with 1 as its largest move, unless it has none."""
        size, own = np.abs(self.entries).max(axis=1), self.pattern.own
        size[:, own:] = size[:, own:].max(axis=0)
        return Directions(
            self.entries / np.where(size > 0, size, 1)[:, None], self.pattern
        )

    def each(self) -> Iterator[np.ndarray]:
        """As vectors over all parameters. Those of all blocks' own come together."""
        for entries in np.moveaxis(self.entries, -1, 0):
            yield self.pattern.spread(entries)

    @property
    def norms(self) -> np.ndarray:
        """For each parameter, the length of its moves."""
        return self.pattern.spread(np.linalg.norm(self.entries, axis=-1))

    @property
    def count(self) -> int:
        """Of the directions that are not zero."""
        moves, own = np.count_nonzero(self.entries, axis=1) > 0, self.pattern.own
        return int(moves[:, :own].sum() + moves[:, own:].any(axis=0).sum())

    def dense(self) -> np.ndarray:
        """Shape `(parameters, all directions)`."""
        columns, own = self.pattern.columns, self.pattern.own
        blocks, _, count = self.entries.shape
        places = np.arange(count) + own * np.where(
            np.arange(count) < own, np.arange(blocks)[:, None], blocks - 1
        )
        matrix = np.zeros((columns.max() + 1, count + own * (blocks - 1)))
        matrix[columns[..., None], places[:, None]] = self.entries
        return matrix


def _sorted_out(
    singular: np.ndarray, right: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    strong = singular[..., None, :] > cutoff
    inverse = strong / np.where(strong, singular[..., None, :], 1)
    return right.mT * inverse, right.mT * ~strong


def _joined(alone: np.ndarray, follow: np.ndarray, together: np.ndarray) -> np.ndarray:
    """Each block's upper triangle of four parts."""
    own, shared = alone.shape[-1], len(together)
    matrix = np.zeros((len(alone), own + shared, own + shared))
    matrix[:, :own, :own], matrix[:, own:, own:] = alone, together
    matrix[:, :own, own:] = follow @ together
    return matrix
