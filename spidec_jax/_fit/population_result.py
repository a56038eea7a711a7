"""`PopulationResult`. Stored pickles name this module, so it must not move."""

import dataclasses
import math
import warnings
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from .._inputs.options import whole_number
from .data.experiment import recorded_times
from .population import plots
from .population.marginal import MarginalObjective
from .population.model import Model
from .population.subjects import Subjects, simulate
from .report.curves import Curves
from .report.summary import count_data, summarize
from .result import FitResult
from .stored import (
    as_record,
    fields_of,
    from_record,
    problem_from_record,
    problem_to_record,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Population:
    """It stands where other results have their `Problem`."""

    model: Model
    subjects: Subjects

    individual = ()
    parameters = property(attrgetter("model.parameters"))
    held = property(attrgetter("model.held"))
    experiments = property(attrgetter("model.conditional.experiments"))
    is_list = property(attrgetter("model.conditional.is_list"))
    noise = property(attrgetter("model.conditional.noise"))
    common_constants = property(attrgetter("model.conditional.common_constants"))

    @cached_property
    def objective(self) -> MarginalObjective:
        return MarginalObjective.of(self.model)


class PopulationResult(FitResult):
    """The result of a `fit` with `random`: a `FitResult` with the subjects' spread.

    Its `residuals` are from each subject's own curve.

    Attributes:
        params: The typical values, and the fixed ones.
        stderr: Their standard errors.
        flags: For each of `names` that has no standard error, the reason.
        needs_profile: Those of `names` whose Wald interval is unreliable.
        names: The free typical values, then the omegas, their correlations and the
            noise's scales, as in `"omega(cl)"`. `interval` and `profile` take these.
        scale: The noise scale, in the form that `fit` takes.
        sse: The unweighted sum of squared `residuals`.
        nll: The marginal negative log-likelihood, with every constant.
        success: Whether the estimates are a minimum of `nll`.
        message: Why the search ended.
        start_nlls: The `nll` reached from each start.
        starts_at_best: How many starts reached the best `nll`.

    Examples:
        >>> import spidec_jax as sp
        >>> levels = [[61, 38, 14], [82, 66, 45], [70, 51, 24], [52, 26, 7]]
        >>> subjects = [sp.Experiment([1, 2, 4], x, 100.0, t0=0) for x in levels]
        >>> decay = lambda t, y, p: -p["k"] * y
        >>> result = sp.fit(decay, subjects, {"k": 1.0}, random="k")
        >>> isinstance(result, sp.PopulationResult)
        True
        >>> print(f"{result.params['k']:.2f} {result.omega['k']:.2f}")
        0.39 0.44
        >>> result.individuals["k"].round(2)
        array([0.49, 0.2 , 0.35, 0.66])
    """

    _problem: Any

    @property
    def omega(self) -> dict[str, Any]:
        """The standard deviation of each random effect η."""
        return self._by_effect(self._values[self._model.omegas])

    @property
    def omega_stderr(self) -> dict[str, Any]:
        """The standard error of each of `omega`."""
        return self._by_effect(self._uncertainty.errors[self._model.omegas])

    @property
    def omega_matrix(self) -> np.ndarray:
        """The covariance of the random effects, in the order of `omega`."""
        return self._model.at(self._values).covariance

    @property
    def individuals(self) -> dict[str, np.ndarray]:
        """Each subject's most likely values, in the order of `experiments`."""
        effects, typical = self._subjects.effects, self._model.typical(self._values)
        return self._by_effect(typical[: effects.shape[1]] * np.exp(effects))

    @property
    def shrinkage(self) -> dict[str, Any]:
        """One minus the standard deviation of the subjects' η over `omega`.

        Near 1, the data say little about a single subject's value.
        """
        spread = self._subjects.effects.std(axis=0, ddof=1)
        return self._by_effect(1 - spread / self._values[self._model.omegas])

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts all of `names`."""
        return 2 * self.nll + 2 * len(self._values)

    @property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each measured value.

        They are "subject", "time", "time_after_dose", "output", "observed", "censored",
        the population's and the subject's predictions "pred" and "ipred", and the
        individual and conditional weighted residuals "iwres" and "cwres".
        """
        problem = self._model.conditional
        noise, cells = problem.noise, problem.cells
        natural = np.exp if noise.log else np.array
        with np.errstate(all="ignore"):
            deviation = np.sqrt(noise.variance(self._mean, noise.scale(self._scales)))
            weighted = (noise.measured - self._mean) / deviation
        time, after_dose = np.hstack([recorded_times(x) for x in problem.experiments])
        return {
            "subject": np.array(problem.titles)[cells.experiment],
            "time": time,
            "time_after_dose": after_dose,
            "output": np.array(cells.outputs)[cells.output],
            "observed": natural(noise.measured),
            "censored": noise.censored.copy(),
            "pred": natural(self._subjects.typical_mean),
            "ipred": natural(self._mean),
            "iwres": np.where(noise.censored, np.nan, weighted),
            "cwres": self._subjects.conditional_residuals.copy(),
        }

    def predict(
        self, ts: Any, experiment: int | str = 0, *, population: bool = False
    ) -> np.ndarray:
        """What the fitted model would measure in one subject.

        Args:
            ts: The times, in any order.
            experiment: The subject: a position, or as a string a name.
            population: Use the typical values in place of the subject's own, with its
                doses and covariates.

        Returns:
            One row for each time.
        """
        return self._predict(self._curves(population), ts, experiment)

    def band(
        self,
        ts: Any,
        experiment: int | str = 0,
        level: float = 0.95,
        *,
        prediction: bool = False,
        population: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The confidence band round `predict`.

        Args:
            ts: As for `predict`.
            experiment: As for `predict`.
            level: The pointwise confidence level.
            prediction: Give the band of new measurements of this subject.
            population: As for `predict`.

        Returns:
            `(lower, upper)`, each shaped like the prediction.
        """
        if prediction and population:
            raise ValueError(
                "A new subject's measurements have no linear band. Take percentiles of "
                "`simulate`, or see `plot_vpc`."
            )
        return self._band(self._curves(population), ts, experiment, level, prediction)

    def simulate(self, count: int = 1, seed: int = 0) -> np.ndarray:
        """New studies of the same design, each with new subjects and new noise.

        Args:
            count: The number of studies.
            seed: The seed of the random draws.

        Returns:
            Shape `(count, values)`, with the values in the order of `diagnostics`.
            None is censored. A subject whose solve fails is NaN, with a warning.
        """
        count = whole_number(count, "`count`", 1, 10**6)
        studies, failed = simulate(self._model, self._values, count, seed)
        if failed:
            warnings.warn(
                f"{failed} simulated subjects could not be solved, and are NaN. Fit "
                "with solver='auto' or a larger `max_steps`.",
                RuntimeWarning,
                stacklevel=2,
            )
        return studies

    def plot_diagnostics(self, *, log: bool = False) -> Any:
        """Draw the data against both predictions, and the weighted residuals.

        Args:
            log: Put the values and the predictions on log scales.

        Returns:
            The Figure, with a row of panels for each output.
        """
        return plots.plot_diagnostics(self.diagnostics, self._time_label, log)

    def plot_vpc(
        self,
        simulations: int = 200,
        *,
        bins: Any = None,
        corrected: bool = False,
        after_dose: bool = False,
        log: bool = False,
        seed: int = 0,
    ) -> Any:
        """A visual predictive check: the data's percentiles beside simulated ones.

        Args:
            simulations: The number of simulated studies.
            bins: The number of equally filled bins of time, or their edges.
            corrected: Scale each value by its bin's median population prediction over
                its own. Use it if the subjects' doses or covariates differ much.
            after_dose: Plot against the time since the last dose.
            log: Put the values on a log scale.
            seed: The seed of the simulations.

        Returns:
            The Figure, with a panel for each output.
        """
        columns = self.diagnostics
        ts = columns["time_after_dose" if after_dose else "time"]
        if np.isnan(ts).all():
            raise ValueError("No measurement follows a dose. Leave `after_dose` out.")
        label = self._time_label + " after the last dose" * after_dose
        simulated = self.simulate(simulations, seed)
        return plots.plot_vpc(columns, ts, simulated, bins, corrected, label, log)

    def __repr__(self) -> str:
        problem, effects = self._model.conditional, self._model.effects
        noise = problem.noise
        line = (
            f"{count_data(problem, 'subjects')}, NLL {self.nll:.7g}, AIC {self.aic:.7g}"
        )
        if not (noise.log or noise.counts):
            constant = (~noise.censored).sum() * math.log(2 * math.pi)
            line += f", objective {2 * self.nll - constant:.7g}"
        shares = np.hstack([np.ravel(x) for x in self.shrinkage.values()])
        pairs = zip(effects.labels({}), shares, strict=True)
        shrinkage = ", ".join(f"{label} {round(100 * x)}%" for label, x in pairs)
        return summarize(self, [line, f"Shrinkage: {shrinkage}"])

    def __reduce__(self) -> tuple:
        model = fields_of(self._model)
        model["conditional"] = problem_to_record(self._model.conditional)
        return _restore, (as_record(self, (model, fields_of(self._subjects))),)

    @property
    def _model(self) -> Model:
        return self._problem.model

    @property
    def _subjects(self) -> Subjects:
        return self._problem.subjects

    @property
    def _time_label(self) -> str:
        clock = self._problem.experiments[0].table.clock
        label = dataclasses.replace(clock, origin=None).label
        return "time" if label == "t" else label

    def _by_effect(self, x: np.ndarray) -> dict[str, Any]:
        parts = self._model.effects.unflatten(x)
        return {name: np.array(x) if x.ndim else float(x) for name, x in parts.items()}

    def _curves(self, typical: bool = False) -> Curves:
        return self._subjects.curves(
            self._model, self._values, self._uncertainty, typical
        )

    def _typical_curves(self) -> Curves:
        return self._curves(True)

    def _evaluate(self) -> Any:
        """The modes start from those of the fit, since a subject may have several."""
        own = self._subjects.effects.shape[1]
        logs = np.log(self._model.typical(self._values)[:own]) + self._subjects.effects
        return self._problem.objective.at(self._values, [logs])


def _restore(record: tuple[int, Any]) -> PopulationResult:
    """Pickles name this function, so it stays here."""

    def population(fields: tuple[dict, dict]) -> Population:
        model, subjects = fields
        model["conditional"] = problem_from_record(model["conditional"])
        return Population(Model(**model), Subjects(**subjects))

    return PopulationResult(**from_record(record, population))
