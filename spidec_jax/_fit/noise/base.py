"""What all noise models share, and the handling of values below a limit."""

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

_GRID = 15
"""Scales tried before the best is refined, as the loss may have several minima."""


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractNoise(abc.ABC):
    """The measured values, and how they scatter round the model's predictions."""

    measured: np.ndarray  # (values,); their logarithms if `log`
    censored: np.ndarray  # (values,); the true value is below the one in `measured`
    group: np.ndarray  # (values,); those of one group share an estimated scale
    given: Any  # The scale of each value, or None if it is estimated.

    name: ClassVar[str]
    scale_name: ClassVar[str] = "scale"
    log: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    has_formula: ClassVar[bool] = True
    """The most likely scale can be found under JAX's transformations."""

    @abc.abstractmethod
    def _nll(self, y: np.ndarray, mean: Any, scale: Any) -> Any: ...

    @abc.abstractmethod
    def _nll_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any: ...

    @abc.abstractmethod
    def _residuals(self, y: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]: ...

    @abc.abstractmethod
    def _slope_below(self, limit: np.ndarray, mean: Any, scale: Any) -> Any:
        """The derivative of `_nll_below` in `mean`."""

    @abc.abstractmethod
    def _estimate(self, mean: Any, accuracy: float) -> Any:
        """The most likely scale, if all values share it."""

    @abc.abstractmethod
    def scatter(
        self, mean: Any, error: Any, scale: Any, level: float, dof: float
    ) -> Any:
        """The `level` of new measurements lie within these two ends, if `mean` has
        that standard `error`."""

    def limit_reached(self, scale: Any) -> str | None:
        """What it means, if a group's estimated scale is on a limit of its range."""
        return None

    def stand_ins(self) -> list["AbstractNoise"]:
        """Simpler models, from whose fits this one finds its minima more surely."""
        return []

    @property
    def is_least_squares(self) -> bool:
        return False

    @property
    def any_scale(self) -> np.ndarray:
        return np.ones(len(self.measured))

    @property
    def estimates_variance(self) -> bool:
        return self.given is None and not self.counts

    def nll(self, mean: Any, scale: Any) -> Any:
        """The negative log-likelihood of each value."""
        return self._by_kind(self._nll, self._nll_below, mean, scale)

    def residuals(self, mean: np.ndarray, scale: np.ndarray) -> tuple[Any, Any]:
        """Residuals, and their derivatives in `mean`.

        Their product is the loss's derivative, and the second's square is near its
        curvature. So every noise model is a least-squares problem.
        """

        def below(limit: np.ndarray, mean: Any, scale: Any) -> tuple[Any, Any]:
            root = np.sqrt(2 * np.maximum(self._nll_below(limit, mean, scale), 1e-12))
            return root, self._slope_below(limit, mean, scale) / root

        return self._by_kind(self._residuals, below, mean, scale)

    def estimate_scale(self, mean: Any, accuracy: float) -> Any:
        """The most likely scale of each group, for predictions of that `accuracy`."""
        return numpy_of(mean).stack(
            [noise._estimate(mean[rows], accuracy) for noise, rows in self.groups()]
        )

    def scale(self, estimated: Any) -> Any:
        """The scale of each value, from that of each group."""
        return estimated[self.group] if self.given is None else self.given

    def select(self, keep: np.ndarray) -> "AbstractNoise":
        """The same noise on some of the values."""
        _, group = np.unique(self.group[keep], return_inverse=True)
        given = None if self.given is None else self.given[keep]
        return type(self)(self.measured[keep], self.censored[keep], group, given)

    def groups(self) -> list[tuple["AbstractNoise", Any]]:
        if not self.group.any():
            return [(self, slice(None))]
        masks = (self.group == index for index in range(self.group.max() + 1))
        return [(self.select(rows), rows) for rows in masks]

    def _by_kind(self, plain: Callable, below: Callable, mean: Any, scale: Any) -> Any:
        if not self.censored.any():
            return plain(self.measured, mean, scale)
        kinds = np.flatnonzero(~self.censored), np.flatnonzero(self.censored)
        parts = [
            method(self.measured[rows], mean[rows], scale[rows])
            for method, rows in zip((plain, below), kinds, strict=True)
        ]
        order, xp = np.argsort(np.concatenate(kinds)), numpy_of(mean)
        return jax.tree.map(lambda *x: xp.concatenate(x)[order], *parts)


def least(loss: Callable[[float], float], low: float, high: float) -> float:
    """Where a function of a positive number is least; on a limit if no worse there."""
    grid = np.geomspace(low, high, _GRID)
    losses = np.nan_to_num([loss(x) for x in grid], nan=np.inf)
    best = int(losses.argmin())
    found: Any = scipy.optimize.minimize_scalar(
        lambda x: loss(np.exp(x)),
        bounds=np.log(grid[[max(best - 1, 0), min(best + 1, _GRID - 1)]]),
        options={"xatol": 1e-7},
    )
    end = 0 if losses[0] < losses[-1] else -1
    return grid[end] if losses[end] <= found.fun + 1e-6 else np.exp(found.x)


def numpy_of(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def special_of(array: Any) -> Any:
    return jax.scipy.special if isinstance(array, jax.Array) else scipy.special
