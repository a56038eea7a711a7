"""Normal errors: additive, additive in the logarithm, proportional, or combined."""

from typing import Any, ClassVar

import numpy as np
import scipy.special

from .base import AbstractNoise, minimize_positive, numpy_of, special_of

_HALF_LOG_TWO_PI = float(np.log(2 * np.pi) / 2)
_MAX_Z = 30.0
"""A mean this many deviations below a limit is censored with probability 1."""
_MAX_RELATIVE_DEVIATION = 10.0
"""A proportional deviation above this multiple of the mean is flagged."""
_NEWTON_STEPS = 8
"""Iterations for the most likely scale when some values are censored."""
_CROSSOVER_MARGIN = 1e3
"""a / b of a combined error may lie this factor outside the range of the data."""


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
        sd, sd_slope = self._deviation(mean, scale)
        z, weight = (mean - y) / sd, np.sqrt(1 + 2 * sd_slope**2)  # Fisher scoring.
        return (z + (1 - z**2) * sd_slope) / weight, weight / sd

    def variance(self, mean: Any, scale: Any) -> Any:
        return self._deviation(mean, scale)[0] ** 2

    def sample(self, mean: Any, scale: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(mean, self._deviation(mean, scale)[0])

    def _information(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        sd, sd_slope = self._deviation(mean, scale)
        return (1 + 2 * sd_slope**2) / sd**2

    def _standardized_limit(
        self, limit: np.ndarray, mean: Any, scale: Any
    ) -> tuple[Any, Any]:
        """`(limit - mean) / sd`, capped at `_MAX_Z`, and `sd`, or 1 where capped.

        The cap avoids a division by zero where both the mean and a proportional
        deviation are zero, as before a first dose.
        """
        xp = numpy_of(mean)
        sd, _ = self._deviation(mean, scale)
        far = limit - mean >= _MAX_Z * sd
        sd = xp.where(far, 1, sd)
        return xp.where(far, _MAX_Z, (limit - xp.where(far, 0, mean)) / sd), sd

    def _nll_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        return -special_of(mean).log_ndtr(
            self._standardized_limit(limit, mean, scale)[0]
        )

    def _slope_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        z, sd = self._standardized_limit(limit, mean, scale)
        _, sd_slope = self._deviation(mean, scale)
        return np.where(z == _MAX_Z, 0, _inverse_mills(z) * (1 + z * sd_slope) / sd)

    def prediction_interval(
        self, mean: Any, error: Any, scale: Any, level: float, dof: float
    ) -> Any:
        sd, _ = self._deviation(np.hypot(mean, error), scale)
        width = scipy.special.stdtrit(dof, (1 + level) / 2) * np.hypot(sd, error)
        return mean - width, mean + width

    @property
    def _rms(self) -> float:
        return float(np.sqrt(np.mean(self.measured**2))) or 1.0

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        return self._most_likely_multiple(np.array(self._rms), mean, accuracy)

    def _most_likely_multiple(
        self, scale: np.ndarray, mean: Any, accuracy: float
    ) -> Any:
        """The most likely multiple of `scale`, by Newton's method if censored.

        `scale` must give deviations about as large as the data.
        """
        xp, y, below = numpy_of(mean), self.measured, self.censored
        sd, _ = self._deviation(mean[~below], scale)
        count = int((~below).sum())
        squares = xp.sum(((mean[~below] - y[~below]) / sd) ** 2)
        # Without the floor, data free of noise would send the loss to -inf.
        squares = xp.maximum(squares, count * accuracy**2)
        if not below.any():
            return scale * xp.sqrt(squares / count)
        z_limit, _ = self._standardized_limit(y[below], mean[below], scale)
        # The loss is convex in the inverse of the multiple.
        inverse = xp.sqrt(count / (squares + xp.sum(xp.minimum(z_limit, 0) ** 2)))
        for _ in range(_NEWTON_STEPS):
            z = xp.minimum(z_limit * inverse, _MAX_Z)
            mills = _inverse_mills(z)
            slope = inverse**2 * squares - count - xp.sum(mills * z)
            curvature = (
                inverse**2 * squares + count + xp.sum(mills * (z + mills) * z**2)
            )
            inverse *= xp.maximum(1 - slope / curvature, 0.25)
        return scale / inverse


class LogNormal(Normal):
    name: ClassVar[str] = "lognormal"
    log: ClassVar[bool] = True
    support: ClassVar[str] = "values above zero"

    @staticmethod
    def outside_support(measured: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return measured <= 0

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        return super()._nll(y, mean, scale) + y

    @property
    def _rms(self) -> float:
        return 1.0


class _LogRatios(Normal):
    """Least squares in log(mean / measured), over the positive measurements.

    It is only a surrogate, which finds a start from a guess that is decades off.
    """

    def nll(self, mean: Any, scale: Any) -> Any:
        return self.residuals(mean, scale)[0] ** 2 / 2

    def residuals(self, mean: np.ndarray, scale: np.ndarray) -> tuple[Any, Any]:
        used, mean = (self.measured > 0) & ~self.censored, np.maximum(mean, 1e-100)
        ratio = mean / np.where(used, self.measured, mean)
        return np.log(ratio) / scale, (used & (mean > 1e-100)) / (mean * scale)


class Proportional(Normal):
    """The standard deviation is `scale * abs(mean)`."""

    name: ClassVar[str] = "proportional"
    support: ClassVar[str] = "values other than zero"

    @staticmethod
    def outside_support(measured: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return measured == 0

    @property
    def is_least_squares(self) -> bool:
        return False

    def _deviation(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        xp = numpy_of(mean)
        return scale * xp.abs(mean), scale * xp.sign(mean)

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        return self._most_likely_multiple(np.array(1.0), mean, accuracy)

    def surrogates(self) -> list[AbstractNoise]:
        """Plain, weighted and logarithmic least squares.

        From a poor guess, the likelihood itself inflates the deviation and does not fit
        the curve.
        """
        weights = np.abs(self.measured) + self._rms / 10
        models = self.measured, self.censored, self.group
        ratios = _LogRatios(*models, np.full(len(weights), 0.3))
        return [Normal(*models, None), Normal(*models, weights / 10), ratios]

    def limit_reached(self, scale: Any) -> str | None:
        if np.ravel(scale)[-1] > _MAX_RELATIVE_DEVIATION:
            return "far above 1: the curve misses the data, so try another guess"
        return None


class Combined(Proportional):
    """The scale has a last axis for a and b, and the variance is a² + (b mean)²."""

    name: ClassVar[str] = "combined"
    has_jax_estimate: ClassVar[bool] = False

    @staticmethod
    def outside_support(measured: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return np.zeros(measured.shape, bool)

    def _deviation(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        a, b = scale[..., 0], scale[..., 1]
        sd = numpy_of(mean).hypot(a, b * mean)
        return sd, b * (b * mean / sd)

    @property
    def unit_scale(self) -> np.ndarray:
        return np.ones((len(self.measured), 2))

    @property
    def _crossover_range(self) -> tuple[float, float]:
        """The range of a / b, the mean at which both parts of the error are equal."""
        sizes = np.abs(self.measured[self.measured != 0])
        low, high = sizes.min(initial=self._rms), sizes.max(initial=self._rms)
        return low / _CROSSOVER_MARGIN, high * _CROSSOVER_MARGIN

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        def scale_at(crossover: float) -> np.ndarray:
            like = np.array([crossover, 1]) * self._rms / np.hypot(crossover, self._rms)
            return self._most_likely_multiple(like, mean, accuracy)

        def loss(crossover: float) -> float:
            return self.nll(mean, self.unit_scale * scale_at(crossover)).sum()

        return scale_at(minimize_positive(loss, *self._crossover_range))

    def scale_range(self, scale: Any, rtol: float) -> np.ndarray:
        """Start with both parts, since a rough fit may have dropped the wrong one."""
        size = np.median(np.abs(self.measured)) or self._rms
        least = np.array([scale[1] * size, scale[0] / size]) / 10
        return super().scale_range(np.maximum(scale, least), rtol)

    def limit_reached(self, scale: Any) -> str | None:
        if (limit := super().limit_reached(scale)) is not None:
            return limit
        proportional, additive = np.isclose(
            scale[0] / scale[1], self._crossover_range, atol=0
        )
        if proportional:
            return "on its limit a = 0: try noise='proportional', without exact zeros"
        return "on its limit b = 0: noise='normal' fits as well" if additive else None


def _inverse_mills(z: Any) -> Any:
    """The standard normal density divided by its distribution function."""
    return numpy_of(z).exp(-(z**2) / 2 - _HALF_LOG_TWO_PI - special_of(z).log_ndtr(z))
