"""A PEtab problem of either version, as plain data. Stored fits hold these fields."""

from typing import Literal, NamedTuple

import numpy as np

Scale = Literal["lin", "log", "log10"]
Value = float | str
"""A number, or a formula in the parameter table's ids."""


class Prior(NamedTuple):
    """A distribution of a parameter on some `scale`."""

    family: Literal["uniform", "normal", "laplace"]
    scale: Scale
    first: float
    """The lower end, or the location."""
    second: float
    """The upper end, or the spread."""
    of_parameter: bool = False
    """Whether the density is that of the parameter itself, and not of its `scale`."""


class Parameter(NamedTuple):
    nominal: float
    estimated: bool
    lower: float
    upper: float
    scale: Scale
    prior: Prior | None
    start: Prior | None
    """Where starts are drawn; by default evenly on its `scale`, between the bounds."""


class Condition(NamedTuple):
    """What one simulation changes in the model."""

    changes: dict[str, Value]
    before: dict[str, Value] | None
    """The changes under which the model first comes to rest, or None."""


class Observable(NamedTuple):
    formula: str
    noise: str
    scale: Scale
    """The scale on which the noise is added."""
    is_laplace: bool
    placeholders: tuple[str, ...]
    noise_placeholders: tuple[str, ...]


class Series(NamedTuple):
    """What a row of the measurement table measures, but for its time."""

    condition: str
    observable: str
    overrides: tuple[Value, ...]
    noise_overrides: tuple[Value, ...]


class Tables(NamedTuple):
    sbml: str
    parameters: dict[str, Parameter]
    conditions: dict[str, Condition]
    observables: dict[str, Observable]
    series: list[Series]
    times: np.ndarray
    """For each row, like `series` and `measured`. Infinite at a steady state."""
    measured: np.ndarray

    def as_record(self) -> dict:
        """The same data in Python's own types, so a pickle names none of these."""
        return self._asdict() | {
            "parameters": {
                name: (*x[:-2], *(prior and tuple(prior) for prior in x[-2:]))
                for name, x in self.parameters.items()
            },
            "conditions": {name: tuple(x) for name, x in self.conditions.items()},
            "observables": {name: tuple(x) for name, x in self.observables.items()},
            "series": list(map(tuple, self.series)),
        }

    @staticmethod
    def from_record(record: dict) -> "Tables":
        plain = Tables(**record)
        return plain._replace(
            parameters={
                name: Parameter._make((*x[:-2], *(p and Prior(*p) for p in x[-2:])))
                for name, x in plain.parameters.items()
            },
            conditions={name: Condition(*x) for name, x in plain.conditions.items()},
            observables={name: Observable(*x) for name, x in plain.observables.items()},
            series=[Series(*x) for x in plain.series],
        )
