"""Levenberg-Marquardt within bounds.

Each experiment's own parameters have their own damping, so that one awkward subject
does not slow the others. Optimistix's solver knows neither that nor bounds.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from .objective import Objective, Point, Request

# A search yields the evaluations it needs and is sent their results. So it reads as
# one loop, and yet many searches can share each solve.
Search = Generator[Request, Point | None, Any]

_MAX_FACTOR = 10.0  # No parameter grows or shrinks by more in one step.
_PATIENCE = 10  # Steps to wait for progress, once close enough to the optimum.
_SHORTEST = 1e-12  # In a parameter's unit.


def levenberg_marquardt(
    objective: Objective, point: Point, max_iterations: int, enough: float
) -> Search:
    """Descend from `point`, until less than `enough` is left to gain."""
    pattern = objective.parameters.pattern
    damping = np.ones(len(pattern.columns) + 1)
    longest = np.full_like(damping, np.inf)
    record, idle = point.gain, 0
    for _ in range(max_iterations):
        if point.exact or point.gain < enough or idle > _PATIENCE:
            break
        limits = _step_limits(point)
        while True:
            step = point.reduced.minimize(damping[pattern.owner], *limits)
            expected, length = point.reduced.gains(step), pattern.largest(np.abs(step))
            if expected.sum() > 0 and (length <= longest).all():
                break
            damping[(length > longest) | (expected.sum() <= 0)] *= 4
            if damping.max() > 1e30:
                return point

        values = objective.parameters.move(point.values, point.unit, step)
        trial = yield objective, values
        ratio = np.full_like(damping, -np.inf)
        if trial is not None:
            ratio = _ratios(objective, point, trial, step, expected)
        good = ratio > 1e-4
        if trial is not None and good[-1]:
            # H. B. Nielsen's rule, but quicker to drop the damping.
            damping *= np.maximum(0.1, 1 - (2 * np.clip(ratio, 0, 1) - 1) ** 3)
            point, damping = trial, np.maximum(damping, 1e-12)
            longest[good] = np.inf
        longest[~good] = np.maximum(length / 2, _SHORTEST)[~good]
        idle += 1
        if point.gain < record / 2 or (not point.converged and expected.sum() > 1e-9):
            record, idle = point.gain, 0
    return point


@np.errstate(all="ignore")
def _ratios(
    objective: Objective,
    point: Point,
    trial: Point,
    step: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """The gain over the one `expected`: for each block, and last for the whole."""
    pattern, gain = objective.parameters.pattern, point.loss - trial.loss
    # Where the solver's error drowns a difference, the slopes at its two ends serve.
    slopes = point.linear.block_gradients + trial.linear.block_gradients
    by_slopes = (slopes * (point.values - trial.values)[pattern.columns]).sum(
        axis=1
    ) / 2
    whole = (gain if abs(gain) > point.jitter else by_slopes.sum()) / expected.sum()
    if not pattern.own:
        return np.array([whole, whole])
    gains = objective.gains(point, trial)
    gains = np.where(np.abs(gains) > point.jitters, gains, by_slopes)
    # A block may be expected to lose, for the good of the others.
    stake = np.maximum(expected, (point.reduced.change(step) ** 2).sum(axis=1) / 2)
    return np.append(np.where(stake > 0, 1 - (expected - gains) / stake, 1), whole)


def _step_limits(point: Point) -> tuple[np.ndarray, np.ndarray]:
    parameters = point.parameters
    signed, reach = parameters.signed, np.log(_MAX_FACTOR)
    lower = np.maximum(
        parameters.lower, np.where(signed, -np.inf, point.values / _MAX_FACTOR)
    )
    limits = (np.array([lower, parameters.upper]) - point.values) / point.unit
    limits[:, ~signed] = np.log1p(limits[:, ~signed])
    return np.maximum(limits[0], -reach), np.minimum(limits[1], reach)
