"""A fitted PEtab problem's observables at any times, with their bands."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._fit.report.uncertainty import Uncertainty, standard_errors
from .estimation import Estimation
from .noise import Terms
from .tables import Series, Tables


class Curve(NamedTuple):
    """Arrays of shape `(series, times)`."""

    value: np.ndarray
    band: np.ndarray
    """The lower and upper ends, along a further first axis."""
    prediction_band: np.ndarray


def rows_by_curve(tables: Tables) -> dict[Series, list[int]]:
    """The rows that lie on one curve, whatever their noise, by the first of them."""
    groups: dict[tuple, list[int]] = {}
    for row, series in enumerate(tables.series):
        groups.setdefault(series[:3], []).append(row)
    return {tables.series[rows[0]]: rows for rows in groups.values()}


def label_of(series: Series, others: Sequence[Series]) -> str:
    """The observable's id, with its overrides if the condition has it with others."""
    if sum(x[:2] == series[:2] for x in others) == 1:
        return series.observable
    return f"{series.observable}[{';'.join(map(str, series.overrides))}]"


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    estimation: Estimation
    values: np.ndarray
    uncertainty: Uncertainty

    def at(self, series: Sequence[Series], ts: np.ndarray, level: float) -> Curve:
        """`ts` has a row for each of `series`; those of one condition must be equal."""
        tables, uncertainty = self.estimation.predictions.tables, self.uncertainty
        (value, spread), slopes = self._linearized(series, ts)
        along = (slopes @ x.entries[0] for x in (uncertainty.full, uncertainty.blind))
        observables = [tables.observables[x.observable] for x in series]
        terms = Terms.of([(0.0, x.scale, x.is_laplace, False) for x in observables])
        terms = terms.select((slice(None), None))
        with np.errstate(all="ignore"):
            quantile = uncertainty.quantile(level)
            width = quantile * standard_errors(value, *along) * terms.slope(value)
            noise = spread * np.where(terms.is_laplace, -np.log1p(-level), quantile)
            bands = (
                terms.unscaled(terms.scaled(value) + np.multiply.outer([-1, 1], x))
                for x in (width, np.hypot(width, noise))
            )
            return Curve(value, *bands)

    def _linearized(
        self, series: Sequence[Series], ts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and spreads, and the values' slopes.

        The times go in pieces as long as the data's, which reuses the compiled solve.
        """
        predictions, count = self.estimation.predictions, ts.shape[1]
        fitted, simulation = predictions.rows, self.estimation.objective.simulation
        length = fitted.ts.shape[1] or count
        ts = np.pad(ts, [(0, 0), (0, -count % length)], "edge")
        each, parts = [x for x in series for _ in range(length)], []
        for piece in np.split(ts, ts.shape[1] // length, axis=1):
            rows = predictions.observables.rows(each, piece.ravel(), fitted)
            mean, slopes = simulation.at(self.values, rows)
            if np.isnan(mean).any():
                simulation.raise_failure(self.values, rows)
            parts.append(
                np.column_stack([mean, slopes[:, 0]]).reshape(*piece.shape, -1)
            )
        joined = np.hstack(parts)[:, :count]
        return np.moveaxis(joined[..., :2], -1, 0), joined[..., 2:]
