"""Least squares whose cost grows with the experiments, and not with their square.

An experiment's rows hold only its own parameters and the shared ones. With no
parameter of its own, all rows are one block, and this is the dense problem.
"""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Where a block's columns lie in the vector of all parameters."""

    columns: np.ndarray  # (blocks, local); first a block's own, then the shared
    own: int

    @functools.cached_property
    def owner(self) -> np.ndarray:
        """The block of each parameter. The shared ones count as one more, the last."""
        owner = np.full(self.columns.max() + 1, len(self.columns))
        owner[self.columns[:, : self.own]] = np.arange(len(self.columns))[:, None]
        return owner

    @property
    def is_own(self) -> np.ndarray:
        """For each parameter, whether one block alone has it."""
        return self.owner < len(self.columns)

    def in_column(self, column: int) -> np.ndarray:
        """For each parameter, whether some block has it in this column."""
        return np.bincount(self.columns[:, column], minlength=len(self.owner)) > 0

    def total(self, local: np.ndarray) -> np.ndarray:
        """For each parameter, the sum over the blocks that have it."""
        return np.bincount(self.columns.ravel(), local.ravel())

    def spread(self, local: np.ndarray) -> np.ndarray:
        """For each parameter its entry, on which the blocks that have it agree."""
        vector = np.zeros(len(self.owner), local.dtype)
        vector[self.columns] = local
        return vector

    def pooled(self, column: int, x: np.ndarray) -> np.ndarray:
        """For each block, the sum of `x` over all that share this column with it."""
        return x if column < self.own else np.full(len(x), x.sum())

    def largest(self, x: np.ndarray) -> np.ndarray:
        """For each owner, the largest `x` of its parameters."""
        result = np.full(len(self.columns) + 1, -np.inf)
        np.maximum.at(result, self.owner, x)
        return result


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """The residuals as `residual + jacobian @ step`. Spare rows are zero."""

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
        """Of each parameter's column."""
        return np.sqrt(self.pattern.total((self.jacobian**2).sum(axis=1)))

    def change(self, step: np.ndarray) -> np.ndarray:
        return (self.jacobian @ step[self.pattern.columns, None])[..., 0]

    def gains(self, step: np.ndarray) -> np.ndarray:
        """How far `step` lowers half the sum of squares of each block."""
        change = self.change(step)
        return -(change * (self.residual + change / 2)).sum(axis=1)

    def scaled(self, unit: np.ndarray) -> "Linear":
        jacobian = self.jacobian * unit[self.pattern.columns][:, None]
        return Linear(self.residual, jacobian, self.pattern)

    def reduced(self) -> "Linear":
        """The same problem, with as many rows as columns in each block."""
        triangle = _triangle(np.dstack([self.jacobian, self.residual]))[:, :-1]
        return Linear(triangle[..., -1], triangle[..., :-1], self.pattern)

    def minimize(
        self, damping: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """The best step within bounds, under the penalty `damping * step**2 / 2`.

        This is the active set method, but in each round every block may meet a bound.
        """
        step = best = np.zeros_like(lower)
        held, most = self._pressing(step, damping, lower, upper), 0.0
        for _ in range(20 + 4 * self.jacobian.shape[-1]):
            target = np.where(held, step, self._damped(held * step, ~held, damping))
            allowed = np.clip(target, lower, upper)
            if (beyond := allowed != target).any():
                fraction = np.ones_like(step)
                fraction[beyond] = (allowed - step)[beyond] / (target - step)[beyond]
                reach = -self.pattern.largest(-fraction)
                reach = np.minimum(reach[self.pattern.owner], reach[-1])
                met = beyond & (fraction <= reach)
                step = np.clip(step + reach * (target - step), lower, upper)
                step, held = np.where(met, allowed, step), held | met
            else:
                step = target
            gain = self.gains(step).sum() - damping @ step**2 / 2
            if gain > most:
                best, most = step, gain
            if not beyond.any():
                held, before = held & self._pressing(step, damping, lower, upper), held
                if np.array_equal(held, before):
                    break
        return best

    def _pressing(
        self,
        step: np.ndarray,
        damping: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> np.ndarray:
        moved = Linear(self.residual + self.change(step), self.jacobian, self.pattern)
        slope = moved.gradient + damping * step
        return step == np.where(slope > 0, lower, upper)

    def _damped(
        self, start: np.ndarray, free: np.ndarray, damping: np.ndarray
    ) -> np.ndarray:
        """The best step in the `free` parameters: each block's own are eliminated."""
        columns, own = self.pattern.columns, self.pattern.own
        blocks, local = columns.shape
        rows = np.dstack(
            [self.jacobian * free[columns][:, None], self.residual + self.change(start)]
        )
        # Each block takes its part of the shared parameters' penalty.
        weights = damping[columns] / np.where(np.arange(local) < own, 1, blocks)
        penalty = np.sqrt(weights)[..., None] * np.eye(local, local + 1)
        triangle = _triangle(np.concatenate([rows, penalty], axis=1))
        rest = triangle[:, own:, own:].reshape(1, -1, local + 1 - own)
        rest = (_triangle(rest) if blocks > 1 else rest)[0, :-1]
        step = np.zeros_like(start)
        step[columns[0, own:]] = shared = np.linalg.solve(rest[:, :-1], -rest[:, -1])
        if own:
            right = triangle[:, :own, own:] @ np.append(shared, 1)[:, None]
            step[columns[:, :own]] = np.linalg.solve(triangle[:, :own, :own], -right)[
                ..., 0
            ]
        return step


def _triangle(matrices: np.ndarray) -> np.ndarray:
    """The square factor R of each."""
    triangle = np.asarray(np.linalg.qr(matrices, "r"))
    if (missing := triangle.shape[2] - triangle.shape[1]) == 0:
        return triangle
    return np.pad(triangle, [(0, 0), (0, missing), (0, 0)])
