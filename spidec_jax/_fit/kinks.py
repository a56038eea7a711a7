"""A minimum on a kink of the loss, as where a switch's time meets a measurement's.

The gradient does not vanish there, but points back from both sides. A descent stalls
on the kink, so the other parameters are fitted with that one held.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .levenberg_marquardt import Search
from .objective import Objective, Point

_WIDTH = 1e-4
"""A parameter this near a kink, in standard errors, is on it."""
_MOST_PARAMETERS = 50
"""Of one experiment. Each costs two solves to test."""
_ROUNDS = 3


def along_kinks(
    objective: Objective, point: Point, descend: Callable[[Objective, Point], Search]
) -> Search:
    """`point`, or a lower one, if it is a kink that keeps it from converging."""
    if point.converged or point.slopes.shape[1] > _MOST_PARAMETERS:
        return point
    kinks = yield from _kinks(objective, point, np.ones(len(point.values), bool))
    for _ in range(_ROUNDS):
        if not kinks.any():
            break
        held = _holding(objective, point, kinks)
        if (start := (yield held, point.values)) is None:
            break
        lowest = yield from descend(held, start)
        before, kinks = kinks, (yield from _kinks(objective, lowest, kinks))
        if np.array_equal(before, kinks):
            return lowest
        # From here the way leads off the kink.
        if (free := (yield objective, lowest.values)) is None:
            break
        point = yield from descend(objective, free)
        if point.converged:
            break
        kinks = yield from _kinks(objective, point, np.ones_like(kinks))
    return point


@np.errstate(divide="ignore")
def _reach(point: Point) -> np.ndarray:
    return _WIDTH * np.minimum(1 / point.linear.norms, point.unit)


def _kinks(objective: Objective, point: Point, among: np.ndarray) -> Search:
    """The parameters in which the loss rises at once on both sides."""
    found, reach, parameters = np.zeros_like(among), _reach(point), objective.parameters
    inside = (point.values - reach > parameters.lower) & (
        point.values + reach < parameters.upper
    )
    # Experiments do not see each other's own parameters, so they are tried together.
    for column, places in enumerate(parameters.pattern.columns.T):
        tried = np.zeros_like(among)
        tried[places] = (among & inside)[places]
        sides = []
        for sign in (-1, 1):
            if not tried.any():
                break
            side = yield objective, point.values + sign * reach * tried
            tried &= side is not None and sign * side.gradient > 0
            sides.append(side)
        if tried.any():
            # At a smooth minimum the slopes differ in sign too, but only just.
            left, right = (side.linear.jacobian[..., column] for side in sides)
            turn = parameters.pattern.pooled(column, ((right - left) ** 2).sum(axis=1))
            sharp = np.sqrt(turn) > 0.01 * point.linear.norms[places]
            found[places] = tried[places] & sharp
    return found


def _holding(objective: Objective, point: Point, kinks: np.ndarray) -> Objective:
    held = objective.parameters.holding(kinks, point.values, _WIDTH * _reach(point))
    return dataclasses.replace(objective, parameters=held)
