"""Block-arrow matrices of directions in parameter space, such as covariance roots."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..parameters import Pattern
from .arrow import BlockLeastSquares


@dataclasses.dataclass(frozen=True, eq=False)
class Directions:
    """Directions in parameter space, stored block by block.

    The first `pattern.own` directions exist once for each block, and move only its
    individual parameters. The others move the shared parameters, and the individual
    ones with them.
    """

    entries: np.ndarray  # (blocks, local, directions)
    pattern: Pattern

    @staticmethod
    def split(
        linear: BlockLeastSquares, cutoff: float
    ) -> tuple["Directions", "Directions"]:
        """Split by singular value: the directions above `cutoff`, and the others.

        The former are a square root of the pseudo-inverse of JᵀJ. The latter have about
        unit length. `linear` must have square blocks.
        """
        own, (blocks, _, local) = linear.pattern.own, linear.jacobian.shape
        left, singular, right = np.linalg.svd(linear.jacobian[..., :own], False)
        strong, weak = _split_by_cutoff(singular, right, cutoff)
        left, shared = left * (singular > cutoff)[:, None], linear.jacobian[..., own:]
        # Project out what the individual parameters can compensate for.
        projection = left.mT @ shared
        rest = (shared - left @ projection).reshape(blocks * local, local - own)
        _, singular, right = np.linalg.svd(rest, False)
        coupling = -strong @ projection
        first, second = (
            Directions(_block_triangle(individual, coupling, joint), linear.pattern)
            for individual, joint in zip(
                (strong, weak), _split_by_cutoff(singular, right, cutoff), strict=True
            )
        )
        return first, second

    def whitened(self, hessian: np.ndarray, min_curvature: float) -> "Directions":
        """A square root of the inverse Hessian, given by blocks in these directions.

        Eigenvalues are raised to at least `min_curvature`.
        """
        own = self.pattern.own

        def inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            curvatures, axes = np.linalg.eigh(matrix)
            root = axes / np.sqrt(np.maximum(curvatures, min_curvature))[..., None, :]
            return root, root * (curvatures > min_curvature)[..., None, :]

        individual, curved = inverse_root(hessian[:, :own, :own])
        coupling = -curved @ curved.mT @ hessian[:, :own, own:]
        rest = hessian[:, own:, own:] + hessian[:, own:, :own] @ coupling
        joint, _ = inverse_root(rest.sum(axis=0))
        return Directions(
            self.entries @ _block_triangle(individual, coupling, joint), self.pattern
        )

    def scaled(self, factors: np.ndarray) -> "Directions":
        """The directions with each parameter's entries multiplied by its factor."""
        entries = self.entries * factors[self.pattern.columns, None]
        return Directions(entries, self.pattern)

    def normalized(self) -> "Directions":
        """Each nonzero direction scaled to a maximum norm of 1."""
        size, own = np.abs(self.entries).max(axis=1), self.pattern.own
        size[:, own:] = size[:, own:].max(axis=0)
        return Directions(
            self.entries / np.where(size > 0, size, 1)[:, None], self.pattern
        )

    def each(self) -> Iterator[np.ndarray]:
        """The directions as vectors. The blocks' k-th individual ones share a
        vector."""
        for entries in np.moveaxis(self.entries, -1, 0):
            yield self.pattern.spread(entries)

    @property
    def norms(self) -> np.ndarray:
        """The norm of each parameter's row: its standard error, for a covariance
        root."""
        return self.pattern.spread(np.linalg.norm(self.entries, axis=-1))

    @property
    def count(self) -> int:
        """The number of nonzero directions."""
        moves, own = np.count_nonzero(self.entries, axis=1) > 0, self.pattern.own
        return int(moves[:, :own].sum() + moves[:, own:].any(axis=0).sum())

    def dense(self) -> np.ndarray:
        """The directions as a matrix, shape `(parameters, all directions)`."""
        columns, own = self.pattern.columns, self.pattern.own
        blocks, _, count = self.entries.shape
        places = np.arange(count) + own * np.where(
            np.arange(count) < own, np.arange(blocks)[:, None], blocks - 1
        )
        matrix = np.zeros((columns.max() + 1, count + own * (blocks - 1)))
        matrix[columns[..., None], places[:, None]] = self.entries
        return matrix


def _split_by_cutoff(
    singular: np.ndarray, right: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Right singular vectors above `cutoff`, over their singular values; the others."""
    strong = singular[..., None, :] > cutoff
    inverse = strong / np.where(strong, singular[..., None, :], 1)
    return right.mT * inverse, right.mT * ~strong


def _block_triangle(
    individual: np.ndarray, coupling: np.ndarray, joint: np.ndarray
) -> np.ndarray:
    """`[[individual, coupling @ joint], [0, joint]]` for each block."""
    own, shared = individual.shape[-1], len(joint)
    matrix = np.zeros((len(individual), own + shared, own + shared))
    matrix[:, :own, :own], matrix[:, own:, own:] = individual, joint
    matrix[:, :own, own:] = coupling @ joint
    return matrix
