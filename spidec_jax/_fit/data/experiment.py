"""`Experiment`: measurements with their initial state, constants and doses."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..._model.layout import Layout, as_state
from .arguments import as_mapping, listed
from .dates import Clock
from .doses import Component, read_doses, read_dosing
from .long_table import read_long_table
from .subject import read_subject
from .table import Table, read_table, refuse_time_as_output
from .timeline import Timeline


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
        lag: The time from each dose until it enters the state: a number, or a function
            of the parameters.
        bioavailability: The share of each dose that enters it, in the same forms.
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
    dosing: dict[str, Any]
    timeline: Timeline | None
    components: tuple[Component, ...] | None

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
        lag: Any = None,
        bioavailability: Any = None,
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
        self.dosing = read_dosing({"lag": lag, "bioavailability": bioavailability}, ())
        for keyword in self.dosing if doses is None else ():
            raise ValueError(f"`{keyword}` applies to `doses`, but there are none.")
        self.timeline = self.components = None

    @classmethod
    def from_table(
        cls,
        table: Any,
        time: Any = None,
        observed: Any = None,
        by: Any = None,
        constants: Any = (),
        *,
        dose: Any = None,
        duration: Any = None,
        rate: Any = None,
        lag: Any = None,
        bioavailability: Any = None,
        interpolation: str = "locf",
        **options: Any,
    ) -> list["Experiment"]:
        """One experiment for each subject of a long table, sorted by their names.

        NONMEM's columns are read if they are there, in any letter case: EVID, MDV, CMT,
        DVID, RATE, DUR, ADDL, II, SS, CENS, and the comment flag C.

        Args:
            table: A data frame of pandas, Polars or Arrow, or a dict of columns.
            time: The column of times. Without it, `time`, `observed`, `by` and `dose`
                default to the columns TIME, DV, ID and AMT.
            observed: The column of measurements, a list of columns, or a dict from the
                name of each output to its column. DVID or CMT splits one column.
            by: The column, or columns, that name the subject. None for one subject.
            constants: The columns of covariates, which the model finds beside the
                parameters. Numbers may change in time. Or a dict of values for all.
            dose: A column of amounts, which go into the component that CMT names, or
                else the first. Or a dict from components, by name or position, to
                columns. A measurement of 0 in a dose row is ignored.
            duration: The column with the durations of infusions; blank for a bolus. Or
                a function of the parameters, for the doses whose RATE is -2, or for
                all if there is no such column.
            rate: Such a function for the rate of the doses whose RATE is -1.
            lag: As for `Experiment`. This and the next, like a function in `duration`
                and `rate`, may be a dict by the values of CMT or the keys of `dose`.
            bioavailability: As for `Experiment`.
            interpolation: A covariate that changes holds from its row on ("locf", as in
                rxode2), or up to its row ("nocb", as in NONMEM).
            **options: For each `Experiment`; `y0` is needed. `t0` and
                `detection_limit` may name a column. By default a subject starts at its
                first row.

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
        names = {"time": time, "observed": observed, "by": by, "dose": dose}
        functions = {"duration": duration, "rate": rate}
        functions |= {"lag": lag, "bioavailability": bioavailability}
        rows_read = read_long_table(
            table, names, constants, interpolation, functions, options
        )
        experiments = []
        for name, rows in rows_read.subjects():
            try:
                arguments, fields = read_subject(rows_read, rows)
                plain = cls(**{"name": name} | arguments)
                experiments.append(from_fields(vars(plain) | fields))
            except ValueError as error:
                if name is None:
                    raise
                raise ValueError(f"Experiment {name!r}: {error}") from None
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


def from_fields(fields: Mapping[str, Any]) -> Experiment:
    """An experiment with these fields, which have been checked already."""
    experiment = object.__new__(Experiment)
    for name, value in fields.items():
        object.__setattr__(experiment, name, value)
    return experiment


def instants(experiment: Experiment) -> np.ndarray:
    """`ts`, with each measurement on the right side of the events at its time."""
    timeline = experiment.timeline
    return experiment.ts if timeline is None else timeline.instants[timeline.rows]


def recorded_times(experiment: Experiment) -> np.ndarray:
    """For each measured value, its time on the table's clock, and since the last dose.

    The latter is NaN before the first dose of a period.
    """
    rows, timeline = np.nonzero(experiment.table.present)[0], experiment.timeline
    ts, doses = (
        experiment.ts[rows],
        np.array(experiment.doses[0] if experiment.doses else ()),
    )
    given, shifts = doses <= ts[:, None], 0.0
    if timeline is not None:
        records = timeline.rows[rows]
        shifts = timeline.shifts[timeline.periods[records]]
        if len(timeline.doses):
            given = timeline.dose_instants(doses) <= timeline.instants[records, None]
            given &= timeline.periods[timeline.doses] == timeline.periods[records, None]
    last = np.where(given, doses, -np.inf).max(axis=1, initial=-np.inf)
    return np.array([ts - shifts, np.where(given.any(axis=1), ts - last, np.nan)])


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
