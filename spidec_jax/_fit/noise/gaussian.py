"""Normal errors: of one size, in the logarithm, in proportion to the mean, or both."""

from typing import Any, ClassVar

import numpy as np
import scipy.special

from .base import AbstractNoise, least, numpy_of, special_of

_HALF_LOG_TWO_PI = float(np.log(2 * np.pi) / 2)
_CERTAIN = 30.0
"""So many deviations below a limit, a value is surely under it."""
_HOPELESS = 10.0
"""A deviation of so many times the mean."""
_NEWTON_STEPS = 8
_KNEE_RANGE = 1e3
"""How far outside the data the two parts of a combined error may be equal."""


class Normal(AbstractNoise):
    name: ClassVar[str] = "normal"

    @property
    def is_least_squares(self) -> bool:
        return not self.censored.any()

    def _deviation(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        """The standard deviation, and its derivative in `mean`."""
        return scale, 0.0

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        sd, _ = self._deviation(mean, scale)
        return ((mean - y) / sd) ** 2 / 2 + numpy_of(mean).log(sd) + _HALF_LOG_TWO_PI

    def _residuals(self, y: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
        sd, growth = self._deviation(mean, scale)
        z, weight = (mean - y) / sd, np.sqrt(1 + 2 * growth**2)  # Fisher's information.
        return (z + (1 - z**2) * growth) / weight, weight / sd

    def _room(self, limit: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
        """The limit in deviations above `mean`, and the deviation.

        Before a first dose the mean is zero, and so may the deviation be.
        """
        xp = numpy_of(mean)
        sd, _ = self._deviation(mean, scale)
        far = limit - mean >= _CERTAIN * sd
        sd = xp.where(far, 1, sd)
        return xp.where(far, _CERTAIN, (limit - xp.where(far, 0, mean)) / sd), sd

    def _nll_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        return -special_of(mean).log_ndtr(self._room(limit, mean, scale)[0])

    def _slope_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        (z, sd), (_, growth) = (
            self._room(limit, mean, scale),
            self._deviation(mean, scale),
        )
        return np.where(z == _CERTAIN, 0, _hazard(z) * (1 + z * growth) / sd)

    def scatter(
        self, mean: Any, error: Any, scale: Any, level: float, dof: float
    ) -> Any:
        sd, _ = self._deviation(np.hypot(mean, error), scale)
        width = scipy.special.stdtrit(dof, (1 + level) / 2) * np.hypot(sd, error)
        return mean - width, mean + width

    @property
    def _size(self) -> float:
        return float(np.sqrt(np.mean(self.measured**2))) or 1.0

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        return self._most_likely_multiple(np.array(self._size), mean, accuracy)

    def _most_likely_multiple(
        self, scale: np.ndarray, mean: Any, accuracy: float
    ) -> Any:
        """Of a `scale` that gives deviations about as large as the data."""
        xp, y, below = numpy_of(mean), self.measured, self.censored
        sd, _ = self._deviation(mean[~below], scale)
        count, squares = (
            int((~below).sum()),
            xp.sum(((mean[~below] - y[~below]) / sd) ** 2),
        )
        # Without the floor, data free of noise would send the loss to -inf.
        squares = xp.maximum(squares, count * accuracy**2)
        if not below.any():
            return scale * xp.sqrt(squares / count)
        room, _ = self._room(y[below], mean[below], scale)
        # The loss is convex in the inverse of the multiple.
        inverse = xp.sqrt(count / (squares + xp.sum(xp.minimum(room, 0) ** 2)))
        for _ in range(_NEWTON_STEPS):
            z = xp.minimum(room * inverse, _CERTAIN)
            hazard = _hazard(z)
            slope = inverse**2 * squares - count - xp.sum(hazard * z)
            curvature = (
                inverse**2 * squares + count + xp.sum(hazard * (z + hazard) * z**2)
            )
            inverse *= xp.maximum(1 - slope / curvature, 0.25)
        return scale / inverse


class LogNormal(Normal):
    name: ClassVar[str] = "lognormal"
    log: ClassVar[bool] = True

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        return super()._nll(y, mean, scale) + y

    @property
    def _size(self) -> float:
        return 1.0


class _Ratios(Normal):
    """Least squares in the logarithms of what is positive. It only leads to a start,
    from however many decades away."""

    def nll(self, mean: Any, scale: Any) -> Any:
        return self.residuals(mean, scale)[0] ** 2 / 2

    def residuals(self, mean: np.ndarray, scale: np.ndarray) -> tuple[Any, Any]:
        used, mean = (self.measured > 0) & ~self.censored, np.maximum(mean, 1e-100)
        ratio = mean / np.where(used, self.measured, mean)
        return np.log(ratio) / scale, (used & (mean > 1e-100)) / (mean * scale)


class Proportional(Normal):
    name: ClassVar[str] = "proportional"

    @property
    def is_least_squares(self) -> bool:
        return False

    def _deviation(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        xp = numpy_of(mean)
        return scale * xp.abs(mean), scale * xp.sign(mean)

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        return self._most_likely_multiple(np.array(1.0), mean, accuracy)

    def stand_ins(self) -> list[AbstractNoise]:
        """From a poor guess the deviation would rather grow than the curve fit."""
        weights = np.abs(self.measured) + self._size / 10
        models = self.measured, self.censored, self.group
        ratios = _Ratios(*models, np.full(len(weights), 0.3))
        return [Normal(*models, None), Normal(*models, weights / 10), ratios]

    def limit_reached(self, scale: Any) -> str | None:
        if np.ravel(scale)[-1] > _HOPELESS:
            return "far above 1: the curve misses the data, so try another guess"
        return None


class Combined(Proportional):
    """The scale has a last axis for a and b, and the variance is a² + (b mean)²."""

    name: ClassVar[str] = "combined"
    has_formula: ClassVar[bool] = False

    def _deviation(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        a, b = scale[..., 0], scale[..., 1]
        sd = numpy_of(mean).hypot(a, b * mean)
        return sd, b * (b * mean / sd)

    @property
    def any_scale(self) -> np.ndarray:
        return np.ones((len(self.measured), 2))

    @property
    def _knees(self) -> tuple[float, float]:
        """The range of a / b."""
        sizes = np.abs(self.measured[self.measured != 0])
        return sizes.min(initial=self._size) / _KNEE_RANGE, sizes.max(
            initial=self._size
        ) * _KNEE_RANGE

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        def scale_at(knee: float) -> np.ndarray:
            like = np.array([knee, 1]) * self._size / np.hypot(knee, self._size)
            return self._most_likely_multiple(like, mean, accuracy)

        def loss(knee: float) -> float:
            return self.nll(mean, self.any_scale * scale_at(knee)).sum()

        return scale_at(least(loss, *self._knees))

    def limit_reached(self, scale: Any) -> str | None:
        if (limit := super().limit_reached(scale)) is not None:
            return limit
        proportional, additive = np.isclose(scale[0] / scale[1], self._knees, atol=0)
        if proportional:
            return "on its limit a = 0: try noise='proportional', without exact zeros"
        return "on its limit b = 0: noise='normal' fits as well" if additive else None


def _hazard(z: Any) -> Any:
    """The normal density over its integral."""
    return numpy_of(z).exp(-(z**2) / 2 - _HALF_LOG_TWO_PI - special_of(z).log_ndtr(z))
