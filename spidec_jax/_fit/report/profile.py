"""Profile likelihood: the least loss at each value of one quantity.

A penalty draws the quantity towards a value. Wherever that fit ends is a point of the
profile, and the penalty's pull there is the profile's slope. So a parameter and a
derived quantity are treated alike, on the solve that is compiled already.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..search.levenberg_marquardt import levenberg_marquardt
from ..search.multistart import Descent, run
from ..search.objective import Objective, Point, Search
from .plot import plot_profile
from .summary import listed
from .uncertainty import Uncertainty

_DESCENT = Descent(levenberg_marquardt, 100, 1e-7)
_GIVE = 0.2
"""The penalty's standard deviation, as a share of the quantity's."""
_FAR = 28.0
"""On a log scale, a profile that stays low for so long stays low."""
_LONGEST = 4.0
"""Step on a log scale."""
_FAR_LINEAR = 1e6
"""As `_FAR`, in standard errors."""
_ACCURACY = 2e-3
"""Of an end, in standard errors."""
_MOST_FITS = 60
_MOST_FAILURES = 3
"""Of solves in one fit. Each may have used up `max_steps`."""
_FIRMEST = 1e4
_SPACING = 0.3
"""Between the points of a curve, in standard errors."""


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The least negative log-likelihood at each of some values of a quantity.

    It unpacks as `values, nll`.

    Attributes:
        name: Of the quantity.
        values: Increasing, from below the interval to above it.
        nll: The least loss at each.
        threshold: The loss at the ends of the interval.
        interval: `(lower, upper)`.
        level: Of that interval.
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
    name: str
    at: Callable[[np.ndarray], tuple[float, np.ndarray]]
    """Its value, and its gradient in the parameters."""
    positive: bool
    error: float
    """Its standard error, or NaN."""

    @staticmethod
    def parameter(index: int, best: Point, uncertainty: Uncertainty) -> "Quantity":
        parameters, gradient = best.parameters, np.arange(len(best.values)) == index
        return Quantity(
            parameters.labels[index],
            lambda values: (values[index], gradient),
            not parameters.signed[index],
            uncertainty.errors[index],
        )


class _Knot(NamedTuple):
    distance: float  # From the estimate, on the quantity's scale.
    height: float  # The root of twice the loss's rise, which is nearly linear in that.
    slope: float
    value: float
    values: np.ndarray


class _NoEnd(Exception):
    """Why one side of a profile cannot be followed."""


def profile(
    objective: Objective,
    best: Point,
    uncertainty: Uncertainty,
    quantity: Quantity,
    level: float,
    curve: bool,
) -> Profile:
    """If not for a `curve`, with only the points that the ends need."""
    # With an estimated variance, the threshold that is exact for a linear model.
    squared, dof, count = (
        uncertainty.quantile(level) ** 2,
        uncertainty.dof,
        len(best.mean),
    )
    rise = (
        squared / 2
        if dof == np.inf
        else count / 2 * np.log1p(squared / (dof or np.nan))
    )
    ends, knots = [], []
    for side in (-1, 1):
        walk = _Walk(objective, best, quantity, side)
        try:
            ends.append(walk.to(np.sqrt(2 * rise), curve) if rise > 0 else np.nan)
        except _NoEnd as cause:
            warnings.warn(
                f"The profile of {quantity.name} {cause}", RuntimeWarning, stacklevel=4
            )
            ends.append(np.nan)
        knots += walk.knots
    values, first = np.unique([knot.value for knot in knots], return_index=True)
    nll = best.loss + np.array([knot.height for knot in knots])[first] ** 2 / 2
    return Profile(
        quantity.name, values, nll, best.loss + rise, (ends[0], ends[1]), level
    )


class _Walk:
    """From the estimate to one side."""

    def __init__(
        self, objective: Objective, best: Point, quantity: Quantity, side: int
    ):
        self.objective, self.best, self.quantity, self.side = (
            objective,
            best,
            quantity,
            side,
        )
        value, gradient = quantity.at(best.values)
        self.log = quantity.positive and value > 0
        self.origin = np.log(value) if self.log else value
        error = (
            quantity.error
            if quantity.error > 0
            else np.linalg.norm(gradient * best.unit)
        )
        self.stride = float(min(error / value, 0.5) if self.log else error)
        self.firmness = 1.0
        self.knots = [_Knot(0.0, 0.0, 1 / self.stride, value, best.values)]
        owners = objective.parameters.pattern.owner[gradient != 0]
        blocks = len(objective.parameters.pattern.columns)
        self.block = np.arange(blocks) == owners.min(initial=blocks) % blocks

    def to(self, height: float, curve: bool) -> float:
        """The value at which the profile first reaches that `height`."""
        inside = newest = self.knots[0]
        beyond, blocked = np.inf, False
        # An estimate may have run off, a long way from where the profile rises.
        with np.errstate(all="ignore"):
            home = np.fmax(self._distance(self.objective.parameters.guess)[0], 0)
        far = home + (_FAR if self.log else _FAR_LINEAR * self.stride)
        for _ in range(_MOST_FITS):
            goal = min(height, inside.height + _SPACING) if curve else height
            longest = inside.distance + max(inside.distance, 2 * self.stride)
            longest = min(longest, inside.distance + _LONGEST) if self.log else longest
            distance = min(_newton(newest, goal), longest)
            if not inside.distance < distance < beyond:
                distance = min((inside.distance + beyond) / 2, longest)
            knot = self._fit(inside, newest.slope, distance, goal)
            if knot is None or (knot.height > height and np.isnan(knot.slope)):
                # A rate too large to matter also makes the model too stiff to solve.
                close = distance - inside.distance < 1.5 < inside.distance
                if self.log and close and _newton(inside, height) > 2 * far:
                    return self._value(np.inf)
                beyond, blocked, newest = distance, True, inside
            elif abs(knot.height - height) < _ACCURACY:
                if curve:
                    self._fit(knot, knot.slope, 1.2 * knot.distance, 1.2 * height)
                return self._value(
                    min(_newton(knot, height), (1 + _ACCURACY) * knot.distance)
                )
            elif knot.height > height:
                beyond, blocked, newest = knot.distance, False, knot
            elif knot.distance <= inside.distance + 1e-6 * (distance - inside.distance):
                # A steep slope gives way to a firmer penalty, and a bound does not.
                if self.firmness >= _FIRMEST:
                    return knot.value
                self.firmness *= 100
                continue
            elif knot.distance > far or self._levels_off(inside, knot, height):
                return self._value(np.inf)
            else:
                inside = newest = knot
            self.firmness = 1.0
            if beyond - inside.distance < _ACCURACY * beyond / 2:
                if not blocked:
                    return self._value(beyond)
                break
        raise _NoEnd(
            f"cannot be followed past {inside.value:.4g}, where the model fails or the "
            "fit does not converge. That end is NaN. If the model turns stiff there, "
            "fit with solver='auto'."
        )

    def _levels_off(self, before: _Knot, knot: _Knot, height: float) -> bool:
        """For a while now it rises too slowly ever to reach `height`.

        If it has not risen at all, the estimate may lie on a plateau that ends.
        """
        stretch = knot.distance - before.distance
        pace = max(abs(knot.height - before.height) / stretch, abs(knot.slope))
        slow = pace * 2 * _FAR < height - knot.height
        return self.log and stretch > 1 and knot.height > 0.1 and slow

    def _value(self, distance: float) -> float:
        x = self.origin + self.side * distance
        return float(np.exp(x) if self.log else x)

    def _distance(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.quantity.at(values)
        if self.log:
            value, gradient = np.log(value), gradient / value
        return self.side * (value - self.origin), self.side * gradient

    def _fit(
        self, start: _Knot, slope: float, distance: float, goal: float
    ) -> _Knot | None:
        """Its slope is NaN if the fit did not converge, so that it may be too high."""
        slope = slope if slope > 0 else 0.0
        give = _GIVE / max(slope, 1 / max(distance, self.stride)) / self.firmness
        # The loss pulls back, so the penalty aims past the goal.
        aim = distance + min(goal * slope * give**2, give)
        columns = self.objective.parameters.pattern.columns

        def pin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            distance, gradient = self._distance(values)
            row = self.block[:, None] * gradient[columns]
            return self.block * (distance - aim) / give, row / give

        pinned = dataclasses.replace(self.objective, pin=pin)
        if (point := pinned(start.values)) is None:
            return None
        if (point := run(_unless_failing(_DESCENT.to_minimum(pinned, point)))) is None:
            return None
        (pull,) = -point.pinned[self.block]
        rise = point.loss - pull**2 / 2 - self.best.loss
        if rise < -0.01 - self.best.jitter:
            pairs = zip(point.parameters.labels, point.values, strict=True)
            raise _NoEnd(
                f"has a loss lower than the fit's by {-rise:.3g}, at "
                f"{listed(f'{name} = {x:.4g}' for name, x in pairs)}. That end is NaN. "
                "Fit again from there, or with more `starts`."
            )
        reached, height = aim - pull * give, np.sqrt(2 * max(rise, 0))
        if not point.converged and reached < (start.distance + distance) / 2:
            return None
        slope = pull / give / max(height, 1e-3) if point.converged else np.nan
        knot = _Knot(
            reached, height, slope, self.quantity.at(point.values)[0], point.values
        )
        if point.converged:
            self.knots.append(knot)
        return knot


def _unless_failing(search: Search) -> Search:
    reply, failures = None, 0
    while failures <= _MOST_FAILURES:
        try:
            reply = yield search.send(reply)
        except StopIteration as stop:
            return stop.value
        failures += reply is None
    return None


def _newton(knot: _Knot, height: float) -> float:
    return (
        knot.distance + (height - knot.height) / knot.slope
        if knot.slope > 0
        else np.inf
    )
