"""`Experiment`: measurements with their initial state, constants and doses."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..._model.layout import Layout, as_state
from .arguments import as_mapping, listed
from .dates import Clock
from .doses import read_doses
from .long_table import split_table
from .table import Table, read_table, refuse_time_as_output


class Experiment(eqx.Module):
    """A table of measurements, with the start and the conditions that produced it.

    Args:
        ts: The time of each row, shape `(rows,)`, in any order: numbers, dates or
            durations. Replicates repeat a time.
        observed: The measurements, shape `(rows,)` or `(rows, outputs)`: a list, an
            array, a series, a data frame, or a dict of columns. NaN marks a missing
            value, and "<0.1" one below a limit.
        y0: The state at `t0`, or a function from the parameters to that state.
        t0: When the model starts. The default is the earliest of `ts`. With dates it
            is a date, on which the model's t is 0.
        observe: `observe(t, y, params)` maps one state to one row of `observed`. The
            default is the state itself. A dict is matched to the columns by name.
        constants: A dict of known values, which the model finds beside the parameters.
        doses: `(times, amounts)` or `(times, amounts, durations)`, as for `solve`, with
            no time before `t0`. `amounts` and `durations` may each be a function of the
            parameters.
        name: For plots, messages and `predict`.
        incidence: Each row is the rise of `observe` since the time before it, and the
            first since `t0`: daily cases, say, if `observe` counts all so far.
        detection_limit: Values below this limit are left-censored. A number, or one
            for each output or each value.
        time_unit: What one unit of the model's t is, if times are dates or durations:
            "D", "h", "m", "s", "W", "Y", or a duration.

    Examples:
        >>> import spidec_jax as sp
        >>> infected = [3, 8, float("nan"), 76]
        >>> outbreak = sp.Experiment(
        ...     [1, 2, 3, 4], infected, [762, 1, 0], t0=0, observe=lambda t, y, p: y[1]
        ... )
        >>> outbreak.observed.shape
        (4,)
    """

    table: Table
    y0: Any
    t0: float
    observe: Callable | None
    constants: dict[str, Any]
    doses: tuple | None
    name: str | None
    incidence: bool

    def __init__(
        self,
        ts: Any,
        observed: Any,
        y0: Any,
        *,
        t0: Any = None,
        observe: Callable | None = None,
        constants: Mapping[str, Any] | None = None,
        doses: tuple[Any, Any] | tuple[Any, Any, Any] | None = None,
        name: Any = None,
        incidence: bool = False,
        detection_limit: Any = None,
        time_unit: Any = "D",
    ):
        self.table = table = read_table(
            ts, observed, t0, time_unit, detection_limit, incidence
        )
        state = None if callable(y0) else Layout.of(as_state(y0)).names
        refuse_time_as_output(table, ts, state or ())
        self.t0 = _read_start(table, t0, bool(incidence))
        if observe is not None and not callable(observe):
            raise TypeError(
                "`observe` must be a function, such as `lambda t, y, params: y[1]`."
            )
        self.y0 = y0
        self.observe = observe
        self.constants = as_mapping({} if constants is None else constants, "constants")
        self.doses = None if doses is None else read_doses(doses, self.t0, table.clock)
        self.name = None if name is None else str(name)
        self.incidence = bool(incidence)

    @classmethod
    def from_table(
        cls,
        table: Any,
        time: Any,
        observed: Any,
        by: Any = None,
        constants: Any = (),
        *,
        dose: Any = None,
        duration: Any = None,
        **options: Any,
    ) -> list["Experiment"]:
        """One experiment for each subject of a long table, sorted by their names.

        Args:
            table: A data frame of pandas, Polars or Arrow, or a dict of columns.
            time: The column of times.
            observed: The column of measurements, a list of columns, or a dict from the
                name of each output to its column.
            by: The column, or columns, that name the subject. None for one subject.
            constants: The columns with one value for each subject, which the model
                finds beside the parameters. Or a dict of values for all.
            dose: A column of amounts; a row with an amount is a dose, into the first
                component. Or a dict from components, by name or position, to columns,
                which a dict state needs. A measurement of 0 in a dose row is ignored.
            duration: The column with the durations of infusions; blank for a bolus.
            **options: For each `Experiment`; `y0` is needed. `t0` and
                `detection_limit` may name a column. By default a subject starts at its
                first row, dose or measurement.

        Returns:
            The experiments, for `fit`.

        Examples:
            >>> table = {
            ...     "id": ["b", "a", "a", "b", "a"],
            ...     "hour": [0, 0, 1, 2, 4],
            ...     "mg": [50, 100, None, None, None],
            ...     "level": [None, None, 2.1, 0.9, "<0.5"],
            ... }
            >>> a, b = Experiment.from_table(
            ...     table, "hour", "level", by="id", dose="mg", y0=0.0
            ... )
            >>> print(a.name, a.ts, a.observed, a.censored)
            a [1. 4.] [2.1 0.5] [False  True]
        """
        experiments = []
        for arguments in split_table(
            table, time, observed, by, constants, dose, duration, options
        ):
            try:
                experiments.append(cls(**arguments))
            except ValueError as error:
                if by is None:
                    raise
                raise ValueError(f"Experiment {arguments['name']!r}: {error}") from None
        return experiments

    @property
    def ts(self) -> np.ndarray:
        """The times on the model's clock, shape `(rows,)`, in the order given."""
        return self.table.ts

    @property
    def observed(self) -> np.ndarray:
        """The measurements as floats, in the order and the shape given.

        A `censored` value holds its limit. Rows with no time and no value are dropped.
        """
        return self.table.values.reshape(-1, *self.table.row_shape)

    @property
    def censored(self) -> np.ndarray:
        """Which of `observed` are below a limit."""
        return self.table.censored.reshape(-1, *self.table.row_shape)


def read_experiments(data: Experiment | Sequence[Experiment]) -> tuple[Experiment, ...]:
    experiments = tuple(data) if isinstance(data, list | tuple) else (data,)
    checked = tuple(each for each in experiments if isinstance(each, Experiment))
    if not checked or len(checked) != len(experiments):
        raise TypeError(
            "`data` must be an `Experiment(ts, observed, y0)` or a list of them."
        )
    return checked


def titles(experiments: Sequence[Experiment]) -> list[str | int]:
    """The experiments' names if these tell them apart, or else their positions."""
    names = [each.name for each in experiments if each.name is not None]
    return (
        [*names] if len(set(names)) == len(experiments) else [*range(len(experiments))]
    )


def position_of(experiments: Sequence[Experiment], chosen: int | str) -> int:
    """The index of the experiment `chosen` by name (a string) or by position.

    Warns if a position, read as a name, would select a different experiment.
    """
    names = [each.name for each in experiments]
    if isinstance(chosen, str):
        if names.count(chosen) != 1:
            raise ValueError(
                f"{chosen!r} does not name one experiment. They are: "
                f"{listed(map(repr, names))}."
            )
        return names.index(chosen)
    if not -len(names) <= chosen < len(names):
        raise IndexError(
            f"There is no experiment at position {chosen}: the fit has "
            f"{len(names)}, counted from 0. Give a name as a string."
        )
    if str(chosen) in names and str(chosen) != names[chosen]:
        warnings.warn(
            f"{chosen} is a position, so this is for {names[chosen]!r}, not "
            f"'{chosen}'. Pass a name, as a string.",
            stacklevel=4,
        )
    return chosen % len(names)


def locate(experiments: Sequence[Experiment], values: np.ndarray) -> str:
    """Name the first true entry of a mask over all experiments' measured values."""
    for title, experiment in zip(titles(experiments), experiments, strict=True):
        cells = experiment.table.present
        mask, values = np.split(values, [cells.sum()])
        if mask.any():
            cells[cells.copy()] = mask
            suffix = f" of experiment {title!r}" if len(experiments) > 1 else ""
            return experiment.table.locate(cells) + suffix
    raise AssertionError("The mask has no true entry.")


def _read_start(table: Table, t0: Any, incidence: bool) -> float:
    """`t0` as the model's t, checked against the times of the measurements."""
    clock, earliest = table.clock, float(table.ts.min())
    start = earliest if t0 is None else float(clock.count(t0, "t0").item())
    if not -np.inf < start <= earliest:
        raise ValueError(
            f"`t0` is {t0}, but must be finite and no later than the first "
            f"measurement, at {clock.name(earliest)}."
        )
    at_start = (table.ts == start)[:, None] & (np.abs(table.values) > 0)
    if incidence and (at_start & ~table.censored).any():
        raise ValueError(
            f"With `incidence`, {table.locate(at_start)} is the rise since `t0`, "
            f"but the model starts only then. Pass the `t0` at which that count began"
            f"{_one_period_earlier(table.ts, clock)}, or write NaN there."
        )
    return start


def _one_period_earlier(ts: np.ndarray, clock: Clock) -> str:
    first, *later = np.unique(ts)
    return f", such as {clock.name(2 * first - later[0])}" if later else ""
