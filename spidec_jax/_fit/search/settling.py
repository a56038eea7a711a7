"""From a point where the gradient vanishes to one that is a minimum."""

from collections.abc import Iterator

import numpy as np

from .derivative_check import Neighbours, neighbours, wrong_derivatives
from .directions import Directions
from .multistart import Descent
from .objective import Objective, Point, Search

_PROBE_LENGTHS = (0.03, 0.3, 1.0, *(np.log(10) * np.array([1, 2, 3, 4, 6, 9, 12])))
_MAX_ESCAPES = 5
_FLAT = 0.1
"""A step of one unit moves the residuals by less, in standard deviations."""
_LOWER = 0.01
"""A converged point may be half this above its minimum."""


def settle(objective: Objective, point: Point, descend: Descent) -> Search:
    """Leave a plateau or a saddle, and land on the bounds that are all but reached.

    The result is the point, the parameters whose derivatives the loss belies, and how
    far the loss is known to fall nearby.
    """
    for escapes_left in reversed(range(_MAX_ESCAPES + 1)):
        around = yield from neighbours(objective, point)
        wrong = yield from wrong_derivatives(objective, point, around)
        if wrong.any() or not point.converged:
            return point, wrong, point.gain
        lower = yield from _lower_neighbour(objective, point, around)
        if not escapes_left and lower is not None:
            return point, wrong, point.loss - lower.loss
        if (
            not escapes_left
            or (lower := lower or (yield from _probe(objective, point))) is None
        ):
            return (yield from _land(objective, point)), wrong, 0.0
        point = yield from descend.to_minimum(objective, lower)


def _lower_neighbour(objective: Objective, point: Point, around: Neighbours) -> Search:
    for column, trials in enumerate(around):
        separately = column < objective.parameters.pattern.own
        for trial in trials:
            better = _gains(objective, point, trial, separately)[0] > _LOWER
            if lower := (yield from _adopt(objective, point, trial.values, better)):
                return lower
    return None


def _gains(
    objective: Objective, point: Point, trial: Point, separately: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, the least and the most that its owner may have gained."""
    if separately:
        gains, jitters = objective.gains(point, trial), point.jitters
        owner = objective.parameters.pattern.owner
        least, most = (np.append(gains + x, -np.inf) for x in (-jitters, jitters))
        return least[owner], most[owner]
    gains = np.full(len(point.values), point.loss - trial.loss)
    return gains - point.jitter, gains + point.jitter


def _adopt(
    objective: Objective, point: Point, values: np.ndarray, chosen: np.ndarray
) -> Search:
    """`point` with the `chosen` of these values, if that is lower."""
    if not chosen.any():
        return None
    trial = yield objective, np.where(chosen, values, point.values)
    return trial if trial is not None and trial.loss < point.loss else None


def _probe(objective: Objective, point: Point) -> Search:
    """Look for a lower point along the directions in which the loss seems flat.

    The gradient also vanishes where a rate is too large or too small to matter, and
    where two interchangeable parameters are equal.
    """
    found, better = point.values, np.zeros(len(point.values), bool)
    for direction, separately in _flat_directions(point):
        for sign in (1, -1):
            previous, going = point.values, (direction != 0) & ~better
            for length in _PROBE_LENGTHS:
                values = _stretch(point, sign * length * direction * going)
                if np.array_equal(values[going], previous[going]):
                    break
                if (trial := (yield objective, values)) is None:
                    break
                least, most = _gains(objective, point, trial, separately)
                if not separately and (least > 1e-4).any():
                    return trial
                new = going & (least > 1e-4)
                found, better = np.where(new, values, found), better | new
                previous, going = values, going & ~new & (most > -1)
        if lower := (yield from _adopt(objective, point, found, better)):
            return lower
        better[:] = False
    return None


def _flat_directions(point: Point) -> Iterator[tuple[np.ndarray, bool]]:
    """Each with whether it moves only parameters that experiments have of their own."""
    reduced, pattern = point.reduced, point.reduced.pattern
    flat = reduced.norms < _FLAT
    for column in range(pattern.columns.shape[1]):
        if (direction := flat & pattern.in_column(column)).any():
            yield direction.astype(float), column < pattern.own
    _, weak = Directions.split(reduced.scaled(~flat), _FLAT)
    for column, direction in enumerate(weak.each()):
        direction = np.where(flat | (np.abs(direction) < 1e-8), 0, direction)
        if direction.any():
            size = pattern.largest(np.abs(direction))
            size = size[pattern.owner] if column < pattern.own else size.max()
            yield direction / np.maximum(size, 1e-8), column < pattern.own


def _stretch(point: Point, step: np.ndarray) -> np.ndarray:
    """Like a step of the descent, but signed parameters too cross many decades."""
    parameters = point.parameters
    step = np.where(parameters.signed, np.sign(step) * np.expm1(np.abs(step)), step)
    return parameters.move(point.values, point.unit, step)


def _land(objective: Objective, point: Point) -> Search:
    """Put on its bound each parameter that presses against it."""
    parameters = objective.parameters
    for column in range(parameters.pattern.columns.shape[1]):
        slope = point.gradient
        bound = np.where(slope > 0, parameters.lower, parameters.upper)
        distance = np.abs(bound - point.values)
        near = (slope != 0) & (distance > 0) & (distance < np.inf)
        near &= parameters.pattern.in_column(column)
        near[near] = distance[near] * point.linear.norms[near] < 1
        while near.any():
            if (
                trial := (yield objective, np.where(near, bound, point.values))
            ) is None:
                break
            _, most = _gains(objective, point, trial, column < parameters.pattern.own)
            near, tried = near & (trial.gradient * slope > 0) & (most >= 0), near
            if np.array_equal(near, tried):
                point = trial if trial.converged else point
                break
    return point
