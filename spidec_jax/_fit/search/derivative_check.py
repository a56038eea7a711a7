"""A finite-difference check of the derivatives of the predictions.

Where the derivatives miss a dependence, as through a comparison in `observe` or
`stop_gradient`, the search stops at a point that is not a minimum.
"""

import numpy as np

from .objective import Objective, Point, Search

_STEP = 0.5
"""The difference step, in standard errors with the other parameters held."""
_MAX_STEP = 0.05
"""The longest difference step, in `Point.unit`."""
_MAX_MISMATCH = 0.02
"""The relative difference that is allowed between a derivative and its secant."""
_ERROR_GROWTH = 30.0
"""The global error of a prediction, at most, as a multiple of the tolerance."""
_STAIRCASE_STEPS = 0.1, -0.1, 0.7, -0.7
"""Longer steps, in `Point.unit`, for a parameter whose derivative is exactly zero."""

Neighbours = list[list[Point]]
"""For each column of a block, the points at which the parameters in it have moved."""


def neighbours(objective: Objective, point: Point) -> Search:
    """For each column, a point with those parameters moved; two if the check fails.

    The second lies on the other side, or twice as far if a bound is in the way.
    """
    parameters = objective.parameters
    with np.errstate(divide="ignore"):
        step = np.minimum(_STEP / point.linear.norms, _MAX_STEP * point.unit)
    step = np.maximum(step, np.sqrt(objective.rtol) * point.unit)
    below, above = point.values - parameters.lower, parameters.upper - point.values
    step = np.minimum(step, np.maximum(below, above) / 3) * np.where(
        above < below, -1, 1
    )
    steps = step, step * np.where(np.minimum(below, above) > np.abs(step), -1, 2)
    neighbourhood = []
    for column, places in enumerate(parameters.pattern.columns.T):
        trials = []
        for step in steps:
            values = point.values.copy()
            values[places] += step[places]
            if (trial := (yield objective, values)) is not None:
                trials.append(trial)
                if not _disagrees(objective, point, column, trials).any():
                    break
        neighbourhood.append(trials)
    return neighbourhood


def wrong_derivatives(
    objective: Objective, point: Point, neighbourhood: Neighbours
) -> Search:
    """A mask of the parameters whose derivatives disagree with finite differences."""
    wrong = np.zeros(len(point.values), bool)
    for column, places in enumerate(objective.parameters.pattern.columns.T):
        if len(neighbourhood[column]) == 2:
            wrong[places] = _disagrees(objective, point, column, neighbourhood[column])
        # Detect a step function: the loss changes, but the derivative stays zero.
        flat = (point.linear.norms == 0) & point.linear.pattern.column_mask(column)
        for length in _STAIRCASE_STEPS if (flat & ~wrong).any() else ():
            values = objective.parameters.move(point.values, point.unit, length * flat)
            if (trial := (yield objective, values)) is not None:
                change = np.abs(objective.gains(point, trial)) - point.block_loss_errors
                moved = objective.parameters.pattern.pooled(column, change) > 1e-6
                wrong[places] |= (
                    flat[places] & moved & (trial.linear.norms[places] == 0)
                )
    return wrong


@np.errstate(invalid="ignore")
def _disagrees(
    objective: Objective, point: Point, column: int, trials: list[Point]
) -> np.ndarray:
    """For each block: do the secants differ from the derivatives, and by equal amounts?

    A wrong derivative gives both secants the same error, while solver error or a jump
    gives them different ones. A kink shows in the derivatives, and is allowed for.
    """
    pattern = objective.parameters.pattern
    places = pattern.columns[:, column]

    def norm(x: np.ndarray) -> np.ndarray:
        squares = np.nan_to_num(point.weight * x, posinf=0, neginf=0) ** 2
        return np.sqrt(pattern.pooled(column, objective.by_block(squares)))

    steps = np.array([(trial.values - point.values)[places] for trial in trials])
    secants = (
        np.array([x.mean - point.mean for x in trials]) / steps[:, objective.block]
    )
    ends = np.array([x.slopes[:, column] for x in trials])
    middle = point.slopes[:, column]
    first, second = (secants - (ends + middle) / 2)[[0, -1]]
    curvature = norm(np.abs(ends - middle).max(axis=0)) / 2
    error = np.sqrt(pattern.pooled(column, (point.error**2).sum(axis=1)))
    allowed = (
        _MAX_MISMATCH * norm(secants[0])
        + curvature
        + _ERROR_GROWTH * error / np.abs(steps[0])
    )
    return norm(first + second) / 2 > allowed + norm(first - second)
