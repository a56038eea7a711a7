"""PEtab's noise: normal or Laplace, on a linear or a logarithmic scale."""

from typing import Any, NamedTuple

import numpy as np

from ..._fit.noise.base import numpy_of
from .tables import Scale, Tables

_PER_E_FOLD = {"lin": 0.0, "log": 1.0, "log10": 1 / np.log(10)}


class Terms(NamedTuple):
    """The terms of a loss: measurements, or priors. Each has a value and a spread."""

    centre: np.ndarray
    """The measurement, or the prior's location, on the term's scale."""
    log_factor: np.ndarray
    """The scale is this times the natural logarithm; or with 0, linear."""
    is_laplace: np.ndarray
    constant: np.ndarray
    tilt: np.ndarray
    """The term also holds this times the scaled value."""

    @staticmethod
    def of(rows: list[tuple[float, Scale, bool, bool]]) -> "Terms":
        """From each term's centre, scale, `is_laplace`, and whether it is tilted."""
        centre, scales, is_laplace, tilted = zip(*rows, strict=True)
        laplace = np.array(is_laplace)
        return Terms(
            centre=np.array(centre),
            log_factor=np.array([_PER_E_FOLD[x] for x in scales]),
            is_laplace=laplace,
            constant=np.where(laplace, np.log(2), np.log(2 * np.pi) / 2),
            tilt=np.array(tilted, float),
        )

    @staticmethod
    def of_measurements(tables: Tables) -> "Terms":
        observables = [tables.observables[x.observable] for x in tables.series]
        terms = Terms.of([(0.0, x.scale, x.is_laplace, False) for x in observables])
        # The density is that of the measurement itself, not of its logarithm.
        constant = terms.constant - np.log(terms.slope(tables.measured))
        return terms._replace(centre=terms.scaled(tables.measured), constant=constant)

    def scaled(self, value: Any) -> Any:
        xp, is_log = numpy_of(value), self.log_factor > 0
        return xp.where(
            is_log, self.log_factor * xp.log(xp.where(is_log, value, 1)), value
        )

    def unscaled(self, x: np.ndarray) -> np.ndarray:
        is_log = self.log_factor > 0
        return np.where(is_log, np.exp(x * is_log / (self.log_factor + ~is_log)), x)

    def slope(self, value: np.ndarray) -> np.ndarray:
        """The derivative of `scaled`."""
        is_log = self.log_factor > 0
        return np.where(is_log, self.log_factor / np.where(is_log, value, 1), 1)

    def nll(self, value: Any, spread: Any) -> Any:
        xp, scaled = numpy_of(value), self.scaled(value)
        z = (scaled - self.centre) / spread
        misfit = xp.where(self.is_laplace, xp.abs(z), z**2 / 2)
        return misfit + xp.log(spread) + self.constant + self.tilt * scaled

    def select(self, keep: Any) -> "Terms":
        return self._make(x[keep] for x in self)
