"""Profile likelihood: the least loss at each value of one quantity.

A quadratic penalty draws the quantity towards a target. Wherever that fit ends is a
point of the profile, and the penalty's gradient there is the profile's slope. So a
parameter and a derived quantity are treated alike, on the solve that is already
compiled. Each end of the interval is found by a safeguarded Newton iteration on the
square root of twice the rise in the loss.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..data.arguments import listed
from ..search.levenberg_marquardt import levenberg_marquardt
from ..search.multistart import Descent, run
from ..search.objective import Objective, Point, Search
from .plot import plot_profile
from .uncertainty import Uncertainty

_DESCENT = Descent(levenberg_marquardt, 100, 1e-7)
_PENALTY_WIDTH = 0.2
"""The penalty's standard deviation, as a share of the quantity's."""
_MAX_LOG_DISTANCE = 28.0
"""A profile that stays below the threshold for this many e-folds has no end."""
_MAX_LOG_STEP = 4.0
"""The longest step on a log scale, in e-folds."""
_MAX_LINEAR_DISTANCE = 1e6
"""On a linear scale, no end is sought beyond this many standard errors."""
_ACCURACY = 2e-3
"""The tolerance for an end of the interval, in standard errors."""
_MAX_FITS = 60
"""The most penalized fits on each side of the estimate."""
_MAX_FAILURES = 3
"""The most failed solves in one fit. Each may have used up `max_steps`."""
_MAX_STIFFNESS = 1e4
"""A quantity that does not move with the penalty this much narrower is on a bound."""
_SPACING = 0.3
"""The distance between the points of a plotted curve, in standard errors."""


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The least negative log-likelihood at each of some values of a quantity.

    It unpacks as `values, nll`.

    Attributes:
        name: The name of the quantity.
        values: Increasing, from below the interval to above it.
        nll: The least loss at each of `values`.
        threshold: The loss at the ends of the interval.
        interval: `(lower, upper)`.
        level: The confidence level of that interval.
    """

    name: str
    values: np.ndarray
    nll: np.ndarray
    threshold: float
    interval: tuple[float, float]
    level: float

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.values, self.nll))

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve, the threshold and the interval.

        Args:
            ax: The Axes to draw on; by default a new one.

        Returns:
            The Figure.
        """
        return plot_profile(self, ax)


class Quantity(NamedTuple):
    """A scalar function of the parameters that can be profiled."""

    name: str
    at: Callable[[np.ndarray], tuple[float, np.ndarray]]
    """Maps the parameters to the quantity's value and gradient."""
    positive: bool
    error: float
    """The standard error, or NaN."""

    @staticmethod
    def parameter(index: int, best: Point, uncertainty: Uncertainty) -> "Quantity":
        parameters, gradient = best.parameters, np.arange(len(best.values)) == index
        return Quantity(
            name=parameters.labels[index],
            at=lambda values: (values[index], gradient),
            positive=not parameters.signed[index],
            error=uncertainty.errors[index],
        )


class _ProfilePoint(NamedTuple):
    distance: float  # From the estimate; in e-folds on a log scale.
    height: float  # sqrt(2 * rise in the loss), which is nearly linear in `distance`.
    slope: float  # The derivative of `height` in `distance`.
    value: float  # The quantity.
    values: np.ndarray  # All free parameters.


class _ProfileFailure(Exception):
    """One side of a profile cannot be followed. The message says why."""


def profile(
    objective: Objective,
    best: Point,
    uncertainty: Uncertainty,
    quantity: Quantity,
    level: float,
    curve: bool,
) -> Profile:
    """Profile `quantity`. Unless `curve`, compute only the points that the ends
    need."""
    # With an estimated variance, use the F test, which is exact for a linear model.
    squared, dof = uncertainty.quantile(level) ** 2, uncertainty.dof
    count = objective.sample_size
    rise = (
        squared / 2
        if dof == np.inf
        else count / 2 * np.log1p(squared / (dof or np.nan))
    )
    ends, points = [], []
    for side in (-1, 1):
        branch = _Branch(objective, best, quantity, side)
        try:
            ends.append(
                branch.find_end(np.sqrt(2 * rise), curve) if rise > 0 else np.nan
            )
        except _ProfileFailure as cause:
            warnings.warn(
                f"The profile of {quantity.name} {cause}", RuntimeWarning, stacklevel=4
            )
            ends.append(np.nan)
        points += branch.points
    values, first = np.unique([found.value for found in points], return_index=True)
    nll = best.loss + np.array([found.height for found in points])[first] ** 2 / 2
    return Profile(
        name=quantity.name,
        values=values,
        nll=nll,
        threshold=best.loss + rise,
        interval=(ends[0], ends[1]),
        level=level,
    )


class _Branch:
    """The profile on one `side` of the estimate, -1 or 1."""

    def __init__(
        self, objective: Objective, best: Point, quantity: Quantity, side: int
    ):
        self.objective, self.best = objective, best
        self.quantity, self.side = quantity, side
        value, gradient = quantity.at(best.values)
        self.log = quantity.positive and value > 0
        self.origin = np.log(value) if self.log else value
        error = (
            quantity.error
            if quantity.error > 0
            else np.linalg.norm(gradient * best.unit)
        )
        self.scale = float(min(error / value, 0.5) if self.log else error)
        self.stiffness = 1.0
        self.points = [
            _ProfilePoint(
                distance=0.0,
                height=0.0,
                slope=1 / self.scale,
                value=value,
                values=best.values,
            )
        ]
        owners = objective.parameters.pattern.owner[gradient != 0]
        blocks = len(objective.parameters.pattern.columns)
        self.block = np.arange(blocks) == owners.min(initial=blocks) % blocks

    def find_end(self, height: float, curve: bool) -> float:
        """The value at which the profile first reaches that `height`."""
        inside = newest = self.points[0]
        beyond, blocked = np.inf, False
        # An estimate may have diverged, so count the distance limit from the guess.
        with np.errstate(all="ignore"):
            guess_distance, _ = self._distance(self.objective.parameters.guess)
        limit = _MAX_LOG_DISTANCE if self.log else _MAX_LINEAR_DISTANCE * self.scale
        far = np.fmax(guess_distance, 0) + limit
        for _ in range(_MAX_FITS):
            goal = min(height, inside.height + _SPACING) if curve else height
            longest = inside.distance + max(inside.distance, 2 * self.scale)
            if self.log:
                longest = min(longest, inside.distance + _MAX_LOG_STEP)
            distance = min(_newton(newest, goal), longest)
            if not inside.distance < distance < beyond:
                distance = min((inside.distance + beyond) / 2, longest)
            trial = self._fit(inside, newest.slope, distance, goal)
            if trial is None or (trial.height > height and np.isnan(trial.slope)):
                # A rate too large to matter also makes the model too stiff to solve.
                close = distance - inside.distance < 1.5 < inside.distance
                if self.log and close and _newton(inside, height) > 2 * far:
                    return self._value(np.inf)
                beyond, blocked, newest = distance, True, inside
            elif abs(trial.height - height) < _ACCURACY:
                if curve:
                    self._fit(trial, trial.slope, 1.2 * trial.distance, 1.2 * height)
                return self._value(
                    min(_newton(trial, height), (1 + _ACCURACY) * trial.distance)
                )
            elif trial.height > height:
                beyond, blocked, newest = trial.distance, False, trial
            elif trial.distance <= inside.distance + 1e-6 * (
                distance - inside.distance
            ):
                # A stiffer penalty overcomes a steep slope, but not a bound.
                if self.stiffness >= _MAX_STIFFNESS:
                    return trial.value
                self.stiffness *= 100
                continue
            elif trial.distance > far or self._levels_off(inside, trial, height):
                return self._value(np.inf)
            else:
                inside = newest = trial
            self.stiffness = 1.0
            if beyond - inside.distance < _ACCURACY * beyond / 2:
                if not blocked:
                    return self._value(beyond)
                break
        raise _ProfileFailure(
            f"cannot be followed past {inside.value:.4g}, where the model fails or the "
            "fit does not converge. That end is NaN. If the model turns stiff there, "
            "fit with solver='auto'."
        )

    def _levels_off(
        self, before: _ProfilePoint, after: _ProfilePoint, height: float
    ) -> bool:
        """Whether the profile has become too flat ever to reach `height`.

        It must have risen a little first: otherwise the estimate may lie on a plateau
        that ends.
        """
        gap = after.distance - before.distance
        rate = max(abs(after.height - before.height) / gap, abs(after.slope))
        slow = rate * 2 * _MAX_LOG_DISTANCE < height - after.height
        return self.log and gap > 1 and after.height > 0.1 and slow

    def _value(self, distance: float) -> float:
        x = self.origin + self.side * distance
        return float(np.exp(x) if self.log else x)

    def _distance(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.quantity.at(values)
        if self.log:
            value, gradient = np.log(value), gradient / value
        return self.side * (value - self.origin), self.side * gradient

    def _fit(
        self, start: _ProfilePoint, slope: float, distance: float, goal: float
    ) -> _ProfilePoint | None:
        """The profile near `distance`, by a penalized fit; None if that fails.

        If the fit did not converge, the point's slope is NaN and its height may be too
        large.
        """
        slope = slope if slope > 0 else 0.0
        width = (
            _PENALTY_WIDTH / max(slope, 1 / max(distance, self.scale)) / self.stiffness
        )
        # The loss pulls the quantity back, so the target lies beyond `distance`.
        target = distance + min(goal * slope * width**2, width)
        columns = self.objective.parameters.pattern.columns

        def penalty(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            distance, gradient = self._distance(values)
            row = self.block[:, None] * gradient[columns]
            residual = self.block * (distance - target)
            return residual[:, None] / width, row[:, None] / width

        penalized = dataclasses.replace(self.objective, penalty=penalty)
        if (point := penalized(start.values)) is None:
            return None
        point = run(_with_failure_limit(_DESCENT.to_minimum(penalized, point)))
        if point is None:
            return None
        (pull,) = -point.penalty_residuals[self.block, 0]
        rise = point.loss - pull**2 / 2 - self.best.loss
        if rise < -0.01 - self.best.loss_error:
            pairs = zip(point.parameters.labels, point.values, strict=True)
            raise _ProfileFailure(
                f"has a loss lower than the fit's by {-rise:.3g}, at "
                f"{listed(f'{name} = {x:.4g}' for name, x in pairs)}. That end is NaN. "
                "Fit again from there, or with more `starts`."
            )
        reached, height = target - pull * width, np.sqrt(2 * max(rise, 0))
        if not point.converged and reached < (start.distance + distance) / 2:
            return None
        slope = pull / width / max(height, 1e-3) if point.converged else np.nan
        trial = _ProfilePoint(
            distance=reached,
            height=height,
            slope=slope,
            value=self.quantity.at(point.values)[0],
            values=point.values,
        )
        if point.converged:
            self.points.append(trial)
        return trial


def _with_failure_limit(search: Search) -> Search:
    """`search`, abandoned with None after more than `_MAX_FAILURES` failed solves."""
    reply, failures = None, 0
    while failures <= _MAX_FAILURES:
        try:
            reply = yield search.send(reply)
        except StopIteration as stop:
            return stop.value
        failures += reply is None
    return None


def _newton(point: _ProfilePoint, height: float) -> float:
    """The distance at which the tangent at `point` reaches `height`."""
    return (
        point.distance + (height - point.height) / point.slope
        if point.slope > 0
        else np.inf
    )
