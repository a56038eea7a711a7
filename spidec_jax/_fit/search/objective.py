"""The loss, and its Gauss-Newton model at a point.

The loss is a negative log-likelihood, so its unit means the same in every fit: moving
one standard error from the optimum raises it by one half.
"""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..data.measured import Measured
from ..noise import AbstractNoise
from ..parameters import Parameters
from ..prediction.settings import default_rtol
from ..prediction.simulation import Linearized, Schedule, Simulation
from .arrow import BlockLeastSquares

_ERROR_GROWTH = 10.0
"""The global error of a solve, as a multiple of its tolerance."""

Penalty = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps parameter values to extra residuals, `(blocks, rows)`, and their Jacobian."""


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """The loss and its linearization at one vector of parameters."""

    values: np.ndarray  # (free,)
    loss: float
    mean: np.ndarray  # (measured,)
    slopes: np.ndarray  # (measured, local); the Jacobian of `mean`
    weight: np.ndarray  # (measured,); the derivative of a residual in `mean`
    scales: np.ndarray  # The most likely noise scales; empty if they are given.
    linear: BlockLeastSquares  # The residuals are in standard deviations.
    error: np.ndarray  # (blocks, rows); the residuals' error at the solver's rtol
    penalty_residuals: np.ndarray  # (blocks, rows); `loss` includes them
    parameters: Parameters

    @property
    def gradient(self) -> np.ndarray:
        return self.linear.gradient

    @cached_property
    def unit(self) -> np.ndarray:
        """The scale in which each parameter's steps are measured.

        It is the parameter's own magnitude, which gives a log scale, unless the
        parameter has become too small to affect the fit. On a log scale it could not
        grow back.
        """
        with np.errstate(divide="ignore"):
            unit = np.minimum(self.parameters.size, 1 / self.linear.norms)
        return np.maximum(unit, np.abs(self.values))

    @cached_property
    def reduced(self) -> BlockLeastSquares:
        """`linear` with square blocks, for steps in `unit`."""
        return self.linear.scaled(self.unit).reduced()

    @cached_property
    def predicted_gain(self) -> float:
        """The linear model's reduction of the loss, for the best step within one
        unit."""
        lower = np.maximum((self.parameters.lower - self.values) / self.unit, -1)
        upper = np.minimum((self.parameters.upper - self.values) / self.unit, 1)
        step = self.reduced.minimize(np.full(len(lower), 1e-14), lower, upper)
        return float(self.reduced.gains(step).sum())

    @cached_property
    def block_loss_errors(self) -> np.ndarray:
        """Differences in a block's loss below this may be the solver's error."""
        error = _ERROR_GROWTH * self.error
        spread = np.linalg.norm(self.linear.residual * error, axis=1)
        return spread + (error**2).sum(axis=1) / 2

    @property
    def loss_error(self) -> float:
        return float(self.block_loss_errors.sum())

    @property
    def fully_converged(self) -> bool:
        """Whether the predicted gain is negligible, even beside the solver's error."""
        return self.predicted_gain <= max(
            1e-9, 0.01**2 * float(np.sum(self.error**2)) / 2
        )

    @property
    def converged(self) -> bool:
        """Within a tenth of a standard error of the optimum, or the solver's error."""
        return self.predicted_gain <= max(0.1**2, float(np.sum(self.error**2))) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The loss of a fit as a function of the vector of free parameters."""

    simulation: Simulation
    cells: Measured
    noise: AbstractNoise
    parameters: Parameters
    rtol: float
    penalty: Penalty | None = None

    def __call__(self, values: np.ndarray) -> Point | None:
        """Evaluate at `values`. None if a solve fails or the loss is not finite."""
        mean, slopes, solved, _ = self.linearize(values)
        return self._point(values, mean, slopes) if solved.all() else None

    def linearize(self, values: np.ndarray, ts: np.ndarray | None = None) -> Linearized:
        """The predictions at the data's times, or at `ts`: `(experiments, rows)`."""
        schedule = self.schedule if ts is None else self.simulation.schedule(ts)
        local = self.parameters.per_experiment(values, len(self.cells.ts))
        return self.simulation.linearize(self.parameters.local, local, schedule)

    @cached_property
    def schedule(self) -> Schedule:
        return self.simulation.schedule(self.cells.ts)

    def window(self, fraction: float) -> "Objective":
        """The same fit to the earliest `fraction` of each experiment's times."""
        cells, keep = self.cells.early(fraction, not self.simulation.fixed_steps)
        return dataclasses.replace(self, cells=cells, noise=self.noise.select(keep))

    @cached_property
    def block(self) -> np.ndarray:
        """The block of each measured value."""
        return self.cells.experiment * bool(self.parameters.pattern.own)

    def by_block(self, x: np.ndarray) -> np.ndarray:
        """The sums of `x` over each block's values, which lie along its first axis."""
        return np.add.reduceat(x, self._block_starts)

    @np.errstate(all="ignore")
    def gains(self, point: Point, trial: Point) -> np.ndarray:
        """How far each block's loss falls from `point` to `trial`, at
        `point.scales`."""
        scale = self.noise.scale(point.scales)
        each = self.noise.nll(point.mean, scale) - self.noise.nll(trial.mean, scale)
        squares = point.penalty_residuals**2 - trial.penalty_residuals**2
        return self.by_block(each) + squares.sum(axis=1) / 2

    @property
    def sample_size(self) -> int:
        return len(self.noise.measured)

    def degrees_of_freedom(self, identified: int) -> float:
        """Those of Student's t, if the data determine so many parameters."""
        return (
            self.sample_size - identified if self.noise.estimates_variance else np.inf
        )

    def penalty_rows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks, local = self.parameters.pattern.columns.shape
        none = np.zeros((blocks, 0)), np.zeros((blocks, 0, local))
        return none if self.penalty is None else self.penalty(values)

    @cached_property
    def _block_starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.block, prepend=-1))

    @np.errstate(all="ignore")  # What is not finite is caught at the end.
    def _point(
        self, values: np.ndarray, mean: np.ndarray, slopes: np.ndarray
    ) -> Point | None:
        noise, index = self.noise, self.cells.index
        mean, slopes = mean[index], slopes[index]
        if np.isnan(mean).any():
            return None
        # The scale is optimal for `mean`, so it adds nothing to the gradient.
        estimated = noise.given is None
        scales = (
            noise.estimate_scale(mean, default_rtol()) if estimated else np.zeros(0)
        )
        scale = noise.scale(scales)
        residual, weight = noise.residuals(mean, scale)
        # The slope may be that of log 0, far below a detection limit.
        slopes[weight == 0] = 0
        error = self.rtol * weight * (1.0 if noise.log else np.abs(mean))

        row = np.arange(len(mean)) - self._block_starts[self.block]
        penalty_residuals, penalty_slopes = self.penalty_rows(values)
        data, extra = row.max() + 1, penalty_residuals.shape[1]
        rows = np.zeros((len(self._block_starts), data + extra, slopes.shape[1] + 2))
        rows[self.block, row] = np.column_stack(
            [error, residual, weight[:, None] * slopes]
        )
        rows[:, data:, 1], rows[:, data:, 2:] = penalty_residuals, penalty_slopes
        linear = BlockLeastSquares(rows[..., 1], rows[..., 2:], self.parameters.pattern)
        loss = float(noise.nll(mean, scale).sum() + np.sum(penalty_residuals**2) / 2)
        if not np.isfinite(loss + linear.norms.sum() + residual.sum()):
            return None
        return Point(
            values=values,
            loss=loss,
            mean=mean,
            slopes=slopes,
            weight=weight,
            scales=scales,
            linear=linear,
            error=rows[..., 0],
            penalty_residuals=penalty_residuals,
            parameters=self.parameters,
        )


Request = tuple[Objective, np.ndarray]
Search = Generator[Request, Point | None, Any]
"""A generator that yields the evaluations it needs and is sent their results.

A search is thus written as a plain loop, while many searches can share one batched
solve.
"""


def evaluate_together(
    requests: Sequence[Request], copies: Simulation
) -> list[Point | None]:
    """Evaluate all `requests` in one solve of `copies` of the fit's experiments."""
    parameters, count = requests[0][0].parameters, len(requests[0][0].cells.ts)
    lanes = len(copies.experiments) // count
    padded = [*requests, *[requests[0]] * (lanes - len(requests))]
    local = np.vstack(
        [parameters.per_experiment(values, count) for _, values in padded]
    )
    schedule = copies.schedule(np.vstack([window.cells.ts for window, _ in padded]))
    batch = copies.linearize(parameters.local, local, schedule)
    parts = batch.mean, batch.slopes, batch.solved
    mean, slopes, solved = (np.split(x, lanes) for x in parts)
    return [
        window._point(values, mean[lane], slopes[lane]) if solved[lane].all() else None
        for lane, (window, values) in enumerate(requests)
    ]
