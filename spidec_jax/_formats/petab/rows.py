"""The observable and the noise's spread for each row of a table."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..formula import Formula, in_order
from ..program import Program
from ..sbml.equations import Equations
from .states import States
from .tables import Series, Tables
from .values import Values


class Rows(NamedTuple):
    """Rows in groups that share a formula, but for the symbols that it reads."""

    ts: np.ndarray
    """Shape `(conditions, times)`: the distinct finite times, padded with the last."""
    settles: tuple[int, ...]
    """The conditions that have a row at a steady state."""
    programs: tuple[Program, ...]
    inputs: tuple[np.ndarray, ...]
    """For each group, `(rows, symbols)`: positions in the vector of all inputs."""
    order: np.ndarray
    """The position of each row among the groups' results."""

    def evaluate(self, values: Array, states: States) -> Float[Array, "2 rows"]:
        """Each row's observable, and the spread of its noise."""
        ts = jnp.pad(self.ts, [(0, 0), (0, 1)], constant_values=np.inf)
        pool = jnp.concatenate([values, *map(jnp.ravel, (ts, *states))])
        parts = [
            jax.vmap(lambda x, program=program: program.with_finite_slopes(0.0, x))(
                pool[inputs]
            )
            for program, inputs in zip(self.programs, self.inputs, strict=True)
        ]
        return jnp.concatenate(parts)[self.order].T


@dataclasses.dataclass(frozen=True, eq=False)
class Observables:
    tables: Tables
    equations: Equations
    values: Values
    formulas: dict[str, tuple[Program, list[str]]]
    """Each observable and its noise as a program, and the symbols that this reads."""

    @staticmethod
    def of(
        tables: Tables,
        equations: Equations,
        values: Values,
        parse: Callable[[str], Formula],
    ) -> "Observables":
        formulas = {}
        for name in dict.fromkeys(x.observable for x in tables.series):
            own = tables.observables[name]
            roots = parse(own.formula), parse(own.noise)
            rules = equations.rules | {name: roots[0]}
            read = (x.value for x in in_order(roots, rules) if x.op == "symbol")
            symbols = [x for x in dict.fromkeys(read) if x not in rules]
            slots = {x: (1, k) for k, x in enumerate(symbols)}
            formulas[name] = Program.of(roots, slots, rules), symbols
        return Observables(tables, equations, values, formulas)

    def rows(
        self, series: Sequence[Series], times: np.ndarray, like: Rows | None = None
    ) -> Rows:
        """With `like`, the solve keeps its shapes if it can."""
        names = {name: k for k, name in enumerate(self.tables.conditions)}
        condition = np.array([names[x.condition] for x in series])
        finite = np.isfinite(times)
        grids = [np.unique(times[finite & (condition == k)]) for k in names.values()]
        length = max(like.ts.shape[1] if like else 0, *map(len, grids))
        ts = np.array(
            [np.append(x, [x.max(initial=0)] * length)[:length] for x in grids]
        )
        by_series: dict[Series, list[int]] = {}
        for row, each in enumerate(series):
            by_series.setdefault(each, []).append(row)

        groups: dict[Program, list[tuple[list[int], np.ndarray]]] = {}
        for each, rows in by_series.items():
            k, (program, symbols) = (
                names[each.condition],
                self.formulas[each.observable],
            )
            column = np.where(
                finite[rows], np.searchsorted(grids[k], times[rows]), length
            )
            inputs = np.zeros((len(rows), len(symbols)), int)
            for place, name in enumerate(symbols):
                inputs[:, place] = self._place(name, each, k, column, ts.shape)
            groups.setdefault(program, []).append((rows, inputs))
        return Rows(
            ts=ts,
            settles=tuple(
                sorted({*condition[~finite].tolist(), *(like.settles if like else ())})
            ),
            programs=tuple(groups),
            inputs=tuple(np.vstack([x for _, x in group]) for group in groups.values()),
            order=np.argsort(
                [k for x in groups.values() for rows, _ in x for k in rows]
            ),
        )

    def _place(
        self,
        name: str,
        series: Series,
        condition: int,
        column: np.ndarray,
        shape: tuple,
    ) -> np.ndarray | int:
        """Where the vector of all inputs holds a symbol, for the rows of one series."""
        tables, equations = self.tables, self.equations
        own = tables.observables[series.observable]
        overrides = dict(zip(own.placeholders, series.overrides, strict=True))
        overrides |= zip(own.noise_placeholders, series.noise_overrides, strict=True)
        if name in overrides:
            return self.values.place(overrides[name])
        if name not in equations.slots:
            value = tables.conditions[series.condition].changes.get(name, name)
            if value == name and name not in tables.parameters:
                raise ValueError(
                    f"Observable {series.observable!r} reads {name!r}, which has no "
                    f"value under {series.condition!r}. Add it to the parameter table."
                )
            return self.values.place(value)
        argument, index = equations.slots[name]
        start, size = len(self.values.places), len(equations.states)
        cell, cells = condition * (shape[1] + 1) + column, shape[0] * (shape[1] + 1)
        if index is None:  # Time.
            return start + cell
        if argument == 1:
            return start + cells + cell * size + index
        constants = len(equations.numbers) + len(equations.derived)
        return start + cells * (1 + size) + condition * constants + index
