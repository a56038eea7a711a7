"""Poisson and negative binomial noise, fitted through deviance residuals."""

import abc
from typing import Any, ClassVar

import numpy as np
import scipy.special

from .base import AbstractNoise, minimize_positive, numpy_of, special_of

_MIN_DISPERSION = 1e-4


class AbstractCounts(AbstractNoise):
    """Noise on whole counts."""

    counts: ClassVar[bool] = True
    support: ClassVar[str] = "whole counts, from 0 up"

    @staticmethod
    def outside_support(measured: np.ndarray, censored: np.ndarray) -> np.ndarray:
        return np.where(censored, measured <= 0, (measured < 0) | (measured % 1 != 0))

    @abc.abstractmethod
    def _half_deviance(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        """The loss above that of the saturated model, in which `mean` equals `y`.

        Computing this part separately avoids cancellation for large counts.
        """

    def _residuals(self, y: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
        mean = np.where((mean == 0) & (y == 0), 1e-100, mean)
        error, variance = mean - y, self.variance(mean, scale)
        residual = np.sign(error) * np.sqrt(2 * self._half_deviance(y, mean, scale))
        # As `mean` tends to `y` the slope is 0 / 0, with the limit variance**-0.5.
        close = np.abs(error) < 1e-6 * mean
        slope = np.where(close, variance**-0.5, error / variance / residual)
        return np.where(close, error * slope, residual), slope

    def _nll_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        xp = numpy_of(mean)
        y = np.arange(np.ceil(limit.max()))[None]
        mean = xp.where(mean == 0, 1e-30, mean)
        each = self._nll(y, mean[:, None], scale[:, None])
        each = xp.where(y < limit[:, None], -each, -np.inf)
        return -special_of(mean).logsumexp(each, axis=1)

    def _slope_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        y, mean = np.ceil(limit), np.where(mean == 0, 1e-30, mean)
        ratio = np.exp(self._nll_below(limit, mean, scale) - self._nll(y, mean, scale))
        return ratio * y / mean

    def prediction_interval(
        self, mean: Any, error: Any, scale: Any, level: float, dof: float
    ) -> Any:
        """From the negative binomial whose variance includes the error of `mean`."""
        import scipy.stats  # Slow to load.

        mean = np.maximum(mean, 1e-100)
        variance = self.variance(mean, scale)
        excess = variance - mean + error**2 * (1 + (variance - mean) / mean**2)
        shape = mean / np.maximum(excess / mean, 1e-9)
        return scipy.stats.nbinom.interval(level, shape, shape / (shape + mean))


class Poisson(AbstractCounts):
    name: ClassVar[str] = "poisson"

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        saturated = y - scipy.special.xlogy(y, y) + scipy.special.gammaln(y + 1)
        return self._half_deviance(y, mean, scale) + saturated

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        return 1.0

    def variance(self, mean: Any, scale: Any) -> Any:
        return mean

    def sample(self, mean: Any, scale: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(mean)

    def _half_deviance(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        divisor = np.maximum(y, 1)
        return mean - y - _times_log(y, mean / divisor, (mean - y) / divisor)


class NegativeBinomial(AbstractCounts):
    """Counts with variance mean + mean² / scale."""

    name: ClassVar[str] = "negative_binomial"
    scale_name: ClassVar[str] = "dispersion"
    has_jax_estimate: ClassVar[bool] = False

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        xp = numpy_of(mean)
        saturated = special_of(mean).betaln(scale, y + 1) + xp.log(y + scale)
        saturated += scale * xp.log1p(y / scale) + y * xp.log1p(
            scale / np.maximum(y, 1)
        )
        return self._half_deviance(y, mean, scale) + saturated

    @property
    def _max_dispersion(self) -> float:
        """The dispersion at which every variance is within 0.01% of Poisson's."""
        return 1e4 * max(self.measured.max(), 1)

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        def loss(scale: float) -> float:
            return self.nll(mean, np.full(len(mean), scale)).sum()

        return minimize_positive(loss, _MIN_DISPERSION, self._max_dispersion)

    def limit_reached(self, scale: Any) -> str | None:
        if scale == self._max_dispersion:
            return "on its upper limit: noise='poisson' fits as well"
        if scale == _MIN_DISPERSION:
            return "on its lower limit: the model explains nothing of the counts"
        return None

    def variance(self, mean: Any, scale: Any) -> Any:
        return mean + mean**2 / scale

    def sample(self, mean: Any, scale: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(rng.gamma(scale, mean / scale))

    def scale_range(self, scale: Any, rtol: float) -> np.ndarray:
        return np.array([scale, _MIN_DISPERSION, self._max_dispersion])

    def _half_deviance(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        divisor = np.maximum(y, 1)
        ratio, excess = (mean + scale) / (y + scale), (mean - y) / (y + scale)
        inner_excess = (mean - y) / divisor * (scale / (mean + scale))
        return _times_log(scale, ratio, excess) - _times_log(
            y, mean / divisor / ratio, inner_excess
        )


def _times_log(factor: Any, x: Any, x_minus_one: Any) -> Any:
    """factor * log(x), accurate near x = 1, and zero where `factor` is."""
    xp = numpy_of(x)
    near_one = xp.abs(x_minus_one) < 0.5
    near = xp.log1p(xp.where(near_one, x_minus_one, 0))
    far = xp.log(xp.where(near_one | ((factor == 0) & (x >= 0)), 1, x))
    return factor * (near + far)
