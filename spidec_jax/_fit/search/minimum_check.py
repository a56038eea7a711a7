"""Checking that a stationary point is a minimum, and escaping it if it is not."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .derivative_check import Neighbours, neighbours, wrong_derivatives
from .directions import Directions
from .multistart import Descent
from .objective import Objective, Point, Search

_PROBE_LENGTHS = (0.03, 0.3, 1.0, *(np.log(10) * np.array([1, 2, 3, 4, 6, 9, 12])))
"""Steps along a flat direction, in e-folds: from 3% to twelve decades."""
_MAX_ESCAPES = 5
"""How often the descent is restarted from a lower point."""
_FLAT_NORM = 0.1
"""A direction is flat if a unit step moves the residuals by fewer deviations."""
_MIN_GAIN = 0.01
"""A neighbour must be this much lower. A converged point may be half this too high."""


class Minimum(NamedTuple):
    """The best point, what `verify_minimum` found there, and each start's loss."""

    point: Point
    wrong_derivative: np.ndarray
    remaining_gain: float
    nlls: Sequence[float]


def verify_minimum(objective: Objective, point: Point, descend: Descent) -> Search:
    """Escape from a plateau or a saddle, and snap to bounds that are nearly reached.

    Returns the point, a mask of the parameters whose derivatives disagree with finite
    differences, and how far the loss is still known to fall nearby.
    """
    for escapes_left in reversed(range(_MAX_ESCAPES + 1)):
        neighbourhood = yield from neighbours(objective, point)
        wrong = yield from wrong_derivatives(objective, point, neighbourhood)
        if wrong.any() or not point.converged:
            return point, wrong, point.predicted_gain
        lower = yield from _lower_neighbour(objective, point, neighbourhood)
        if not escapes_left and lower is not None:
            return point, wrong, point.loss - lower.loss
        if escapes_left and lower is None:
            lower = yield from _probe(objective, point)
        if lower is None:
            return (yield from snap_to_bounds(objective, point)), wrong, 0.0
        point = yield from descend.to_minimum(objective, lower)


def _lower_neighbour(
    objective: Objective, point: Point, neighbourhood: Neighbours
) -> Search:
    """A point made from `neighbourhood` whose loss is clearly lower, or None."""
    for column, trials in enumerate(neighbourhood):
        separately = column < objective.parameters.pattern.own
        for trial in trials:
            better = _gain_bounds(objective, point, trial, separately)[0] > _MIN_GAIN
            if lower := (yield from _adopt(objective, point, trial.values, better)):
                return lower
    return None


def _gain_bounds(
    objective: Objective, point: Point, trial: Point, separately: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, bounds on the fall of the loss, given the solver's error.

    With `separately` it is the loss of the parameter's block, and otherwise the total.
    """
    if separately:
        gains, block_loss_errors = (
            objective.gains(point, trial),
            point.block_loss_errors,
        )
        owner = objective.parameters.pattern.owner
        least, most = (
            np.append(gains + x, -np.inf)
            for x in (-block_loss_errors, block_loss_errors)
        )
        return least[owner], most[owner]
    gains = np.full(len(point.values), point.loss - trial.loss)
    return gains - point.loss_error, gains + point.loss_error


def _adopt(
    objective: Objective, point: Point, values: np.ndarray, chosen: np.ndarray
) -> Search:
    """`point` with the `chosen` entries of `values`; None unless its loss is lower."""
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
            previous, active = point.values, (direction != 0) & ~better
            for length in _PROBE_LENGTHS:
                values = _probe_values(point, sign * length * direction * active)
                if np.array_equal(values[active], previous[active]):
                    break
                if (trial := (yield objective, values)) is None:
                    break
                least, most = _gain_bounds(objective, point, trial, separately)
                if not separately and (least > 1e-4).any():
                    return trial
                new = active & (least > 1e-4)
                found, better = np.where(new, values, found), better | new
                previous, active = values, active & ~new & (most > -1)
        if lower := (yield from _adopt(objective, point, found, better)):
            return lower
        better[:] = False
    return None


def _flat_directions(point: Point) -> Iterator[tuple[np.ndarray, bool]]:
    """Each flat direction, and whether it moves only individual parameters."""
    reduced, pattern = point.reduced, point.reduced.pattern
    flat = reduced.norms < _FLAT_NORM
    for column in range(pattern.columns.shape[1]):
        if (direction := flat & pattern.column_mask(column)).any():
            yield direction.astype(float), column < pattern.own
    _, weak = Directions.split(reduced.scaled(~flat), _FLAT_NORM)
    for column, direction in enumerate(weak.each()):
        direction = np.where(flat | (np.abs(direction) < 1e-8), 0, direction)
        if direction.any():
            size = pattern.largest(np.abs(direction))
            size = size[pattern.owner] if column < pattern.own else size.max()
            yield direction / np.maximum(size, 1e-8), column < pattern.own


def _probe_values(point: Point, step: np.ndarray) -> np.ndarray:
    """Like `Parameters.move`, but signed parameters also move exponentially far."""
    parameters = point.parameters
    step = np.where(parameters.signed, np.sign(step) * np.expm1(np.abs(step)), step)
    return parameters.move(point.values, point.unit, step)


def snap_to_bounds(objective: Objective, point: Point) -> Search:
    """Move a parameter onto a nearby bound if the gradient points out of bounds."""
    parameters = objective.parameters
    for column in range(parameters.pattern.columns.shape[1]):
        slope = point.gradient
        bound = np.where(slope > 0, parameters.lower, parameters.upper)
        distance = np.abs(bound - point.values)
        near = (slope != 0) & (distance > 0) & (distance < np.inf)
        near &= parameters.pattern.column_mask(column)
        near[near] = distance[near] * point.linear.norms[near] < 1
        while near.any():
            trial = yield objective, np.where(near, bound, point.values)
            if trial is None:
                break
            _, most = _gain_bounds(
                objective, point, trial, column < parameters.pattern.own
            )
            near, tried = near & (trial.gradient * slope > 0) & (most >= 0), near
            if np.array_equal(near, tried):
                point = trial if trial.converged else point
                break
    return point
