"""Whole counts: Poisson's, and those that scatter more."""

import abc
from typing import Any, ClassVar

import numpy as np
import scipy.special

from .base import AbstractNoise, least, numpy_of, special_of

_LEAST_DISPERSION = 1e-4


class AbstractCounts(AbstractNoise):
    counts: ClassVar[bool] = True

    @abc.abstractmethod
    def _variance(self, mean: Any, scale: Any) -> Any: ...

    @abc.abstractmethod
    def _half_deviance(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        """How far the loss is above that of a perfect prediction.

        Taken apart from the rest of the loss, it does not cancel for large counts.
        """

    def _residuals(self, y: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
        mean = np.where((mean == 0) & (y == 0), 1e-100, mean)
        error, variance = mean - y, self._variance(mean, scale)
        residual = np.sign(error) * np.sqrt(2 * self._half_deviance(y, mean, scale))
        # Near a perfect prediction the slope below is 0 / 0. This is its limit.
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

    def scatter(
        self, mean: Any, error: Any, scale: Any, level: float, dof: float
    ) -> Any:
        """By the negative binomial that has the variance of both sources."""
        import scipy.stats  # Slow to load.

        mean = np.maximum(mean, 1e-100)
        variance = self._variance(mean, scale)
        excess = variance - mean + error**2 * (1 + (variance - mean) / mean**2)
        shape = mean / np.maximum(excess / mean, 1e-9)
        return scipy.stats.nbinom.interval(level, shape, shape / (shape + mean))


class Poisson(AbstractCounts):
    name: ClassVar[str] = "poisson"

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        perfect = y - scipy.special.xlogy(y, y) + scipy.special.gammaln(y + 1)
        return self._half_deviance(y, mean, scale) + perfect

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        return 1.0

    def _variance(self, mean: Any, scale: Any) -> Any:
        return mean

    def _half_deviance(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        divisor = np.maximum(y, 1)
        return mean - y - _times_log(y, mean / divisor, (mean - y) / divisor)


class NegativeBinomial(AbstractCounts):
    """Counts with variance mean + mean² / scale."""

    name: ClassVar[str] = "negative_binomial"
    scale_name: ClassVar[str] = "dispersion"
    has_formula: ClassVar[bool] = False

    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        xp = numpy_of(mean)
        perfect = special_of(mean).betaln(scale, y + 1) + xp.log(y + scale)
        perfect += scale * xp.log1p(y / scale) + y * xp.log1p(scale / np.maximum(y, 1))
        return self._half_deviance(y, mean, scale) + perfect

    @property
    def _largest(self) -> float:
        """There every variance is within 0.01% of Poisson's."""
        return 1e4 * max(self.measured.max(), 1)

    def _estimate(self, mean: Any, accuracy: float) -> Any:
        def loss(scale: float) -> float:
            return self.nll(mean, np.full(len(mean), scale)).sum()

        return least(loss, _LEAST_DISPERSION, self._largest)

    def limit_reached(self, scale: Any) -> str | None:
        if scale == self._largest:
            return "on its upper limit: noise='poisson' fits as well"
        if scale == _LEAST_DISPERSION:
            return "on its lower limit: the model explains nothing of the counts"
        return None

    def _variance(self, mean: Any, scale: Any) -> Any:
        return mean + mean**2 / scale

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
