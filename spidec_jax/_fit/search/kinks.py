"""Minima at a kink of the loss, as where a switching time meets a measurement time.

The gradient does not vanish there, but changes sign. The descent closes in on the kink
by bisection, and the other parameters are then fitted with that one held.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .objective import Objective, Point, Search

_KINK_WIDTH = 1e-4
"""A parameter within this many standard errors of a kink is on it."""
_MAX_PARAMETERS = 50
"""With more parameters in one experiment, skip the test: each costs two solves."""
_MAX_ROUNDS = 6
"""How often the set of held parameters may change."""
_MIN_JUMP = 0.01
"""At a kink, a parameter's column of the Jacobian changes by more than this share."""
_MAX_SMOOTH_CHANGE = 10.0
"""In a smooth model, that relative change is less than this multiple of the step."""
_GOOD_RATIO = 0.75
"""If every block gains this share of what was expected, no kink matters. The
Jacobian also changes quickly in a smooth model that grows by many e-folds."""


class Brackets(NamedTuple):
    """Limits on each parameter's step, in `Point.unit`, after it has crossed a kink."""

    width: np.ndarray
    since: np.ndarray  # Steps since the last crossing.

    @staticmethod
    def open(count: int) -> "Brackets":
        return Brackets(np.full(count, np.inf), np.zeros(count, int))

    def after(
        self, point: Point, trial: Point, step: np.ndarray, ratio: np.ndarray
    ) -> tuple["Brackets", np.ndarray]:
        """The new brackets, and which parameters crossed a kink and now point back.

        `ratio` is the actual over the expected gain: of each block, then in total.
        """
        pattern, size = point.linear.pattern, np.abs(step)
        change = trial.linear.jacobian - point.linear.jacobian
        jump = np.sqrt(pattern.total((change**2).sum(axis=1)))
        length = pattern.largest(size)
        length = np.append(np.maximum(length[:-1], length[-1]), length.max())
        threshold = np.maximum(_MIN_JUMP, _MAX_SMOOTH_CHANGE * length[pattern.owner])
        norms = np.maximum(point.linear.norms, trial.linear.norms)
        kinked = (step * trial.gradient > 0) & (jump > threshold * norms)
        kinked &= ratio.min() < _GOOD_RATIO
        since = np.where(kinked, 0, self.since + 1)
        # Two steps of the halved width reach the kink, so after more it widens.
        width = np.where(kinked, size / 2, self.width * np.where(since > 2, 4, 1))
        width = np.where(width > 10, np.inf, np.maximum(width, _min_width(point)))
        return Brackets(width, since), kinked

    def negligible_gain(self, point: Point) -> float:
        """The gain that is not worth a step, once some brackets have closed.

        It is the gain predicted within those brackets, plus 1e-3, which is better
        sought with their parameters held.
        """
        closed = self.width < 10 * _min_width(point)
        within = np.abs(point.reduced.gradient[closed]) @ self.width[closed]
        return float(within + 1e-3 * closed.any())


def _min_width(point: Point) -> np.ndarray:
    return _kink_distance(point) / point.unit / 10


def along_kinks(
    objective: Objective, point: Point, descend: Callable[[Objective, Point], Search]
) -> Search:
    """If kinks keep `point` from converging, descend with their parameters held."""
    if point.converged or point.slopes.shape[1] > _MAX_PARAMETERS:
        return point
    held = np.zeros(len(point.values), bool)
    for _ in range(_MAX_ROUNDS):
        # The descent with some held may leave those kinks, or reach others.
        before, held = held, (yield from _kinks(objective, point))
        if np.array_equal(before, held):
            return point
        constrained = _with_held(objective, point, held)
        if (start := (yield constrained, point.values)) is None:
            break
        point = yield from descend(constrained, start)
    return (yield objective, point.values) or point


@np.errstate(divide="ignore")
def _kink_distance(point: Point) -> np.ndarray:
    """`_KINK_WIDTH` on each parameter's natural scale."""
    return _KINK_WIDTH * np.minimum(1 / point.linear.norms, point.unit)


def _kinks(objective: Objective, point: Point) -> Search:
    """A mask of the parameters in which the loss has a V-shaped minimum at `point`."""
    parameters, distance = objective.parameters, _kink_distance(point)
    found = np.zeros(len(point.values), bool)
    inside = point.values - distance > parameters.lower
    inside &= point.values + distance < parameters.upper
    # Individual parameters affect one experiment each, so test a column at once.
    for column, places in enumerate(parameters.pattern.columns.T):
        tried = inside & parameters.pattern.column_mask(column)
        sides = []
        for sign in (-1, 1):
            if not tried.any():
                break
            side = yield objective, point.values + sign * distance * tried
            tried &= side is not None and sign * side.gradient > 0
            sides.append(side)
        if tried.any():
            # The gradient also changes sign at a smooth minimum, so require a jump.
            left, right = (side.linear.jacobian[..., column] for side in sides)
            jump = parameters.pattern.pooled(column, ((right - left) ** 2).sum(axis=1))
            sharp = np.sqrt(jump) > _MIN_JUMP * point.linear.norms[places]
            found[places] = tried[places] & sharp
    return found


def _with_held(objective: Objective, point: Point, kinks: np.ndarray) -> Objective:
    held = objective.parameters.with_held(
        kinks, point.values, _KINK_WIDTH * _kink_distance(point)
    )
    return dataclasses.replace(objective, parameters=held)
