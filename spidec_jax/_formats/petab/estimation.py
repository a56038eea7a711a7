"""The arguments of a PEtab problem's fit, and the objective that is built from them."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..._fit.parameters import Parameters, read_parameters
from ..._fit.parameters.vector import latin_hypercube
from ..._fit.prediction.settings import fit_rtol, read_options
from ..params import check_numbers
from .noise import Terms
from .objective import PairNoise, RowObjective, Simulation
from .predictions import Predictions
from .tables import Parameter, Prior, Scale

_TO_SCALE = {"lin": np.asarray, "log": np.log, "log10": np.log10}
_FROM_SCALE = {"lin": np.asarray, "log": np.exp, "log10": lambda x: 10.0**x}


@dataclasses.dataclass(frozen=True, eq=False)
class Estimation:
    """It stands where a fit of experiments has its `Problem`."""

    predictions: Predictions
    table: dict[str, float]
    """The guess, or the fixed value, of each parameter in the table."""
    fixed: tuple[str, ...]
    """The estimated ones that are held."""
    options: dict[str, Any]

    individual, scale = (), None

    @staticmethod
    def of(
        predictions: Predictions,
        table: dict[str, Any],
        fixed: tuple[str, ...],
        options: dict[str, Any],
    ) -> "Estimation":
        """A missing guess is the median start, and each is moved within its limits."""
        table = {name: float(x) for name, x in table.items()}
        for name, row in predictions.tables.parameters.items():
            if row.estimated and name not in fixed:
                lower, upper = limits(row)
                if np.isnan(table[name]):
                    median = quantile(row, np.array(0.5))
                    table[name] = np.nan if median is None else float(median)
                table[name] = float(np.clip(table[name], lower, upper))
                fixed += (name,) * (lower == upper)
        check_numbers(table)
        return Estimation(predictions, table, fixed, options)

    @cached_property
    def params(self) -> dict[str, float]:
        rows = self.predictions.tables.parameters
        return {name: x for name, x in self.table.items() if rows[name].estimated}

    @property
    def held(self) -> dict[str, float]:
        return {name: self.table[name] for name in self.fixed}

    def common_constants(self) -> dict[str, float]:
        return {name: x for name, x in self.table.items() if name not in self.params}

    @cached_property
    def free(self) -> dict[str, Parameter]:
        rows = self.predictions.tables.parameters
        return {name: rows[name] for name in self.params if name not in self.fixed}

    @cached_property
    def parameters(self) -> Parameters:
        bounds = {name: limits(x) for name, x in self.free.items()}
        return read_parameters(self.params, self.fixed, bounds, (), [0])

    @cached_property
    def priors(self) -> dict[int, Prior]:
        """By position among the free parameters. A uniform one only sets `limits`."""
        priors = enumerate(x.prior for x in self.free.values())
        return {k: x for k, x in priors if x and x.family != "uniform"}

    @cached_property
    def noise(self) -> PairNoise:
        terms = self.predictions.terms
        rows: Any = [
            (
                x.first,
                x.scale,
                x.family == "laplace",
                x.of_parameter and x.scale == "log",
            )
            for x in self.priors.values()
        ]
        if rows:
            terms = terms._make(map(np.append, terms, Terms.of(rows)))
        return PairNoise(terms)

    @cached_property
    def objective(self) -> RowObjective:
        with jax.enable_x64(True):
            options = read_options(self.predictions.model._options(self.options, "fit"))
        simulation = Simulation(
            predictions=self.predictions,
            table=np.array(list(self.table.values())),
            free=tuple(k for k, name in enumerate(self.table) if name in self.free),
            options=options | {"autodiff": "forward"},
            priors=np.array(list(self.priors), int),
            spreads=np.array([x.second for x in self.priors.values()]),
        )
        return RowObjective(
            simulation=simulation,
            cells=RowObjective.cells_of(np.arange(len(self.noise.terms.centre))),
            noise=self.noise,
            parameters=self.parameters,
            rtol=fit_rtol(options),
            rows=self.predictions.rows,
        )

    def draw_starts(self, count: int, seed: int) -> np.ndarray:
        """The guess, then a Latin hypercube sample of the table's initialization
        priors."""
        starts = self.parameters.draw_starts(count, seed)
        shares = latin_hypercube(count - 1, len(self.free), seed).T
        for k, parameter in enumerate(self.free.values()):
            if (own := quantile(parameter, shares[k])) is not None:
                starts[1:, k] = own
        return starts


def limits(parameter: Parameter, prior: Prior | None = None) -> tuple[float, float]:
    """The parameter's bounds, within those of its own prior and of `prior`."""
    lower, upper = parameter.lower, parameter.upper
    for x in parameter.prior, prior:
        if x is not None and x.family == "uniform":
            low, high = _FROM_SCALE[x.scale](np.array([x.first, x.second]))
            lower, upper = max(lower, float(low)), min(upper, float(high))
    return lower, upper


@np.errstate(divide="ignore")
def quantile(parameter: Parameter, share: np.ndarray) -> np.ndarray | None:
    """Quantiles of the distribution of starts; None if that is even and has no end."""
    prior, bounds = parameter.start, limits(parameter, parameter.start)
    scale: Scale = prior.scale if prior else parameter.scale
    ends = _TO_SCALE[scale](np.maximum(bounds, -np.inf if scale == "lin" else 0))
    if prior and prior.family != "uniform":
        from scipy import stats  # Importing it with the package would slow every start.

        family = stats.norm if prior.family == "normal" else stats.laplace
        distribution = family(prior.first, prior.second)
        scaled = distribution.ppf(np.interp(share, [0, 1], distribution.cdf(ends)))
    elif np.isfinite(ends).all():
        scaled = np.interp(share, [0, 1], ends)
    else:
        return None
    return np.clip(_FROM_SCALE[scale](scaled), *bounds)
