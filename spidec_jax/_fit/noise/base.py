"""The interface of a noise model, and the handling of left-censored values."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.optimize
import scipy.special

_GRID_POINTS = 15
"""Scales tried before the best is refined, since the loss may have several minima."""
_MIN_SCALE = 100.0
"""A search shrinks a scale to no less than this multiple of `rtol` of its start."""


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractNoise(abc.ABC):
    """The measured values, and their distribution about the model's predictions."""

    measured: np.ndarray
    """Shape `(values,)`. With `log`, their logarithms."""
    censored: np.ndarray
    """Where the true value is only known to be below the one in `measured`."""
    group: np.ndarray
    """The group of each value. The values of one group share an estimated scale."""
    given: Any
    """The known scale of each value, or None if the scale is estimated."""

    name: ClassVar[str]
    """The value of the argument `noise` that selects this model."""
    scale_name: ClassVar[str] = "scale"
    log: ClassVar[bool] = False
    """Whether measurements and predictions are compared as logarithms."""
    counts: ClassVar[bool] = False
    has_jax_estimate: ClassVar[bool] = True
    """Whether `_estimate` works under JAX's transformations."""
    support: ClassVar[str] = ""
    """The values that the model can produce, in words, for error messages."""

    @staticmethod
    def outside_support(measured: np.ndarray, censored: np.ndarray) -> np.ndarray:
        """A mask of the measurements that the model cannot produce."""
        return np.zeros(measured.shape, bool)

    @abc.abstractmethod
    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        """The negative log-density of each `y`."""

    @abc.abstractmethod
    def _nll_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        """The negative log-probability of a value below `limit`."""

    @abc.abstractmethod
    def _residuals(self, y: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
        """`residuals`, for values that are not censored."""

    @abc.abstractmethod
    def _slope_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        """The derivative of `_nll_below` in `mean`."""

    @abc.abstractmethod
    def _estimate(self, mean: Any, accuracy: float) -> Any:
        """The most likely scale, if all values share it."""

    @abc.abstractmethod
    def prediction_interval(
        self, mean: Any, error: Any, scale: Any, level: float, dof: float
    ) -> Any:
        """The interval that holds a new measurement with probability `level`.

        `error` is the standard error of `mean`, with `dof` degrees of freedom.
        """

    @abc.abstractmethod
    def variance(self, mean: Any, scale: Any) -> Any:
        """That of a measurement."""

    @abc.abstractmethod
    def sample(self, mean: Any, scale: Any, rng: np.random.Generator) -> np.ndarray:
        """A random measurement for each `mean`."""

    def _information(self, y: np.ndarray, mean: Any, scale: Any) -> Any:
        """`information`, for values that are not censored."""
        return 1 / np.maximum(self.variance(mean, scale), 1e-100)

    def scale_range(self, scale: Any, rtol: float) -> np.ndarray:
        """A start and bounds for a search of one group's scale, from a rough one."""
        return np.array([scale, _MIN_SCALE * rtol * scale, np.inf * scale])

    def limit_reached(self, scale: Any) -> str | None:
        """A message if a group's estimated `scale` is on a limit of its range."""
        return None

    def surrogates(self) -> list["AbstractNoise"]:
        """Simpler noise models, whose fits are good starting points for this one."""
        return []

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is a sum of squares. Then the covariance is from JᵀJ."""
        return False

    @property
    def unit_scale(self) -> np.ndarray:
        """A scale of 1 for each value."""
        return np.ones(len(self.measured))

    @property
    def estimates_variance(self) -> bool:
        """Whether standard errors get the Gaussian correction for an estimated
        variance.

        That is the factor sqrt(n / dof), and Student's quantiles.
        """
        return self.given is None and not self.counts

    def nll(self, mean: Any, scale: Any) -> Any:
        """The negative log-likelihood of each value."""
        return self._by_censoring(self._nll, self._nll_below, mean, scale)

    def residuals(self, mean: np.ndarray, scale: np.ndarray) -> tuple[Any, Any]:
        """Residuals, and their derivatives in `mean`.

        The product of the two is the derivative of the loss, and the squared derivative
        approximates its curvature. So Gauss-Newton applies to every noise model.
        """

        def below(limit: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
            root = np.sqrt(2 * np.maximum(self._nll_below(limit, mean, scale), 1e-12))
            return root, self._slope_below(limit, mean, scale) / root

        return self._by_censoring(self._residuals, below, mean, scale)

    def information(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The expected curvature of the loss in `mean`; if censored, the observed."""

        def below(limit: np.ndarray, mean: Any, scale: Any) -> np.ndarray:
            step = 1e-4 * np.sqrt(self.variance(mean, scale))
            step = np.minimum(step, mean / 2) if self.counts else step
            ends = (self._slope_below(limit, mean + x, scale) for x in (step, -step))
            return np.fmax(np.subtract(*ends) / (2 * step), 0)

        return self._by_censoring(self._information, below, mean, scale)

    def estimate_scale(self, mean: Any, accuracy: float) -> Any:
        """The most likely scale of each group.

        `accuracy` is the relative error of `mean`, which bounds a deviation from below.
        """
        return numpy_of(mean).stack(
            [noise._estimate(mean[rows], accuracy) for noise, rows in self.groups()]
        )

    def scale(self, estimated: Any) -> Any:
        """The scale of each value, from that of each group."""
        return estimated[self.group] if self.given is None else self.given

    def with_scales(self, estimated: Any) -> "AbstractNoise":
        """The same noise, with each group's scale held at its estimate."""
        return dataclasses.replace(self, given=self.scale(estimated))

    def select(self, keep: np.ndarray) -> "AbstractNoise":
        """The same noise on some of the values."""
        _, group = np.unique(self.group[keep], return_inverse=True)
        given = None if self.given is None else self.given[keep]
        measured, censored = self.measured[keep], self.censored[keep]
        return dataclasses.replace(
            self, measured=measured, censored=censored, group=group, given=given
        )

    def groups(self) -> list[tuple["AbstractNoise", Any]]:
        """For each group, its noise model and the index of its values."""
        if not self.group.any():
            return [(self, slice(None))]
        masks = (self.group == index for index in range(self.group.max() + 1))
        return [(self.select(rows), rows) for rows in masks]

    def _by_censoring(
        self, plain: Callable, below: Callable, mean: Any, scale: Any
    ) -> Any:
        """Apply `below` to the censored values and `plain` to the others."""
        if not self.censored.any():
            return plain(self.measured, mean, scale)
        kinds = np.flatnonzero(~self.censored), np.flatnonzero(self.censored)
        parts = [
            method(self.measured[rows], mean[rows], scale[rows])
            for method, rows in zip((plain, below), kinds, strict=True)
        ]
        order, xp = np.argsort(np.concatenate(kinds)), numpy_of(mean)
        return jax.tree.map(lambda *x: xp.concatenate(x)[order], *parts)


def minimize_positive(loss: Callable[[float], float], low: float, high: float) -> float:
    """The minimizer of `loss` in `[low, high]`, searched on a log scale.

    An end of the range is returned exactly if the loss there is as low to within 1e-6.
    """
    grid = np.geomspace(low, high, _GRID_POINTS)
    losses = np.nan_to_num([loss(x) for x in grid], nan=np.inf)
    best = int(losses.argmin())
    found: Any = scipy.optimize.minimize_scalar(
        lambda x: loss(np.exp(x)),
        bounds=np.log(grid[[max(best - 1, 0), min(best + 1, _GRID_POINTS - 1)]]),
        options={"xatol": 1e-7},
    )
    end = 0 if losses[0] < losses[-1] else -1
    return grid[end] if losses[end] <= found.fun + 1e-6 else np.exp(found.x)


def numpy_of(array: Any) -> Any:
    """`jax.numpy` for a JAX array, and otherwise NumPy."""
    return jnp if isinstance(array, jax.Array) else np


def special_of(array: Any) -> Any:
    """`jax.scipy.special` for a JAX array, and otherwise `scipy.special`."""
    return jax.scipy.special if isinstance(array, jax.Array) else scipy.special
