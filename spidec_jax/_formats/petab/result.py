"""The result of a PEtab problem's fit. Stored pickles name this module."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._fit.data.arguments import listed
from ..._fit.report.summary import summarize
from ..._fit.result import FitResult
from ..._fit.stored import as_record, from_record
from .curves import Curve, Curves, label_of, rows_by_curve
from .estimation import Estimation
from .plot import plot_fit
from .predictions import Predictions
from .tables import Tables


class PEtabResult(FitResult):
    """A `FitResult` whose experiments are the problem's conditions.

    `predict` and `band` give dicts by observable, and `residuals` has a value for each
    row of the measurement table.
    """

    _problem: Any

    @property
    def residuals(self) -> np.ndarray:
        terms = self._problem.noise.terms
        return (terms.centre - terms.scaled(self._mean[::2]))[
            : len(self._tables.series)
        ]

    def predict(self, ts: Any, experiment: int | str = 0) -> Any:
        labels, curve = self._of_condition(ts, experiment, 0.95, False)
        return dict(zip(labels, curve.value, strict=True))

    def band(
        self,
        ts: Any,
        experiment: int | str = 0,
        level: float = 0.95,
        *,
        prediction: bool = False,
    ) -> Any:
        labels, curve = self._of_condition(ts, experiment, level, prediction)
        ends = curve.prediction_band if prediction else curve.band
        return tuple(dict(zip(labels, x, strict=True)) for x in ends)

    def plot(
        self,
        ts: Any = None,
        *,
        ax: Any = None,
        experiments: Iterable[int | str] | None = None,
        prediction: bool = False,
    ) -> Any:
        if isinstance(experiments, int | str):
            experiments = [experiments]
        chosen = self._tables.conditions if experiments is None else experiments
        return plot_fit(
            Curves(self._problem, self._values, self._uncertainty),
            self._mean[::2],
            list(map(self._condition, chosen)),
            None if ts is None else _read_times(ts),
            ax,
            prediction,
        )

    def __repr__(self) -> str:
        tables, best = self._tables, self.start_nlls.min()
        line = f"{len(tables.series)} measurements"
        line += f" in {len(tables.conditions)} conditions" * (
            len(tables.conditions) > 1
        )
        line += f", NLL {self.nll:.7g}"
        line += f" ({best:.7g} with the priors)" * bool(self._problem.priors)
        return summarize(self, [f"{line}, AIC {self.aic:.7g}"])

    def __reduce__(self) -> tuple:
        own, predictions = self._problem, self._problem.predictions
        record = (
            self._tables.as_record(),
            predictions.signed,
            own.table,
            own.fixed,
            own.options,
        )
        return _restore, (as_record(self, record),)

    @property
    def _tables(self) -> Tables:
        return self._problem.predictions.tables

    def _condition(self, chosen: int | str) -> str:
        names = list(self._tables.conditions)
        if isinstance(chosen, str) and chosen not in names:
            raise ValueError(
                f"There is no condition {chosen!r}. They are: {listed(names)}."
            )
        return chosen if isinstance(chosen, str) else names[chosen]

    def _of_condition(
        self, ts: Any, experiment: int | str, level: float, needs_noise: bool
    ) -> tuple[list[str], Curve]:
        tables, name = self._tables, self._condition(experiment)
        rows = {x: k for x, k in rows_by_curve(tables).items() if x.condition == name}
        for series, own in rows.items() if needs_noise else ():
            if any(tables.series[k] != series for k in own):
                raise ValueError(
                    f"The noise of {series.observable!r} differs from row to row, so "
                    "that of a new measurement is not known. Leave `prediction` out."
                )
        curves = Curves(self._problem, self._values, self._uncertainty)
        curve = curves.at(list(rows), np.tile(_read_times(ts), (len(rows), 1)), level)
        return [label_of(x, list(rows)) for x in rows], curve


def _read_times(ts: Any) -> np.ndarray:
    times = np.atleast_1d(np.asarray(ts, float))
    if times.ndim > 1 or not (times.size and (times >= 0).all()):
        raise ValueError("`ts` must be a list of times from 0 on.")
    return times


def _restore(record: tuple[int, Any]) -> PEtabResult:
    """Pickles name this function, so it stays here."""

    def estimation(fields: tuple) -> Estimation:
        tables, signed, *rest = fields
        return Estimation(Predictions(Tables.from_record(tables), signed), *rest)

    return PEtabResult(**from_record(record, estimation))
