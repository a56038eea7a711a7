"""A result as plain data, so that its pickle does not depend on private classes."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle

from .data.dates import Clock
from .data.doses import Routes
from .data.experiment import Experiment
from .data.table import Table
from .report.uncertainty import Uncertainty
from .search.directions import Directions
from .search.problem import Problem

_FORMAT = 2
_DIRECTIONS = "root", "full", "blind"
"""The fields of `Uncertainty` that are stored as their `entries`."""


def as_record(result: Any, problem: Any) -> tuple[int, bytes]:
    """The format number, and the pickled fields of a `FitResult`, with
    `problem` as the record of its problem.

    Cloudpickle also stores functions that cannot be imported, such as lambdas.
    """
    fields, uncertainty = _fields(result), result._uncertainty
    fields["_uncertainty"] = _fields(uncertainty) | {
        name: getattr(uncertainty, name).entries for name in _DIRECTIONS
    }
    return _FORMAT, cloudpickle.dumps(fields | {"_problem": problem})


def from_record(
    record: tuple[int, bytes], read_problem: Callable[[Any], Any]
) -> dict[str, Any]:
    """The fields of a `FitResult`. Nothing is compiled until it is needed."""
    version, data = record
    if version > _FORMAT:
        raise ValueError(
            f"This result is stored in format {version}, and this spidec_jax reads up "
            f"to {_FORMAT}. Upgrade it."
        )
    fields = pickle.loads(data)
    if version < 2:
        fields["needs_profile"] = ()  # Testing the intervals now would need solves.
    problem, uncertainty = read_problem(fields["_problem"]), fields["_uncertainty"]
    for name in _DIRECTIONS:
        uncertainty[name] = Directions(uncertainty[name], problem.parameters.pattern)
    return fields | {"_problem": problem, "_uncertainty": Uncertainty(**uncertainty)}


def problem_to_record(problem: Problem) -> dict[str, Any]:
    experiments = list(map(_experiment_to_record, problem.experiments))
    return _fields(problem) | {"experiments": experiments}


def problem_from_record(fields: dict[str, Any]) -> Problem:
    experiments = tuple(map(_experiment_from_record, fields["experiments"]))
    fields["experiments"] = experiments
    return Problem(**fields)


def _fields(instance: Any) -> dict[str, Any]:
    return {x.name: getattr(instance, x.name) for x in dataclasses.fields(instance)}


def _experiment_to_record(experiment: Experiment) -> dict[str, Any]:
    fields, table = _fields(experiment), experiment.table
    fields["table"] = _fields(table) | {"clock": _fields(table.clock)}
    if experiment.doses and isinstance(routes := experiment.doses[1], Routes):
        fields["routes"] = routes.amounts, routes.components
        fields["doses"] = experiment.doses[0], None, *experiment.doses[2:]
    return fields


def _experiment_from_record(fields: dict[str, Any]) -> Experiment:
    table = fields["table"]
    fields["table"] = Table(**table | {"clock": Clock(**table["clock"])})
    if routes := fields.pop("routes", None):
        fields["doses"] = fields["doses"][0], Routes(*routes), *fields["doses"][2:]
    # Skip `__init__`: the inputs were checked when the experiment was first made.
    experiment = object.__new__(Experiment)
    for name, value in fields.items():
        object.__setattr__(experiment, name, value)
    return experiment
