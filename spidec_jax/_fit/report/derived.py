"""Functions of the parameters, with standard errors by the delta method."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..search.problem import Problem
from .curves import log_scale_interval
from .profile import Quantity
from .uncertainty import Uncertainty, standard_errors

_STEP = 1e-3
"""The relative step of central differences.

Differences let the function use NumPy or `math`. The step is long enough for a function
that computes in float32.
"""
_SIGN_TRIALS = 32
"""The number of random points at which the function is tested for a negative value."""


@dataclasses.dataclass(frozen=True, eq=False)
class Derived:
    """A function of the parameters. Each entry is a float, or an array of its shape.

    Attributes:
        estimate: Its value at the estimates.
        stderr: Its standard error; NaN if the data do not determine it.
        interval: `(lower, upper)`.
        level: The confidence level of that interval.
    """

    estimate: Any
    stderr: Any
    interval: tuple[Any, Any]
    level: float

    def __repr__(self) -> str:
        columns = map(np.ravel, (self.estimate, self.stderr, *self.interval))
        return "\n".join(
            f"{value:.6g} (stderr {error:.3g}; {100 * self.level:g}% interval "
            f"{lower:.4g} to {upper:.4g})"
            for value, error, lower, upper in zip(*columns, strict=True)
        )


class Function:
    """The user's function near the estimates, with its result as a vector."""

    def __init__(
        self,
        fn: Callable,
        problem: Problem,
        values: np.ndarray,
        uncertainty: Uncertainty,
    ):
        if not callable(fn):
            raise TypeError(
                "`derived` takes a function of the parameters, such as "
                "`lambda p: p['beta'] / p['gamma']`."
            )
        self.fn, self.problem, self.parameters = fn, problem, problem.parameters
        self.constants = problem.common_constants()
        self.size = np.where(
            self.parameters.signed | (values == 0), self.parameters.size, 0
        )
        try:
            first = self._evaluate(values)
        except KeyError as error:
            error.add_note(
                "The function finds the parameters, and the constants that all "
                "experiments share. For each one's own, use `experiment.constants`."
            )
            raise
        self.shape, self.estimate = first.shape, first.ravel()
        self.gradient = self._gradient(values, np.ones(len(values), bool))
        self.positive = (self.estimate > 0) & ~self._may_be_negative(values)
        self.errors = self._errors(uncertainty)

    def derived(self, ends: Any, level: float) -> Derived:
        estimate, errors, lower, upper = (
            np.reshape(x, self.shape) if self.shape else float(x[0])
            for x in (self.estimate, self.errors, *ends)
        )
        return Derived(estimate, errors, (lower, upper), level)

    def wald_interval(self, quantile: float) -> np.ndarray:
        half_width = quantile * self.errors
        signed = self.estimate + np.outer([-1, 1], half_width)
        return np.where(
            self.positive, log_scale_interval(self.estimate, half_width), signed
        )

    def quantity(self, entry: int) -> Quantity:
        """One entry of the result, as a quantity to profile."""
        pattern = self.parameters.pattern
        own = pattern.is_individual
        owners = np.unique(pattern.owner[own & (self.gradient[entry] != 0)])
        if len(owners) > 1:
            raise ValueError(
                "A profile needs a quantity that reads the `individual` parameters of "
                "one experiment at most. Pass method='wald'."
            )
        among = ~own | np.isin(pattern.owner, owners)

        def at(values: np.ndarray) -> tuple[float, np.ndarray]:
            value = self._evaluate(values).flat[entry]
            return value, self._gradient(values, among)[entry]

        return Quantity(
            name="the derived quantity",
            at=at,
            positive=self.positive[entry],
            error=self.errors[entry],
        )

    def _evaluate(self, values: np.ndarray) -> np.ndarray:
        params = self.parameters.names.unflatten(values.copy())
        params = {name: x[()] for name, x in params.items()}
        with np.errstate(all="ignore"):
            result = self.fn(self.constants | self.problem.held | params)
        try:
            return np.asarray(result, float)
        except (TypeError, ValueError):
            raise TypeError(
                "The function must return a number or an array, not a "
                f"{type(result).__name__}. Call `derived` once for each quantity."
            ) from None

    def _gradient(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Central differences in the parameters `among`, kept within the bounds."""
        steps = _STEP * np.maximum(np.abs(values), self.size)
        gradient = np.zeros((len(self.estimate), len(values)))
        for index in np.flatnonzero(among & (steps > 0)):
            low, high = ends = np.array([values, values])
            low[index] = max(values[index] - steps[index], self.parameters.lower[index])
            high[index] = min(
                values[index] + steps[index], self.parameters.upper[index]
            )
            behind, ahead = map(self._evaluate, ends)
            gradient[:, index] = np.ravel(ahead - behind) / (high - low)[index]
        return gradient

    def _may_be_negative(self, values: np.ndarray) -> np.ndarray:
        """Which entries are negative somewhere within two decades of `values`.

        This separates a growth rate from a ratio, whose interval is on a log scale.
        """
        rng, parameters = np.random.default_rng(0), self.parameters
        negative = np.zeros(len(self.estimate), bool)
        for _ in range(_SIGN_TRIALS):
            trial = np.maximum(np.abs(values), self.size) * 10 ** rng.uniform(
                -2, 2, len(values)
            )
            trial *= np.where(parameters.signed, rng.choice([-1, 1], len(values)), 1)
            # So far from the estimates, a solve within the function may well fail.
            with contextlib.suppress(ArithmeticError, RuntimeError, ValueError):
                trial = np.clip(trial, parameters.lower, parameters.upper)
                negative |= self._evaluate(trial).ravel() < 0
        return negative

    def _errors(self, uncertainty: Uncertainty) -> np.ndarray:
        along = (
            self.gradient @ x.dense() for x in (uncertainty.full, uncertainty.blind)
        )
        return standard_errors(self.estimate, *along)
