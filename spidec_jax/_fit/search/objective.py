"""The loss near a point, as a linear least-squares problem.

The loss is a negative log-likelihood, so its unit means the same in every fit: moving
one standard error from the optimum costs one half.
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
from ..prediction.simulation import Linearized, Simulation
from ..prediction.stages import Times
from .arrow import Linear

# A solve's error adds up over its steps, to some multiple of its tolerance.
_ERROR_GROWTH = 10.0

Pin = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""One more row for each block: its residual and its Jacobian, at given values."""


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """All that the search knows about one vector of parameters."""

    values: np.ndarray  # (free,)
    loss: float
    mean: np.ndarray  # (measured,)
    slopes: np.ndarray  # (measured, local), of `mean`
    weight: np.ndarray  # (measured,), the slope of a residual in `mean`
    scales: np.ndarray  # The noise's most likely ones, if they are not given.
    linear: Linear  # Its residuals are in standard deviations.
    error: np.ndarray  # (blocks, rows), how far the solver's tolerance moves those
    pinned: np.ndarray  # (blocks,), the residuals of a `Pin`, which `loss` includes
    parameters: Parameters

    @property
    def gradient(self) -> np.ndarray:
        return self.linear.gradient

    @cached_property
    def unit(self) -> np.ndarray:
        """In which steps are measured.

        A parameter is its own unit, which is a log scale, unless it has become too
        small to matter. On a log scale it could not come back from there.
        """
        with np.errstate(divide="ignore"):
            unit = np.minimum(self.parameters.size, 1 / self.linear.norms)
        return np.maximum(unit, np.abs(self.values))

    @cached_property
    def reduced(self) -> Linear:
        """In steps of `unit`."""
        return self.linear.scaled(self.unit).reduced()

    @cached_property
    def gain(self) -> float:
        """What the linear model expects from the best step of up to one unit."""
        lower = np.maximum((self.parameters.lower - self.values) / self.unit, -1)
        upper = np.minimum((self.parameters.upper - self.values) / self.unit, 1)
        step = self.reduced.minimize(np.full(len(lower), 1e-14), lower, upper)
        return float(self.reduced.gains(step).sum())

    @cached_property
    def jitters(self) -> np.ndarray:
        """Differences in a block's loss below this may be the solver's error."""
        error = _ERROR_GROWTH * self.error
        spread = np.linalg.norm(self.linear.residual * error, axis=1)
        return spread + (error**2).sum(axis=1) / 2

    @property
    def jitter(self) -> float:
        return float(self.jitters.sum())

    @property
    def exact(self) -> bool:
        """Whether what is left is negligible even beside the solver's error."""
        return self.gain <= max(1e-9, 0.01**2 * float(np.sum(self.error**2)) / 2)

    @property
    def converged(self) -> bool:
        """Within a tenth of a standard error of the optimum, or the solver's error."""
        return self.gain <= max(0.1**2, float(np.sum(self.error**2))) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    simulation: Simulation
    cells: Measured
    noise: AbstractNoise
    parameters: Parameters
    rtol: float
    pin: Pin | None = None

    def __call__(self, values: np.ndarray) -> Point | None:
        """Evaluate at `values`. Where the model fails there is no point."""
        mean, slopes, solved, _ = self.linearize(values)
        return self._point(values, mean, slopes) if solved.all() else None

    def linearize(self, values: np.ndarray, ts: np.ndarray | None = None) -> Linearized:
        """At the times of the data, or at `ts`: a row for each experiment."""
        schedule = self.schedule if ts is None else self.simulation.schedule(ts)
        local = self.parameters.of_each(values, len(self.cells.ts))
        return self.simulation.linearize(self.parameters.local, local, schedule)

    @cached_property
    def schedule(self) -> list[Times]:
        return self.simulation.schedule(self.cells.ts)

    def window(self, fraction: float) -> "Objective":
        """The same fit to the earliest `fraction` of each experiment's times."""
        cells, keep = self.cells.early(fraction, not self.simulation.fixed_steps)
        return dataclasses.replace(self, cells=cells, noise=self.noise.select(keep))

    @cached_property
    def block(self) -> np.ndarray:
        """Of each measured value."""
        return self.cells.experiment * bool(self.parameters.pattern.own)

    def by_block(self, x: np.ndarray) -> np.ndarray:
        """The sums of `x` over each block's values, which lie along its first axis."""
        return np.add.reduceat(x, self._firsts)

    @np.errstate(all="ignore")
    def gains(self, point: Point, trial: Point) -> np.ndarray:
        """How far each block's loss falls, at the noise's scale at `point`."""
        scale = self.noise.scale(point.scales)
        each = self.noise.nll(point.mean, scale) - self.noise.nll(trial.mean, scale)
        return self.by_block(each) + (point.pinned**2 - trial.pinned**2) / 2

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.block, prepend=-1))

    @np.errstate(all="ignore")  # What is not finite is caught at the end.
    def _point(
        self, values: np.ndarray, mean: np.ndarray, slopes: np.ndarray
    ) -> Point | None:
        noise, index = self.noise, self.cells.index
        mean, slopes = mean[index], slopes[index]
        if np.isnan(mean).any():
            return None
        # The scale is the best one for `mean`, so it adds nothing to the gradient.
        estimated = noise.given is None
        scales = (
            noise.estimate_scale(mean, default_rtol()) if estimated else np.zeros(0)
        )
        scale = noise.scale(scales)
        residual, weight = noise.residuals(mean, scale)
        slopes[weight == 0] = 0  # Such as that of log 0, far below a detection limit.
        error = self.rtol * weight * (1.0 if noise.log else np.abs(mean))

        row = np.arange(len(mean)) - self._firsts[self.block]
        rows = np.zeros((len(self._firsts), row.max() + 2, slopes.shape[1] + 2))
        rows[self.block, row] = np.column_stack(
            [error, residual, weight[:, None] * slopes]
        )
        if self.pin is not None:
            rows[:, -1, 1], rows[:, -1, 2:] = self.pin(values)
        linear = Linear(rows[..., 1], rows[..., 2:], self.parameters.pattern)
        pinned = linear.residual[:, -1]
        loss = float(noise.nll(mean, scale).sum() + pinned @ pinned / 2)
        if not np.isfinite(loss + linear.norms.sum() + residual.sum()):
            return None
        return Point(
            values,
            loss,
            mean,
            slopes,
            weight,
            scales,
            linear,
            rows[..., 0],
            pinned,
            self.parameters,
        )


Request = tuple[Objective, np.ndarray]
# A search yields the evaluations it needs and is sent their results. So it reads as
# one loop, and yet many searches can share each solve.
Search = Generator[Request, Point | None, Any]


def evaluate_together(
    requests: Sequence[Request], copies: Simulation
) -> list[Point | None]:
    """Evaluate windows of one fit in one solve, of many `copies` of its experiments."""
    parameters, count = requests[0][0].parameters, len(requests[0][0].cells.ts)
    lanes = len(copies.experiments) // count
    padded = [*requests, *[requests[0]] * (lanes - len(requests))]
    local = np.vstack([parameters.of_each(values, count) for _, values in padded])
    schedule = copies.schedule(np.vstack([window.cells.ts for window, _ in padded]))
    *parts, _ = copies.linearize(parameters.local, local, schedule)
    mean, slopes, solved = (np.split(x, lanes) for x in parts)
    return [
        window._point(values, mean[lane], slopes[lane]) if solved[lane].all() else None
        for lane, (window, values) in enumerate(requests)
    ]
