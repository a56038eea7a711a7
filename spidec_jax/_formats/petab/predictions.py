"""From the parameters to the predictions for a table's rows, compiled."""

import dataclasses
import functools
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._dispatch.jit import Compiled
from ..extra import needs_extra
from ..formula import Formula
from ..sbml.model import SBMLModel
from .duals import Dual, through
from .noise import Terms
from .rows import Observables, Rows
from .states import Conditions
from .tables import Tables
from .values import Values


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions:
    """Its parts are built on first use, so a stored fit opens without the extra."""

    tables: Tables
    signed: tuple[str, ...]

    @cached_property
    def model(self) -> SBMLModel:
        return SBMLModel(self.tables.sbml, self.signed)

    @cached_property
    def values(self) -> Values:
        return Values.of(self.tables, self.model._equations, _parse)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions.of(self.tables, self.model, self.values)

    @cached_property
    def observables(self) -> Observables:
        return Observables.of(self.tables, self.model._equations, self.values, _parse)

    @cached_property
    def rows(self) -> Rows:
        """Those of the measurement table."""
        return self.observables.rows(self.tables.series, self.tables.times)

    @cached_property
    def terms(self) -> Terms:
        return Terms.of_measurements(self.tables)

    @cached_property
    def extremes(self) -> np.ndarray:
        """`Dynamics.extremes` under each condition, at the nominal values."""
        nominal = [x.nominal for x in self.tables.parameters.values()]
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            formulas = map(float, self.values.formulas.scalars(nominal))
            values = np.array([*nominal, *formulas, *self.values.numbers])
        own = zip(*self.conditions.own, strict=True)
        return np.ravel(
            [self.model._dynamics.extremes(values[k].tolist(), x) for k, x in own]
        )

    def __call__(
        self,
        parameters: Dual,
        free: tuple[int, ...],
        rows: Rows,
        options: dict[str, Any],
    ) -> Dual:
        """The observable and the noise's spread, `(2, rows)`; NaN after a failure.

        `parameters` is the whole table's vector, with tangents along the `free` ones.
        """
        # Two programs, so that other rows reuse the solve, which is the costly one.
        values, states = _states(self, parameters, free, rows.ts, rows.settles, options)
        return _rows(rows, values, states)

    def raise_failure(
        self, parameters: np.ndarray, rows: Rows, options: dict[str, Any]
    ) -> None:
        """Raise the error of the first solve that fails, if one does."""
        self.conditions.raise_failure(
            self.values(parameters), rows.ts, rows.settles, options
        )


@functools.cache
def _parse(text: str) -> Formula:
    with needs_extra():
        from .math import read_formula

    return read_formula(text)


@Compiled
def _states(
    predictions: Predictions,
    parameters: Dual,
    free: tuple[int, ...],
    ts: Array,
    settles: tuple[int, ...],
    options: dict[str, Any],
) -> tuple[Dual, Dual]:
    values = through(predictions.values, parameters)
    return values, predictions.conditions.states(
        values, np.array(free, int), ts, settles, options
    )


@Compiled
def _rows(rows: Rows, values: Dual, states: Dual) -> Dual:
    return through(rows.evaluate, values, states)
