"""Wald intervals, and a test of their ends against the loss itself."""

import dataclasses

import numpy as np

from ..parameters import Parameters
from ..search.levenberg_marquardt import levenberg_marquardt
from ..search.multistart import run
from ..search.objective import Objective, Point
from .uncertainty import Uncertainty, estimate_uncertainty, missed_curvature

LEVEL = 0.95
"""The level of the intervals that are printed, and so of those that are tested."""
_MAX_RATIO = 4 / 3
"""At an end, the likelihood's t statistic may differ from Wald's by this factor."""
_MAX_STEPS = 3
"""Steps in which the other parameters are fitted again at each end."""
_NEGLIGIBLE_GAIN = 0.1
"""No such step is taken for less than this share of the expected rise in the loss."""
_MAX_FACTOR = 100.0
"""No positive parameter moves by a larger factor, since many models fail at zero."""
_MAX_CORRELATION = 0.7
"""An individual parameter that follows a shared one more closely shares its verdict."""


def wald_ends(
    parameters: Parameters, values: np.ndarray, errors: np.ndarray, quantile: float
) -> np.ndarray:
    """The lower and upper ends for all free parameters, shape `(2, free)`."""
    half_width = quantile * errors * np.array([[-1], [1]])
    ends = values + half_width
    log = _on_log_scale(parameters, values, errors)
    ends[:, log] = values[log] * np.exp(half_width[:, log] / values[log])
    return np.clip(ends, parameters.lower, parameters.upper)


def _on_log_scale(
    parameters: Parameters, values: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Where the error exceeds the estimate, a log scale gives absurd upper ends."""
    return ~parameters.signed & (errors < values)


def tested_uncertainty(
    objective: Objective, point: Point
) -> tuple[Uncertainty, np.ndarray]:
    """The covariance at a minimum, and a mask of the intervals that fail the test."""
    uncertainty = estimate_uncertainty(objective, point)
    failed = _unsupported(objective, point, uncertainty)
    # The other noise models have used the Hessian already.
    if failed.any() and objective.noise.is_least_squares:
        if (rows := missed_curvature(objective, point)).any():
            uncertainty = estimate_uncertainty(objective, point, rows)
            failed = _unsupported(objective, point, uncertainty)
    return uncertainty, failed


def _unsupported(
    objective: Objective, point: Point, uncertainty: Uncertainty
) -> np.ndarray:
    """A mask of the parameters at whose ends the loss is not what Wald's predicts.

    An individual parameter is tested in all experiments at once, with the shared ones
    held. So the number of solves does not grow with the number of experiments.
    """
    noise, root, errors = objective.noise, uncertainty.root, uncertainty.errors
    pattern, known = root.pattern, np.isfinite(errors)
    if noise.given is None:
        # At fixed scales the blocks are independent, and a linear model's loss is
        # quadratic.
        objective = dataclasses.replace(
            objective, noise=noise.with_scales(point.scales)
        )
    failed = np.zeros(len(errors), bool)
    for column in range(pattern.columns.shape[1]):
        tested = known & pattern.column_mask(column)
        if not tested.any():
            continue
        individual = column < pattern.own
        entries = root.entries[..., : pattern.own] if individual else root.entries
        row = entries[:, column, :, None]
        size = np.linalg.norm(row, axis=1, keepdims=True)
        trace = pattern.spread((entries @ row / np.where(size > 0, size, 1))[..., 0])
        test = _EndTest(objective, point, uncertainty, column, trace)
        found = test.fails(tested, -1)
        found |= test.fails(tested & ~found, 1)
        if not individual and found.any():
            found |= pattern.is_individual & (np.abs(trace) > _MAX_CORRELATION * errors)
        failed |= found
    return failed


@dataclasses.dataclass(frozen=True, eq=False)
class _EndTest:
    """The test of the parameters in one column of the blocks."""

    objective: Objective
    point: Point
    uncertainty: Uncertainty
    column: int
    trace: np.ndarray
    """In the linear model, how all move if those in `column` rise by their errors."""

    def fails(self, tested: np.ndarray, side: int) -> np.ndarray:
        """Which of the `tested` parameters have a wrong end on that `side`, -1 or 1."""
        if not tested.any():
            return tested
        objective, point, uncertainty = self.objective, self.point, self.uncertainty
        parameters, quantile = objective.parameters, uncertainty.quantile(LEVEL)
        pattern, individual = parameters.pattern, self.column < parameters.pattern.own
        expected = (quantile * uncertainty.inflation(objective.sample_size)) ** 2 / 2

        values, cut_short = self._end(tested, side, quantile)
        held = tested | (individual & ~pattern.is_individual)
        at_end = dataclasses.replace(
            objective, parameters=parameters.with_held(held, values)
        )
        if (end := at_end(values)) is None:
            # One experiment fails the whole solve. Blame those that moved far.
            near = tested & (np.abs(values - point.values) < point.unit / 2)
            if np.array_equal(near, tested):
                return tested
            return (tested & ~near) | self.fails(near, side)
        end = run(
            levenberg_marquardt(at_end, end, _MAX_STEPS, _NEGLIGIBLE_GAIN * expected)
        )

        rise, error = -objective.gains(point, end), point.block_loss_errors
        rise, error = (pattern.pooled(self.column, x) for x in (rise, error))
        too_far, too_near = (
            np.append(x, x[0])[pattern.owner]
            for x in (
                rise - error > expected * _MAX_RATIO**2,
                rise + error < expected / _MAX_RATIO**2,
            )
        )
        return tested & (too_far | (too_near & ~cut_short))

    def _end(
        self, tested: np.ndarray, side: int, quantile: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """All parameters with the `tested` at their ends, and which ends were cut."""
        parameters, values = self.objective.parameters, self.point.values
        pattern, signed, unit = parameters.pattern, parameters.signed, self.point.unit
        errors = np.where(tested, self.trace, np.nan)
        ends = wald_ends(parameters, values, errors, quantile)[int(side > 0)]
        lower = np.maximum(
            parameters.lower, np.where(signed, -np.inf, values / _MAX_FACTOR)
        )
        ends = np.maximum(ends, lower)
        distance, log = ends - values, _on_log_scale(parameters, values, errors)
        distance[log] = values[log] * np.log(ends[log] / values[log])
        multiple = np.where(tested, distance / errors, 0)[pattern.columns]
        multiple = multiple[:, self.column]
        step = self.trace * np.append(multiple, multiple[0])[pattern.owner] / unit
        limit = np.where(signed, np.inf, np.log(_MAX_FACTOR))
        others = parameters.move(values, unit, np.clip(step, -limit, limit))
        cut_short = (ends == lower) | (ends == parameters.upper)
        return np.where(tested, ends, np.maximum(others, lower)), cut_short
