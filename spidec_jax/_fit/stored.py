"""A result as plain data, so that its pickle does not depend on private classes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import cloudpickle

from .data.dates import Clock
from .data.doses import Component, Routes
from .data.experiment import Experiment, from_fields
from .data.table import Table
from .data.timeline import Timeline
from .report.uncertainty import Uncertainty
from .search.directions import Directions
from .search.problem import Problem
from .unpickling import PYTHON, load

_FORMAT = 3
_DIRECTIONS = "root", "full", "blind"
"""The fields of `Uncertainty` that are stored as their `entries`."""


def as_record(result: Any, problem: Any) -> tuple[int, Any]:
    """The format number, the version of Python, and the pickled fields of a
    `FitResult`, with `problem` as the record of its problem.

    Cloudpickle also stores functions that cannot be imported, such as lambdas.
    """
    fields, uncertainty = fields_of(result), result._uncertainty
    if source := fields.pop("_source"):
        return source
    fields["_uncertainty"] = fields_of(uncertainty) | {
        name: getattr(uncertainty, name).entries for name in _DIRECTIONS
    }
    return _FORMAT, (PYTHON, cloudpickle.dumps(fields | {"_problem": problem}))


def from_record(
    record: tuple[int, Any], read_problem: Callable[[Any], Any]
) -> dict[str, Any]:
    """The fields of a `FitResult`. Nothing is compiled until it is needed."""
    version, data = record
    if version > _FORMAT:
        raise ValueError(
            f"This result is stored in format {version}, and this spidec_jax reads up "
            f"to {_FORMAT}. Upgrade it."
        )
    python, data = (None, data) if version < 3 else data
    fields, whole = load(data, python)
    fields["_source"] = None if whole else record
    if version < 2:
        fields["needs_profile"] = ()  # Testing the intervals now would need solves.
    problem, uncertainty = read_problem(fields["_problem"]), fields["_uncertainty"]
    for name in _DIRECTIONS:
        uncertainty[name] = Directions(uncertainty[name], problem.parameters.pattern)
    return fields | {"_problem": problem, "_uncertainty": Uncertainty(**uncertainty)}


def problem_to_record(problem: Problem) -> dict[str, Any]:
    experiments = list(map(_experiment_to_record, problem.experiments))
    return fields_of(problem) | {"experiments": experiments}


def problem_from_record(fields: dict[str, Any]) -> Problem:
    experiments = tuple(map(_experiment_from_record, fields["experiments"]))
    fields["experiments"] = experiments
    return Problem(**fields)


def fields_of(instance: Any) -> dict[str, Any]:
    return {x.name: getattr(instance, x.name) for x in dataclasses.fields(instance)}


def _experiment_to_record(experiment: Experiment) -> dict[str, Any]:
    fields, table = fields_of(experiment), experiment.table
    fields["table"] = fields_of(table) | {"clock": fields_of(table.clock)}
    fields["timeline"] = experiment.timeline and fields_of(experiment.timeline)
    fields["components"] = experiment.components and [
        *map(tuple, experiment.components)
    ]
    if experiment.doses and isinstance(routes := experiment.doses[1], Routes):
        fields["routes"] = routes.amounts, *zip(*routes.components, strict=True)
        fields["doses"] = experiment.doses[0], None, *experiment.doses[2:]
    return fields


def _experiment_from_record(fields: dict[str, Any]) -> Experiment:
    # Formats 1 and 2 lack these fields, and the origins of the routes.
    fields = {"dosing": {}, "timeline": None, "components": None} | fields
    table, timeline = fields["table"], fields["timeline"]
    components = fields["components"]
    fields["table"] = Table(**table | {"clock": Clock(**table["clock"])})
    fields["timeline"] = timeline and Timeline(**timeline)
    fields["components"] = components and tuple(map(Component._make, components))
    if stored := fields.pop("routes", None):
        routes = Routes(stored[0], tuple(map(Component, *stored[1:])))
        fields["doses"] = fields["doses"][0], routes, *fields["doses"][2:]
    return from_fields(fields)
