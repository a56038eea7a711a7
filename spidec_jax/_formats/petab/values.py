"""Where each condition and each row finds its numbers."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..formula import Formula, symbols_in
from ..program import Program
from ..sbml.equations import Equations
from .tables import Tables, Value


@dataclasses.dataclass(frozen=True, eq=False)
class Values:
    """One vector for the tables: their parameters, formulas and numbers."""

    places: dict[Value, int]
    formulas: Program
    numbers: np.ndarray
    sources: list[set[int]]
    """For each entry, the parameters that it depends on."""

    @staticmethod
    def of(
        tables: Tables, equations: Equations, parse: Callable[[str], Formula]
    ) -> "Values":
        used: list[Value] = list(equations.numbers.values())
        for condition in tables.conditions.values():
            used += [*condition.changes.values(), *(condition.before or {}).values()]
        for series in dict.fromkeys(tables.series):
            used += [*series.overrides, *series.noise_overrides]
        places: dict[Value, int] = {x: k for k, x in enumerate(tables.parameters)}
        slots = {x: (0, k) for k, x in enumerate(tables.parameters)}
        formulas = {x: parse(x) for x in used if isinstance(x, str) and x not in places}
        sources = [{k} for k in places.values()]
        for text, formula in formulas.items():
            for name in (reads := symbols_in([formula], {})) - slots.keys():
                raise ValueError(
                    f"The value {text!r} reads {name}, which is not in the parameter "
                    "table. Values that read the model are not supported."
                )
            sources.append({places[name] for name in reads})
        numbers = [np.nan, *{x for x in used if not isinstance(x, str) and x == x}]
        places = {x: k for k, x in enumerate([*places, *formulas, *numbers])}
        program = Program.of(formulas.values(), slots, {})
        return Values(
            places, program, np.array(numbers), sources + [set()] * len(numbers)
        )

    def place(self, value: Value) -> int:
        return self.places[value if value == value else np.nan]

    def __call__(self, parameters: Array | np.ndarray) -> Array:
        return jnp.concatenate([parameters, self.formulas(parameters), self.numbers])


class Settings(NamedTuple):
    """The model's `numbers` under some conditions, as `(conditions, numbers)`."""

    places: np.ndarray
    """The position of each in `Values`."""
    replaced: np.ndarray
    """Whether the tables set it."""

    @staticmethod
    def of(
        conditions: Iterable[Mapping[str, Value]],
        tables: Tables,
        equations: Equations,
        values: Values,
    ) -> "Settings":
        places, replaced = [], []
        for changes in conditions:
            for name in changes.keys() & equations.defined:
                raise ValueError(f"A condition sets {name!r}, which a rule defines.")
            own = {name: name for name in tables.parameters} | dict(changes)
            places += [values.place(own.get(*x)) for x in equations.numbers.items()]
            replaced += [name in own for name in equations.numbers]
        shape = -1, len(equations.numbers)
        return Settings(
            np.array(places, int).reshape(shape),
            np.array(replaced, bool).reshape(shape),
        )
