"""`FitResult`. Stored pickles name this module, so it must not move."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import equinox as eqx
import numpy as np

from .data.arguments import listed
from .data.experiment import Experiment, position_of
from .data.table import as_list_of_times, require_finite
from .parameters import read_names
from .report.curves import Curve, Curves
from .report.derived import Derived, Function
from .report.plot import plot_fit
from .report.profile import Profile, Quantity, profile
from .report.summary import describe_data, summarize
from .report.uncertainty import Uncertainty
from .report.wald import wald_ends
from .search.objective import Point
from .search.problem import Problem
from .stored import as_record, from_record, problem_from_record, problem_to_record

Method = Literal["wald", "profile"]


class FitResult(eqx.Module):
    """The estimates of a `fit`, their errors, and the fitted model. Print or pickle it.

    Attributes:
        params: The estimates and the fixed values, as floats or NumPy arrays. An
            `individual` one has the experiments along its first axis.
        stderr: Standard errors, shaped like `params`. Zero for a fixed parameter, NaN
            for a flagged one, and for all free ones without `success`.
        flags: For each free parameter that has no standard error, the reason. Also for
            a "dispersion" or a "scale" that ends on a limit.
        needs_profile: Those of `names` that have a standard error, but whose 95% Wald
            interval the likelihood does not support. Use `interval(method="profile")`.
        names: The free parameters, one name for each number, such as `"k[2]"`.
        scale: The noise scale, in the form that `fit` takes: a float, or an array with
            `scale="per_output"`; for "combined", a pair of those. None for "poisson".
        sse: The unweighted sum of squared `residuals`.
        nll: The negative log-likelihood, with every constant.
        success: Whether the estimates are a minimum of `nll`.
        message: Why the search ended.
        start_nlls: The `nll` reached from each start, shape `(starts,)`. Infinite
            where the model could not be solved.
        starts_at_best: How many starts reached the best `nll`.

    Examples:
        >>> import math
        >>> import spidec_jax as sp
        >>> data = sp.Experiment([0, 1, 2, 3], [100, 58, 39, 21], y0=100.0)
        >>> result = sp.fit(lambda t, y, p: -p["k"] * y, data, {"k": 1.0})
        >>> print(f"{result.params['k']:.3f} +- {result.stderr['k']:.3f}")
        0.506 +- 0.018
        >>> result.predict([4, 5]).round(1)
        array([13.2,  7.9])
        >>> half_life = result.derived(lambda p: math.log(2) / p["k"])
        >>> print("{:.2f} to {:.2f}".format(*half_life.interval))
        1.22 to 1.53
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    flags: dict[str, str]
    needs_profile: tuple[str, ...]
    names: tuple[str, ...]
    scale: Any
    sse: float
    nll: float
    success: bool
    message: str
    start_nlls: np.ndarray
    starts_at_best: int
    _values: np.ndarray
    _mean: np.ndarray
    _scales: np.ndarray
    _uncertainty: Uncertainty
    _problem: Problem
    _source: Any = None
    """The record that it was opened from, if parts of that could not be restored."""

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        """The experiments that were fitted."""
        return self._problem.experiments

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `names`, shape `(free, free)`; NaN for a flagged one."""
        return self._uncertainty.covariance

    @property
    def correlation(self) -> np.ndarray:
        """The correlation of `names`, shape `(free, free)`."""
        errors = self._uncertainty.errors
        with np.errstate(invalid="ignore"):
            return self.covariance / np.outer(errors, errors)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Estimated scales of the noise count as parameters."""
        return 2 * self.nll + 2 * (len(self._values) + self._scales.size)

    @property
    def residuals(self) -> Any:
        """Measured minus fitted, shaped like `observed`; a list for a list of data.

        They are of logarithms for "lognormal", and NaN where missing or censored.
        """
        noise, arrays, start = self._problem.noise, [], 0
        values = np.where(noise.censored, np.nan, noise.measured - self._mean)
        for experiment in self._problem.experiments:
            present = experiment.table.present
            own, end = np.full(present.shape, np.nan), start + present.sum()
            own[present], start = values[start:end], end
            arrays.append(own.reshape(experiment.observed.shape))
        return arrays if self._problem.is_list else arrays[0]

    def interval(
        self,
        level: float = 0.95,
        method: Method = "wald",
        names: str | Iterable[str] | None = None,
    ) -> dict[str, tuple[Any, Any]]:
        """A confidence interval for each free parameter.

        It is cut at the bounds, so a profile that never rises far enough ends at 0 or
        infinity.

        Args:
            level: The confidence level.
            method: "wald" takes it from the standard error: symmetric in the logarithm
                of a positive parameter, unless the error exceeds the estimate. It
                is misleading for those in `needs_profile`.
                "profile" takes it from the likelihood ratio, with a few more fits for
                each end.
            names: Only these parameters, or entries of them as in `result.names`.

        Returns:
            A dict of pairs `(lower, upper)`.
        """
        parameters, ends = self._problem.parameters, self._wald_intervals(level)
        places = parameters.names.unflatten(np.arange(len(self._values)))
        entries = {name: np.array(k) for k, name in enumerate(self.names)} | places
        names = tuple(places) if names is None else read_names(names, "names", entries)
        if _is_profile(method) and self.success:
            best = self._best()
            for index in (k for name in names for k in entries[name].ravel()):
                quantity = Quantity.parameter(index, best, self._uncertainty)
                ends[:, index] = self._profile(best, quantity, level, False).interval
        pairs = {name: ends[:, entries[name]] for name in names}
        return {
            name: tuple(x if x.ndim > 1 else x.tolist()) for name, x in pairs.items()
        }

    def profile(self, name: str | Callable, level: float = 0.95) -> Profile:
        """The profile likelihood of one parameter, to both ends of its interval.

        Args:
            name: One of `names`, or a function of the parameters that gives one number.
            level: The confidence level of the interval.

        Returns:
            Its `values`, `nll`, `threshold` and `interval`, with `plot()`.
        """
        if not self.success:
            raise ValueError(f"A profile starts from a minimum. {self.message}")
        best = self._best()
        if callable(name):
            function = Function(name, self._problem, self._values, self._uncertainty)
            if function.shape:
                raise ValueError(
                    f"The function must give one number, not {function.shape}."
                )
            quantity = function.quantity(0)
        else:
            quantity = Quantity.parameter(self._index(name), best, self._uncertainty)
        return self._profile(best, quantity, level, True)

    def derived(
        self, fn: Callable, level: float = 0.95, method: Method = "wald"
    ) -> Derived:
        """A function of the parameters, with its error.

        Args:
            fn: `fn(params)` gives a number or an array. `params` includes the
                constants that all experiments share.
            level: The confidence level of the interval.
            method: As for `interval`. The "wald" interval of a quantity that cannot be
                negative is symmetric in its logarithm.

        Returns:
            Its `estimate`, `stderr` and `interval`.
        """
        function = Function(fn, self._problem, self._values, self._uncertainty)
        ends = function.wald_interval(self._uncertainty.quantile(level))
        if _is_profile(method) and self.success:
            best = self._best()
            for entry in np.flatnonzero(function.gradient.any(axis=1)).tolist():
                ends[:, entry] = self._profile(
                    best, function.quantity(entry), level, False
                ).interval
        return function.derived(ends, level)

    def predict(self, ts: Any, experiment: int | str = 0) -> np.ndarray:
        """What the fitted model would measure.

        With `incidence`, a row is the rise over the interval that ends at its time.
        That is as long as the data's intervals are there, or as their last.

        Args:
            ts: The times, in any order.
            experiment: A position in the list given to `fit`, or as a string a name:
                for an ID from a table, pass `str(id)`. The default is the first.

        Returns:
            One row for each time. The columns are those of that experiment's
            `observed`, in the same order, also where they have names.
        """
        return self._predict(self._curves(), ts, experiment)

    def band(
        self,
        ts: Any,
        experiment: int | str = 0,
        level: float = 0.95,
        *,
        prediction: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The confidence band round `predict(ts, experiment)`.

        Args:
            ts: As for `predict`.
            experiment: As for `predict`.
            level: The pointwise confidence level.
            prediction: Give the band of new measurements, which also scatter round the
                curve. Otherwise it shows the error of the curve alone.

        Returns:
            `(lower, upper)`, each shaped like the prediction.
        """
        return self._band(self._curves(), ts, experiment, level, prediction)

    def plot(
        self,
        ts: Any = None,
        *,
        ax: Any = None,
        experiments: Iterable[int | str] | None = None,
        prediction: bool = False,
    ) -> Any:
        """Draw the data, the fitted curves and their 95% bands. Needs matplotlib.

        Under lognormal noise, data that span over two decades get a log scale. With
        random effects, the population's curve is added, dashed.

        Args:
            ts: The times of the curves; the default spans the data.
            ax: One Axes for all. Otherwise each output of each experiment gets a panel.
            experiments: Only these, by position or name.
            prediction: Add the band of new measurements.

        Returns:
            The Figure.
        """
        chosen: Any = (
            [experiments] if isinstance(experiments, int | str) else experiments
        )
        if chosen is not None:
            chosen = [position_of(self._problem.experiments, x) for x in chosen]
        typical = self._typical_curves()
        return plot_fit(self._curves(), chosen, ts, ax, prediction, typical)

    def __repr__(self) -> str:
        return summarize(self, describe_data(self))

    def __reduce__(self) -> tuple:
        return _restore, (as_record(self, problem_to_record(self._problem)),)

    def _wald_intervals(self, level: float) -> np.ndarray:
        """The lower and upper ends for all free parameters, shape `(2, free)`."""
        errors, quantile = self._uncertainty.errors, self._uncertainty.quantile(level)
        return wald_ends(self._problem.parameters, self._values, errors, quantile)

    def _predict(self, curves: Curves, ts: Any, experiment: int | str) -> np.ndarray:
        curve, shape = self._curve(curves, ts, experiment)
        return curves.natural(curve.mean).reshape(shape)

    def _band(
        self, curves: Curves, ts: Any, experiment: int | str, level: float, new: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        curve, shape = self._curve(curves, ts, experiment)
        lower, upper = (curves.prediction if new else curves.confidence)(curve, level)
        return lower.reshape(shape), upper.reshape(shape)

    def _evaluate(self) -> Point | None:
        return self._problem.objective(self._values)

    def _best(self) -> Point:
        """The objective evaluated at the estimates."""
        if (best := self._evaluate()) is None:
            raise RuntimeError(
                "The model fails at its estimates. Use the precision of the fit."
            )
        return best

    def _profile(
        self, best: Point, quantity: Quantity, level: float, curve: bool
    ) -> Profile:
        return profile(
            self._problem.objective, best, self._uncertainty, quantity, level, curve
        )

    def _index(self, name: str) -> int:
        for labels in self.names, self._problem.parameters.names.labels({}):
            if name in labels:
                return labels.index(name)
        raise ValueError(
            f"{name!r} is not one of the free parameters: {listed(self.names)}."
        )

    def _curves(self) -> Curves:
        return Curves(self._problem, self._values, self._scales, self._uncertainty)

    def _typical_curves(self) -> Curves | None:
        return None

    def _curve(
        self, curves: Curves, ts: Any, experiment: int | str
    ) -> tuple[Curve, tuple]:
        position = position_of(self._problem.experiments, experiment)
        own = self._problem.experiments[position]
        given = own.table.clock.count(ts, "ts", own.incidence)
        require_finite(times := as_list_of_times(np.atleast_1d(given)))
        return curves.at({position: times})[0], given.shape[:1] + own.table.row_shape


def _is_profile(method: str) -> bool:
    if method not in ("wald", "profile"):
        raise ValueError(f"`method` must be 'wald' or 'profile', but is {method!r}.")
    return method == "profile"


def _restore(record: tuple[int, Any]) -> FitResult:
    """Pickles name this function, so it stays here."""
    return FitResult(**from_record(record, problem_from_record))
