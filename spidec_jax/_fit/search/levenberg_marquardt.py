"""Levenberg-Marquardt within bounds.

Each experiment's own parameters have their own damping, so that one awkward subject
does not slow the others. Optimistix's solver knows neither that nor bounds.
"""

import numpy as np

from .kinks import Brackets
from .objective import Objective, Point, Search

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
    brackets, record, idle = Brackets.open(len(point.values)), point.gain, 0
    for _ in range(max_iterations):
        if point.exact or point.gain < enough or idle > _PATIENCE:
            break
        lower, upper = _step_limits(point)
        limits = np.maximum(lower, -brackets.width), np.minimum(upper, brackets.width)
        while True:
            step = point.reduced.minimize(damping[pattern.owner], *limits)
            expected, length = point.reduced.gains(step), pattern.largest(np.abs(step))
            if expected.sum() > 0 and (length <= longest).all():
                break
            damping[(length > longest) | (expected.sum() <= 0)] *= 4
            if damping.max() > 1e30:
                return point

        worthwhile = expected.sum() > 1e-9 + brackets.play(point)
        values = objective.parameters.move(point.values, point.unit, step)
        trial = yield objective, values
        ratio, smooth = np.full_like(damping, -np.inf), np.ones(len(damping), bool)
        if trial is not None:
            ratio = _ratios(objective, point, trial, step, expected)
            brackets, kinked = brackets.after(point, trial, step)
            # Its bracket answers for a kink, which need not slow the other parameters.
            smooth = np.append(pattern.largest(kinked)[:-1] <= 0, not kinked.any())
        good = ratio > 1e-4
        if trial is not None and good[-1]:
            # H. B. Nielsen's rule, but quicker to drop the damping.
            factor = np.maximum(0.1, 1 - (2 * np.clip(ratio, 0, 1) - 1) ** 3)
            damping *= np.where(smooth, factor, np.minimum(factor, 1))
            point, damping = trial, np.maximum(damping, 1e-12)
            longest[good] = np.inf
        longest = np.where(smooth & ~good, np.maximum(length / 2, _SHORTEST), longest)
        idle += 1
        if point.gain < record / 2 or (worthwhile and not point.converged):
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
