"""The marginal loss, in the form that the search and the intervals of `fit` take.

That is a least-squares problem. Its Jacobian is a square root of the expected
information, and its residuals give the loss's own gradient. So Levenberg-Marquardt on
it is Fisher scoring.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..noise.gaussian import Normal
from ..search.arrow import BlockLeastSquares
from ..search.objective import Objective, Point
from .information import expected_information
from .laplace import Laplace
from .model import Model
from .modes import find_modes

_MIN_RTOL = 1e-6
"""The gradient rests on differences, so it is no more accurate than this."""
_MAX_FORECAST = 1.0
"""A start for the modes lies within this many e-folds of those found before."""
_MIN_EIGENVALUE = 1e-12
"""Below this share of the diagonal, information is rounding error."""


@dataclasses.dataclass(frozen=True, eq=False)
class MarginalPoint(Point):
    laplace: Laplace
    response: np.ndarray

    @cached_property
    def block_loss_errors(self) -> np.ndarray:
        return np.array([self.laplace.modes.loss_error])

    @property
    def fully_converged(self) -> bool:
        return self.predicted_gain <= max(_MIN_RTOL, 10 * self.laplace.objective.rtol)

    def forecast(self, values: np.ndarray) -> np.ndarray:
        """The logarithms at the modes for the parameters `values`, to first order."""
        with np.errstate(all="ignore"):
            change = self.values * np.log(values / self.values)
        linear = self.parameters.signed | ~np.isfinite(change)
        change = self.response @ np.where(linear, values - self.values, change)
        return self.laplace.logs + np.clip(change, -_MAX_FORECAST, _MAX_FORECAST)


class _Scores(Normal):
    """Stands for the noise: the residuals are already in standard deviations."""

    @property
    def is_least_squares(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class MarginalObjective(Objective):
    model: Any = None
    known: list[MarginalPoint] = dataclasses.field(default_factory=list)
    """The lowest point so far and the last. The modes are sought from the nearer."""
    report: Callable[[float], Any] | None = None
    """It is called with the lowest loss after each evaluation."""

    @staticmethod
    def of(model: Model) -> "MarginalObjective":
        inner, zeros = (
            model.conditional.objective,
            np.zeros(len(model.parameters.guess)),
        )
        return MarginalObjective(
            simulation=inner.simulation,
            cells=inner.cells,
            noise=_Scores(zeros, zeros != 0, zeros.astype(int), zeros + 1),
            parameters=model.parameters,
            rtol=max(inner.rtol, _MIN_RTOL),
            model=model,
        )

    def __call__(self, values: np.ndarray) -> MarginalPoint | None:
        point = self.at(values, [self._forecast(values)]) if self.known else None
        return point or self.at(values, [None])

    def at(self, values: np.ndarray, starts: list[Any]) -> MarginalPoint | None:
        """Seek the modes from each of `starts`: logarithms, or None for the typical."""
        model, distribution = self.model, self.model.at(values)
        inner = model.conditional.objective
        pattern = inner.parameters.pattern
        typical = np.log(distribution.typical[: pattern.own])
        zeros = np.zeros((len(pattern.columns), pattern.own))
        effects = [zeros if x is None else x - typical for x in starts]
        if (modes := find_modes(inner, distribution, effects)) is None:
            return None
        if (point := self._marginal_point(Laplace(model, values, modes))) is not None:
            self.known[:] = min([point, *self.known], key=_marginal_loss), point
            if self.report is not None:
                self.report(_marginal_loss(self.known[0]))
        return point

    @cached_property
    def block(self) -> np.ndarray:
        return self.noise.group

    def gains(self, point: Point, trial: Point) -> np.ndarray:
        return np.array([point.loss - trial.loss])

    @property
    def sample_size(self) -> int:
        return len(self.cells.ts)

    def degrees_of_freedom(self, identified: int) -> float:
        """A typical value is a mean over the subjects, whose spread is estimated."""
        return self.sample_size - 1

    def _forecast(self, values: np.ndarray) -> np.ndarray:
        def distance(point: Point) -> Any:
            return np.linalg.norm((values - point.values) * point.linear.norms)

        return min(self.known, key=distance).forecast(values)

    def _marginal_point(self, laplace: Laplace) -> MarginalPoint | None:
        if (marginal := laplace.marginal()) is None:
            return None
        if not np.isfinite(information := expected_information(laplace)).all():
            return None
        residual, jacobian = _square_root(information, marginal.gradient)
        penalty, rows = self.penalty_rows(laplace.values)
        linear = BlockLeastSquares(
            np.append(residual, penalty)[None],
            np.vstack([jacobian, rows[0]])[None],
            self.parameters.pattern,
        )
        return MarginalPoint(
            values=laplace.values,
            loss=marginal.loss + float(np.sum(penalty**2)) / 2,
            mean=residual,
            slopes=jacobian,
            weight=np.ones(len(residual)),
            scales=np.zeros(0),
            linear=linear,
            error=np.full(linear.residual.shape, self.rtol),
            penalty_residuals=penalty,
            parameters=self.parameters,
            laplace=laplace,
            response=marginal.response,
        )


def _marginal_loss(point: Point) -> float:
    return point.loss - float(np.sum(point.penalty_residuals**2)) / 2


def _square_root(
    information: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """r and J for which JᵀJ is `information` and Jᵀr is `gradient`."""
    size = np.sqrt(np.maximum(np.diag(information), 0))
    inverse = 1 / np.where(size > 0, size, np.inf)
    curvatures, axes = np.linalg.eigh(information * np.outer(inverse, inverse))
    roots = np.sqrt(np.where(curvatures > _MIN_EIGENVALUE, curvatures, 0))
    residual = axes / np.where(roots > 0, roots, np.inf) @ axes.T @ (inverse * gradient)
    return residual, axes * roots @ axes.T * size
