"""The tables of PEtab 2, where they say what those of version 1 can."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import petab.v2 as petab
from petab.v1.math import petab_math_str

from ..sbml.document import read_file
from ..sbml.reading import read_equations
from .tables import Condition, Observable, Parameter, Prior, Series, Tables, Value

_NO_EXPERIMENT = "default"
"""The name of the simulation for the measurements that name no experiment."""


def read_tables(path: Path, config: dict[str, Any]) -> Tables:
    models = list(config.get("model_files", {}).values())
    if len(models) != 1:
        raise ValueError("Several models in one problem are not supported.")
    if (language := models[0].get("language")) != "sbml":
        raise ValueError(
            f"Models in {language!r} are not supported. Export it as SBML."
        )
    sbml = read_file(path.parent / models[0]["location"])
    problem: Any = petab.Problem.from_yaml(str(path))
    if (found := problem.validate()).has_errors():
        raise ValueError("\n".join(x.message for x in found))
    if any(x.model_id not in (None, x.petab_id) for x in problem.mappings):
        raise ValueError("Mapping tables are not supported. Use the model's own ids.")

    changes = {
        each.id: {x.target_id: _value(x.target_value) for x in each.changes}
        for each in problem.conditions
    }
    periods = {x.id: x.sorted_periods for x in problem.experiments}
    series = [
        Series(
            condition=x.experiment_id
            or _NO_EXPERIMENT + "_" * (_NO_EXPERIMENT in periods),
            observable=x.observable_id,
            overrides=tuple(map(_value, x.observable_parameters)),
            noise_overrides=tuple(map(_value, x.noise_parameters)),
        )
        for x in problem.measurements
    ]
    equations = read_equations(sbml)
    return Tables(
        sbml=sbml,
        parameters={x.id: _parameter(x) for x in problem.parameters},
        conditions={
            name: _condition(name, periods.get(name, []), changes, equations)
            for name in dict.fromkeys(x.condition for x in series)
        },
        observables={x.id: _observable(x) for x in problem.observables},
        series=series,
        times=np.array([x.time for x in problem.measurements], float),
        measured=np.array([x.measurement for x in problem.measurements], float),
    )


def _value(x: Any) -> Value:
    return float(x) if x.is_number else petab_math_str(x)


def _condition(
    name: str, periods: list[Any], changes: dict[str, dict[str, Value]], equations: Any
) -> Condition:
    by_time: dict[float, dict[str, Value]] = {}
    for period in periods:
        own = by_time.setdefault(period.time, {})
        for condition in period.condition_ids:
            own |= changes[condition]
    before, own = by_time.pop(-math.inf, None), by_time.pop(0, {})
    for time in by_time:
        raise ValueError(
            f"Experiment {name!r} has a period from time {time:g}. Periods other than "
            "a pre-equilibration and one from time 0 are not supported."
        )
    if before is None:
        return Condition(own, None)
    # Unlike in version 1, a change lasts, and nothing is initialised again.
    for target in own.keys() & equations.read_at_start(equations.derived):
        raise ValueError(
            f"Experiment {name!r} changes {target!r} after a pre-equilibration, and "
            "the start of a constant reads that. This is not supported."
        )
    kept = {k: x for k, x in before.items() if k not in equations.states}
    return Condition(kept | own, before)


def _observable(x: Any) -> Observable:
    kind: Any = petab.NoiseDistribution(x.noise_distribution).value
    scale, _, family = kind.rpartition("-")
    return Observable(
        formula=petab_math_str(x.formula),
        noise=petab_math_str(x.noise_formula),
        scale=scale or "lin",
        is_laplace=family == "laplace",
        placeholders=tuple(map(str, x.observable_placeholders)),
        noise_placeholders=tuple(map(str, x.noise_placeholders)),
    )


def _parameter(x: Any) -> Parameter:
    prior = None
    if x.estimate and x.prior_distribution is not None:
        kind: Any = petab.PriorDistribution(x.prior_distribution).value
        if kind not in ("uniform", "normal", "laplace", "log-normal", "log-laplace"):
            raise ValueError(
                f"The {kind} prior of {x.id!r} is not supported. Use a uniform one, or "
                "a normal or Laplace one of the parameter or its logarithm."
            )
        family: Any = kind.removeprefix("log-")
        scale = "lin" if family == kind else "log"
        prior = Prior(family, scale, *x.prior_parameters, of_parameter=True)
    lower = -math.inf if x.lb is None else x.lb
    return Parameter(
        nominal=math.nan if x.nominal_value is None else x.nominal_value,
        estimated=x.estimate,
        lower=lower,
        upper=math.inf if x.ub is None else x.ub,
        scale="log" if lower > 0 else "lin",
        prior=prior,
        start=prior,
    )
