"""Bounded linear least squares with a block-arrow Jacobian.

An experiment's rows involve only its individual parameters and the shared ones, so
block QR costs time linear in the number of experiments. With no individual parameters,
all rows form one block and this is the dense problem.
"""

import dataclasses
import functools

import numpy as np

from ..parameters import Pattern


@dataclasses.dataclass(frozen=True, eq=False)
class BlockLeastSquares:
    """The linearized residuals `residual + jacobian @ step`. Padding rows are zero."""

    residual: np.ndarray  # (blocks, rows)
    jacobian: np.ndarray  # (blocks, rows, local)
    pattern: Pattern

    @property
    def block_gradients(self) -> np.ndarray:
        return (self.residual[:, None] @ self.jacobian)[:, 0]

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        return self.pattern.total(self.block_gradients)

    @functools.cached_property
    def norms(self) -> np.ndarray:
        """The norm of each parameter's column of the Jacobian."""
        return np.sqrt(self.pattern.total((self.jacobian**2).sum(axis=1)))

    def change(self, step: np.ndarray) -> np.ndarray:
        """`jacobian @ step`, shape `(blocks, rows)`."""
        return (self.jacobian @ step[self.pattern.columns, None])[..., 0]

    def gains(self, step: np.ndarray) -> np.ndarray:
        """How far `step` lowers half the sum of squares of each block."""
        change = self.change(step)
        return -(change * (self.residual + change / 2)).sum(axis=1)

    def scaled(self, unit: np.ndarray) -> "BlockLeastSquares":
        """The same problem, for steps that are measured in `unit`."""
        jacobian = self.jacobian * unit[self.pattern.columns][:, None]
        return BlockLeastSquares(self.residual, jacobian, self.pattern)

    def reduced(self) -> "BlockLeastSquares":
        """An equivalent problem with square blocks, by QR factorization."""
        triangle = _qr_factor(np.dstack([self.jacobian, self.residual]))[:, :-1]
        return BlockLeastSquares(triangle[..., -1], triangle[..., :-1], self.pattern)

    def with_rows(self, rows: np.ndarray) -> "BlockLeastSquares":
        """A reduced problem with the same gradient, and `rowsᵀ rows` added to JᵀJ."""
        residual = np.pad(self.residual, [(0, 0), (0, rows.shape[1])])
        jacobian = np.concatenate([self.jacobian, rows], axis=1)
        return BlockLeastSquares(residual, jacobian, self.pattern).reduced()

    def minimize(
        self, damping: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """The best step within bounds, under the penalty `damping * step**2 / 2`.

        This is an active-set method in which every block may add a bound in each round.
        """
        step = best = np.zeros_like(lower)
        active, best_gain = self._binding(step, damping, lower, upper), 0.0
        for _ in range(20 + 4 * self.jacobian.shape[-1]):
            target = np.where(
                active, step, self._solve_free(active * step, ~active, damping)
            )
            allowed = np.clip(target, lower, upper)
            if (beyond := allowed != target).any():
                fraction = np.ones_like(step)
                fraction[beyond] = (allowed - step)[beyond] / (target - step)[beyond]
                length = -self.pattern.largest(-fraction)
                length = np.minimum(length[self.pattern.owner], length[-1])
                blocking = beyond & (fraction <= length)
                step = np.clip(step + length * (target - step), lower, upper)
                step, active = np.where(blocking, allowed, step), active | blocking
            else:
                step = target
            gain = self.gains(step).sum() - damping @ step**2 / 2
            if gain > best_gain:
                best, best_gain = step, gain
            if not beyond.any():
                active, before = (
                    active & self._binding(step, damping, lower, upper),
                    active,
                )
                if np.array_equal(active, before):
                    break
        return best

    def _binding(
        self,
        step: np.ndarray,
        damping: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> np.ndarray:
        """Where `step` is on a bound and the gradient points out of bounds."""
        moved = BlockLeastSquares(
            self.residual + self.change(step), self.jacobian, self.pattern
        )
        slope = moved.gradient + damping * step
        return step == np.where(slope > 0, lower, upper)

    def _solve_free(
        self, start: np.ndarray, free: np.ndarray, damping: np.ndarray
    ) -> np.ndarray:
        """The damped step in the `free` parameters, with the others at `start`.

        QR eliminates each block's individual parameters, which leaves a dense problem
        in the shared ones.
        """
        columns, own = self.pattern.columns, self.pattern.own
        blocks, local = columns.shape
        rows = np.dstack(
            [self.jacobian * free[columns][:, None], self.residual + self.change(start)]
        )
        # Each block takes its part of the shared parameters' penalty.
        weights = damping[columns] / np.where(np.arange(local) < own, 1, blocks)
        penalty = np.sqrt(weights)[..., None] * np.eye(local, local + 1)
        triangle = _qr_factor(np.concatenate([rows, penalty], axis=1))
        rest = triangle[:, own:, own:].reshape(1, -1, local + 1 - own)
        rest = (_qr_factor(rest) if blocks > 1 else rest)[0, :-1]
        step = np.zeros_like(start)
        step[columns[0, own:]] = shared = np.linalg.solve(rest[:, :-1], -rest[:, -1])
        if own:
            right = triangle[:, :own, own:] @ np.append(shared, 1)[:, None]
            individual = np.linalg.solve(triangle[:, :own, :own], -right)
            step[columns[:, :own]] = individual[..., 0]
        return step


def _qr_factor(matrices: np.ndarray) -> np.ndarray:
    """The factor R of each matrix, padded with zero rows to be square."""
    triangle = np.asarray(np.linalg.qr(matrices, "r"))
    if (missing := triangle.shape[2] - triangle.shape[1]) == 0:
        return triangle
    return np.pad(triangle, [(0, 0), (0, missing), (0, 0)])
