"""Whether the model's derivatives agree with the changes in its predictions.

A search believes the derivatives. Where they miss a dependence, as through a comparison
in `observe` or `stop_gradient`, it comes to rest at a point that is no minimum.
"""

import numpy as np

from .objective import Objective, Point, Search

_STEP = 0.5
"""In standard errors, with the other parameters held."""
_LONGEST = 0.05
"""In the parameter's unit."""
_MISMATCH = 0.02
"""The share of the change that a derivative may miss."""
_ERROR_GROWTH = 30.0
"""How many tolerances a prediction may be off."""
_STAIRS = 0.1, -0.1, 0.7, -0.7

Neighbours = list[list[Point]]
"""For each column of a block, the points at which the parameters in it have moved."""


def neighbours(objective: Objective, point: Point) -> Search:
    """One for each column, and a second if the first casts doubt on the derivative.

    That is on the other side, or else further from the bound.
    """
    parameters = objective.parameters
    with np.errstate(divide="ignore"):
        step = np.minimum(_STEP / point.linear.norms, _LONGEST * point.unit)
    step = np.maximum(step, np.sqrt(objective.rtol) * point.unit)
    below, above = point.values - parameters.lower, parameters.upper - point.values
    step = np.minimum(step, np.maximum(below, above) / 3) * np.where(
        above < below, -1, 1
    )
    steps = step, step * np.where(np.minimum(below, above) > np.abs(step), -1, 2)
    around = []
    for column, places in enumerate(parameters.pattern.columns.T):
        trials = []
        for step in steps:
            values = point.values.copy()
            values[places] += step[places]
            if (trial := (yield objective, values)) is not None:
                trials.append(trial)
                if not _belied(objective, point, column, trials).any():
                    break
        around.append(trials)
    return around


def wrong_derivatives(objective: Objective, point: Point, around: Neighbours) -> Search:
    """A mask over the parameters."""
    wrong = np.zeros(len(point.values), bool)
    for column, places in enumerate(objective.parameters.pattern.columns.T):
        if len(around[column]) == 2:
            wrong[places] = _belied(objective, point, column, around[column])
        # A staircase is flat nearby, and has no slope further off either.
        flat = (point.linear.norms == 0) & point.linear.pattern.in_column(column)
        for length in _STAIRS if (flat & ~wrong).any() else ():
            values = objective.parameters.move(point.values, point.unit, length * flat)
            if (trial := (yield objective, values)) is not None:
                change = np.abs(objective.gains(point, trial)) - point.jitters
                moved = objective.parameters.pattern.pooled(column, change) > 1e-6
                wrong[places] |= (
                    flat[places] & moved & (trial.linear.norms[places] == 0)
                )
    return wrong


@np.errstate(invalid="ignore")
def _belied(
    objective: Objective, point: Point, column: int, trials: list[Point]
) -> np.ndarray:
    """For each block: do the secants miss the slopes at their ends, and alike?

    Noise and a jump spoil the two differently, and a kink shows in the slopes.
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
    ends, middle = (
        np.array([x.slopes[:, column] for x in trials]),
        point.slopes[:, column],
    )
    first, second = (secants - (ends + middle) / 2)[[0, -1]]
    bend = norm(np.abs(ends - middle).max(axis=0)) / 2
    error = np.sqrt(pattern.pooled(column, (point.error**2).sum(axis=1)))
    allowed = (
        _MISMATCH * norm(secants[0]) + bend + _ERROR_GROWTH * error / np.abs(steps[0])
    )
    return norm(first + second) / 2 > allowed + norm(first - second)
