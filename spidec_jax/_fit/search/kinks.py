"""A minimum on a kink of the loss, as where a switch's time meets a measurement's.

The gradient does not vanish there, but points back from both sides. A descent closes
in on the kink by halving, and the other parameters are then fitted with that one held.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .objective import Objective, Point, Search

_WIDTH = 1e-4
"""A parameter this near a kink, in standard errors, is on it."""
_MOST_PARAMETERS = 50
"""Of one experiment. Each costs two solves to test."""
_ROUNDS = 6
_TURN = 0.01
"""At a kink, a parameter's column of the Jacobian changes by more than this share."""
_SMOOTH_TURN = 10.0
"""In a smooth model it changes by less than so many times the step."""


class Brackets(NamedTuple):
    """How far each parameter may step, in its unit, having stepped over a kink."""

    width: np.ndarray
    since: np.ndarray  # The steps that it has taken since then.

    @staticmethod
    def open(count: int) -> "Brackets":
        return Brackets(np.full(count, np.inf), np.zeros(count, int))

    def after(
        self, point: Point, trial: Point, step: np.ndarray
    ) -> tuple["Brackets", np.ndarray]:
        """Also which parameters have a kink within this step, and are sent back."""
        pattern, size = point.linear.pattern, np.abs(step)
        change = trial.linear.jacobian - point.linear.jacobian
        turn = np.sqrt(pattern.total((change**2).sum(axis=1)))
        length = pattern.largest(size)
        length = np.append(np.maximum(length[:-1], length[-1]), length.max())
        least = np.maximum(_TURN, _SMOOTH_TURN * length[pattern.owner])
        norms = np.maximum(point.linear.norms, trial.linear.norms)
        kinked = (step * trial.gradient > 0) & (turn > least * norms)
        since = np.where(kinked, 0, self.since + 1)
        # After a halving, two steps would have reached the kink again.
        width = np.where(kinked, size / 2, self.width * np.where(since > 2, 4, 1))
        width = np.where(width > 10, np.inf, np.maximum(width, _narrowest(point)))
        return Brackets(width, since), kinked

    def play(self, point: Point) -> float:
        """A gain that is not worth a step, once some brackets have closed.

        That much seems to lie within them, or is better sought with those held.
        """
        closed = self.width < 10 * _narrowest(point)
        within = np.abs(point.reduced.gradient[closed]) @ self.width[closed]
        return float(within + 1e-3 * closed.any())


def _narrowest(point: Point) -> np.ndarray:
    return _reach(point) / point.unit / 10


def along_kinks(
    objective: Objective, point: Point, descend: Callable[[Objective, Point], Search]
) -> Search:
    """`point`, or a lower one, if it is a kink that keeps it from converging."""
    if point.converged or point.slopes.shape[1] > _MOST_PARAMETERS:
        return point
    held = np.zeros(len(point.values), bool)
    for _ in range(_ROUNDS):
        # Holding some, the way may lead off those kinks, or on to others.
        before, held = held, (yield from _kinks(objective, point))
        if np.array_equal(before, held):
            return point
        holding = _holding(objective, point, held)
        if (start := (yield holding, point.values)) is None:
            break
        point = yield from descend(holding, start)
    return (yield objective, point.values) or point


@np.errstate(divide="ignore")
def _reach(point: Point) -> np.ndarray:
    return _WIDTH * np.minimum(1 / point.linear.norms, point.unit)


def _kinks(objective: Objective, point: Point) -> Search:
    """The parameters in which the loss rises at once on both sides."""
    found, reach, parameters = (
        np.zeros(len(point.values), bool),
        _reach(point),
        objective.parameters,
    )
    inside = (point.values - reach > parameters.lower) & (
        point.values + reach < parameters.upper
    )
    # Experiments do not see each other's own parameters, so they are tried together.
    for column, places in enumerate(parameters.pattern.columns.T):
        tried = inside & parameters.pattern.in_column(column)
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
            sharp = np.sqrt(turn) > _TURN * point.linear.norms[places]
            found[places] = tried[places] & sharp
    return found


def _holding(objective: Objective, point: Point, kinks: np.ndarray) -> Objective:
    held = objective.parameters.holding(kinks, point.values, _WIDTH * _reach(point))
    return dataclasses.replace(objective, parameters=held)
