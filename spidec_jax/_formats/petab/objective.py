"""A PEtab problem's loss, in the form that `fit` searches.

Here the noise's spread may depend on the state and on the parameters. So each term has
two predictions, its value and its spread, and the Jacobian has a row for each.
"""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._fit.data.measured import Measured
from ..._fit.prediction.simulation import Linearized, tangent_sizes
from ..._fit.search.objective import Objective
from .duals import Dual
from .noise import Terms
from .predictions import Predictions
from .rows import Rows

_ROUNDED = 1e-3
"""The search rounds the corner of a Laplace density within this many spreads."""


@dataclasses.dataclass(frozen=True, eq=False)
class PairNoise:
    """What a search needs of a noise model. `mean` alternates values and spreads."""

    terms: Terms
    is_fisher: bool = False
    """Whether the curvature is its expected value, from which the errors are taken."""

    given, log, is_least_squares, estimates_variance = 1.0, False, True, False

    @cached_property
    def measured(self) -> np.ndarray:
        return _pairs(self.terms.unscaled(self.terms.centre), np.nan)

    @property
    def censored(self) -> np.ndarray:
        return np.zeros(len(self.measured), bool)

    def scale(self, _: Any) -> None:
        return None

    def surrogates(self) -> list[Any]:
        return []

    def nll(self, mean: np.ndarray, _: Any) -> np.ndarray:
        value, spread, z = self._split(mean)
        rounding = np.maximum(_ROUNDED - np.abs(z), 0) ** 2 / (2 * _ROUNDED)
        return _pairs(
            self.terms.nll(value, spread) + self.terms.is_laplace * rounding, 0
        )

    def residuals(self, mean: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        """As for `AbstractNoise`. A Laplace term is reweighted least squares."""
        terms, (value, spread, z) = self.terms, self._split(mean)
        curvature = np.where(terms.is_laplace, 1 / np.maximum(np.abs(z), _ROUNDED), 1)
        slope = curvature * z
        gradient = _pairs(slope + terms.tilt * spread, 1 - slope * z)
        expected = np.where(terms.is_laplace, 1, 2)
        root = np.sqrt(_pairs(1 if self.is_fisher else curvature, expected))
        return gradient / root, root * _pairs(terms.slope(value), 1) / spread.repeat(2)

    def _split(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, spread = mean.reshape(-1, 2).T
        return value, spread, (self.terms.scaled(value) - self.terms.centre) / spread


def _pairs(first: Any, second: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(first, second)).ravel()


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """The predictions and their Jacobian in the free parameters, in float64."""

    predictions: Predictions
    table: np.ndarray
    """The values of the whole parameter table."""
    free: tuple[int, ...]
    options: dict[str, Any]
    priors: np.ndarray
    """For each prior, the position of its parameter among the free ones."""
    spreads: np.ndarray
    """That of each prior."""

    fixed_steps = False

    def at(self, values: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Arrays of shape `(rows, 2)` and `(rows, 2, free)`."""
        table, free = self._table_with(values), list(self.free)
        size = tangent_sizes(values)
        tangents = size[:, None] * np.eye(len(table))[free]
        with jax.enable_x64(True):
            found = self.predictions(
                Dual(table, tangents), self.free, rows, self.options
            )
        return np.asarray(found.value).T, np.asarray(found.tangents).T / size

    def raise_failure(self, values: np.ndarray, rows: Rows) -> None:
        with jax.enable_x64(True):
            self.predictions.raise_failure(self._table_with(values), rows, self.options)

    def _table_with(self, values: np.ndarray) -> np.ndarray:
        table = self.table.copy()
        table[list(self.free)] = values
        return table


@dataclasses.dataclass(frozen=True, eq=False)
class RowObjective(Objective):
    """The measurements, and then the priors, as the rows of one experiment."""

    simulation: Any
    noise: Any
    rows: Any = None

    @staticmethod
    def cells_of(terms: np.ndarray) -> Measured:
        """The cells of the terms at these positions."""
        column = np.tile([0, 1], len(terms))
        return Measured(
            np.zeros((1, 0)), 0 * column, terms.repeat(2), column, column, ()
        )

    def linearize(self, values: np.ndarray, ts: Any = None) -> Linearized:
        simulation: Simulation = self.simulation
        mean, slopes = simulation.at(values, self.rows)
        priors = simulation.priors
        mean = np.vstack([mean, np.column_stack([values[priors], simulation.spreads])])
        unit = np.eye(len(values))[priors]
        slopes = np.vstack([slopes, np.stack([unit, 0 * unit], axis=1)])
        # A failed solve leaves NaN, which makes the loss infinite.
        return Linearized(mean[None], slopes[None], np.ones(1, bool), ())

    def window(self, fraction: float) -> "RowObjective":
        tables, ts = self.simulation.predictions.tables, self.rows.ts
        place = {name: k for k, name in enumerate(tables.conditions)}
        last = np.array(
            [np.quantile(np.unique(x), fraction) if len(x) else 0 for x in ts]
        )
        early = tables.times <= last[[place[x.condition] for x in tables.series]]
        keep = np.append(early, np.ones(len(self.simulation.priors), bool))
        return dataclasses.replace(
            self,
            cells=self.cells_of(np.flatnonzero(keep)),
            noise=PairNoise(self.noise.terms.select(keep)),
            rows=self.rows._replace(ts=np.minimum(ts, last[:, None])),
        )
