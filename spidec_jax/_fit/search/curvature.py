"""The curvature of the loss that JᵀJ leaves out, learnt from the changes of J.

Where two parameters have nearly the same effect, as two rates in series do, JᵀJ is
nearly singular and the residuals' own curvature dominates. Damping could stand in for
it, but would hold back all other parameters too.
"""

from typing import NamedTuple

import numpy as np

from .arrow import BlockLeastSquares
from .objective import Point

_MAX_SECANT = 1.0
"""Over more standard errors than this the residuals change, and so their curvature."""


class Curvature(NamedTuple):
    """For each block, a square root of the missing curvature, in `Point.unit`."""

    rows: np.ndarray  # (blocks, local, local)

    @staticmethod
    def zero(point: Point) -> "Curvature":
        return Curvature(np.zeros_like(point.reduced.jacobian))

    def model(self, point: Point) -> BlockLeastSquares:
        """The quadratic model of the loss at `point`, with this curvature added."""
        return point.reduced.with_rows(self.rows) if self.rows.any() else point.reduced

    def after(
        self, point: Point, trial: Point, step: np.ndarray, kinked: np.ndarray
    ) -> "Curvature":
        """The BFGS update of each block, from the `step` that led to `trial`.

        A block starts afresh after a long step, or if it has a `kinked` parameter.
        """
        # The derivative of `Parameters.move` at the end of the step.
        stretch = point.unit * np.where(point.parameters.signed, 1, np.exp(step))
        start, end = point.linear.scaled(point.unit), trial.linear.scaled(stretch)
        move = step[start.pattern.columns, None]
        change = start.jacobian @ move
        # The residuals at either end hold a part that the next step removes, as on the
        # wall of a bent valley. Those that the linear model leaves do not.
        missed = (start.residual[:, None] + change.mT) @ (end.jacobian - start.jacobian)
        # Replace what was known along the step. Negative curvature is left out.
        known = self.rows @ move
        known = known * _inverse_root(known.mT @ known)
        kept = self.rows - known @ (known.mT @ self.rows)
        rows = np.concatenate([kept, missed * _inverse_root(missed @ move)], axis=1)
        rows[np.linalg.norm(change[..., 0], axis=1) > _MAX_SECANT] = 0
        rows[kinked[start.pattern.columns].any(axis=1)] = 0
        return Curvature(np.asarray(np.linalg.qr(rows, "r")))


def _inverse_root(x: np.ndarray) -> np.ndarray:
    """`1 / sqrt(x)`, or zero where `x` is not positive."""
    return 1 / np.sqrt(np.where(x > 0, x, np.inf))
