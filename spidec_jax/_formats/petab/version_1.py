"""The tables of PEtab 1, read and checked by the `petab` package."""

import math
from pathlib import Path
from typing import Any

import pandas as pd
import petab.v1 as petab

from ..sbml.document import read_file
from .tables import Condition, Observable, Parameter, Prior, Series, Tables, Value


def read_tables(path: Path, config: dict[str, Any]) -> Tables:
    petab.yaml.validate_yaml_syntax(config)
    if len(config["problems"]) != 1 or len(config["problems"][0]["sbml_files"]) != 1:
        raise ValueError("Several models in one problem are not supported.")
    sbml = read_file(path.parent / config["problems"][0]["sbml_files"][0])
    problem: Any = petab.Problem.from_yaml(str(path))
    _check(problem)

    observables = {
        name: _observable(name, row)
        for name, row in _rows(problem.observable_df).items()
    }
    table = problem.condition_df.drop(columns="conditionName", errors="ignore")
    changes = {
        name: {target: _value(x) for target, x in row.items()}
        for name, row in _rows(table).items()
    }
    rows = _rows(problem.measurement_df.reset_index(drop=True)).values()
    pairs = [
        (x.get("preequilibrationConditionId"), x["simulationConditionId"]) for x in rows
    ]
    names = _names(list(dict.fromkeys(pairs)))
    return Tables(
        sbml=sbml,
        parameters={
            k: _parameter(k, x) for k, x in _rows(problem.parameter_df).items()
        },
        conditions={
            name: Condition(changes[own], None if before is None else changes[before])
            for (before, own), name in names.items()
        },
        observables=observables,
        series=[
            Series(
                condition=names[pair],
                observable=row["observableId"],
                overrides=_values(row.get("observableParameters")),
                noise_overrides=_values(row.get("noiseParameters")),
            )
            for row, pair in zip(rows, pairs, strict=True)
        ],
        times=problem.measurement_df["time"].to_numpy(float),
        measured=problem.measurement_df["measurement"].to_numpy(float),
    )


def _check(problem: Any) -> None:
    """The checks of `petab.lint_problem`, which would only log what they find."""
    model, parameters = problem.model, problem.parameter_df
    conditions, observables = problem.condition_df, problem.observable_df
    measurements = problem.measurement_df
    if problem.mapping_df is not None:
        raise ValueError("Mapping tables are not supported. Use the model's own ids.")
    if any(x is None for x in (parameters, conditions, observables, measurements)):
        raise ValueError(
            "It needs tables of parameters, conditions, observables and measurements."
        )
    petab.check_observable_df(observables)
    petab.check_condition_df(conditions, model, observables)
    petab.check_measurement_df(measurements, observables)
    petab.assert_measurement_conditions_present_in_condition_table(
        measurements, conditions
    )
    petab.check_parameter_df(parameters, model, observables, measurements, conditions)
    petab.assert_model_parameters_in_condition_or_parameter_table(
        model, conditions, parameters
    )


def _rows(table: pd.DataFrame) -> dict[Any, dict[str, Any]]:
    """Each row by its index, without its empty cells."""
    cells = table.to_dict("index")
    return {
        name: {k: x for k, x in cells.get(name, {}).items() if not petab.is_empty(x)}
        for name in table.index
    }


def _names(pairs: list[tuple[str | None, str]]) -> dict[tuple[str | None, str], str]:
    """A name for each simulation: its condition's, if that tells it apart."""
    simulated = [own for _, own in pairs]
    return {
        (before, own): f"{before}:{own}" if before and simulated.count(own) > 1 else own
        for before, own in pairs
    }


def _value(cell: Any) -> Value:
    value = petab.to_float_if_float(cell)
    return value if isinstance(value, str) else float(value)


def _values(cell: Any) -> tuple[Value, ...]:
    return tuple(map(_value, petab.split_parameter_replacement_list(cell)))


def _observable(name: str, row: dict[str, Any]) -> Observable:
    formula, noise = str(row["observableFormula"]), str(row["noiseFormula"])
    return Observable(
        formula=formula,
        noise=noise,
        scale=row.get("observableTransformation", "lin"),
        is_laplace=row.get("noiseDistribution") == "laplace",
        placeholders=tuple(petab.get_formula_placeholders(formula, name, "observable")),
        noise_placeholders=tuple(petab.get_formula_placeholders(noise, name, "noise")),
    )


def _parameter(name: str, row: dict[str, Any]) -> Parameter:
    return Parameter(
        nominal=float(row.get("nominalValue", math.nan)),
        estimated=bool(int(row["estimate"])),
        lower=float(row.get("lowerBound", -math.inf)),
        upper=float(row.get("upperBound", math.inf)),
        scale=row["parameterScale"],
        prior=_prior(name, row, "objective"),
        start=_prior(name, row, "initialization"),
    )


def _prior(name: str, row: dict[str, Any], use: str) -> Prior | None:
    kind = row.get(f"{use}PriorType", "parameterScaleUniform")
    if (cell := row.get(f"{use}PriorParameters")) is None:
        if not kind.lower().endswith("uniform"):
            raise ValueError(
                f"The {kind} prior of {name!r} needs {use}PriorParameters."
            )
        return None
    first, second = map(float, cell.split(";"))
    family: Any = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if kind.startswith("parameterScale"):
        return Prior(family, row["parameterScale"], first, second)
    return Prior(
        family, "log" if kind.startswith("log") else "lin", first, second, True
    )
