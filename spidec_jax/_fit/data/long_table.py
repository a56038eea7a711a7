"""Reading a long table, with a row for each event, and its subjects."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._model.tables import strip_label
from .cells import read_numbers
from .dose_rows import DoseRows, read_dose_rows
from .doses import read_dosing
from .outputs import Outputs, has_value, read_outputs
from .records import Records, read_records, without_ignored_rows
from .study import Study, as_dict, is_blank, read_study


@dataclasses.dataclass(frozen=True, eq=False)
class LongTable:
    """A table, read and checked row by row."""

    study: Study
    records: Records
    doses: DoseRows
    outputs: Outputs
    time: Any
    times: np.ndarray
    by: Any
    covariates: dict[str, np.ndarray]
    backward: bool
    dosing: dict[str, tuple]
    options: dict[str, Any]
    """For each `Experiment`. Those that named a column are in `starts` and `limits`."""
    starts: np.ndarray | None
    limits: np.ndarray | None

    def subjects(self) -> Iterator[tuple[Any, np.ndarray]]:
        """The name and the rows of each subject that has a measurement."""
        measured, timed = self.outputs.measured, ~is_blank(self.times)
        needed = measured | self.doses.dosed | self.doses.steady | self.records.resets
        self.study.refuse(
            needed & ~timed,
            f"`{self.time}` is blank in {{row}}. Give its time, or drop that row.",
        )
        subjects = self.study.subjects(self.by, needed)
        if self.study.ordered:
            self._refuse_returns(list(subjects.values()), timed)
        if self.study.ordered or self.doses.dosed.any():
            self._refuse_unread_columns([x[needed[x]] for x in subjects.values()])
        for name, rows in subjects.items():
            if measured[rows].any():
                yield name, rows
            else:
                message = f"{name!r} has no measurement, and is left out."
                warnings.warn(message, stacklevel=3)

    def _refuse_returns(self, subjects: list[np.ndarray], timed: np.ndarray) -> None:
        """NONMEM takes an ID that comes back for a new subject, and rxode2 does not."""
        times, returns = self.times[timed], np.zeros(len(timed), bool)
        if (times[1:] >= times[:-1]).all():
            return  # A table that is sorted by time has no blocks of subjects.
        position = timed.cumsum()
        for rows in (x[timed[x]] for x in subjects):
            returns[rows[1:]] = np.diff(position[rows]) > 1
        self.study.refuse(
            returns,
            f"`{self.by}` comes back in {{row}} to a subject that had ended. If that "
            "is a new subject, give it a new name. If not, bring its rows together.",
        )

    def _refuse_unread_columns(self, subjects: list[np.ndarray]) -> None:
        """Raise if ID or DATE says that the rows are not what they are taken for."""

        def changes(item: str) -> np.ndarray:
            keys, found = self.study.keys(item), np.zeros(len(self.times), bool)
            for rows in subjects:
                found[rows] = keys[rows] != keys[rows[:1]]
            return found

        self.study.refuse_code(
            changes("ID") & (self.by is None),
            "ID",
            "So the table has several subjects: name that column in `by`.",
        )
        if self.times.dtype != object and np.nanmax(self.times) < 24:
            self.study.refuse_code(
                changes("DATE"),
                "DATE",
                f"So `{self.time}` may be the time of day. Give the time since the "
                "start, or dates with their times, and drop the column of dates.",
            )


def read_long_table(
    table: Any,
    names: dict[str, Any],
    constants: Any,
    interpolation: str,
    functions: dict[str, Any],
    options: dict[str, Any],
) -> LongTable:
    """`names` has the arguments `time`, `observed`, `by` and `dose`. `functions` has
    `lag`, `bioavailability`, `duration` and `rate`."""
    if "y0" not in options:
        raise TypeError(
            "`from_table` needs `y0`: the state at the start, or a function of the "
            "parameters and constants, such as `lambda p: [p['Dose'], 0]`."
        )
    if interpolation not in ("locf", "nocb"):
        raise ValueError(
            f"`interpolation` must be 'locf' or 'nocb', but is {interpolation!r}."
        )
    study = read_study(table)
    marked = any(study.standard(item) is not None for item in ("EVID", "MDV"))
    study = dataclasses.replace(study, ordered=marked or names["time"] is None)
    time, observed, by, dose = _with_standard_names(study, **names)
    if isinstance(constants, Mapping):
        options, constants = options | {"constants": dict(constants)}, ()
    duration = None
    if isinstance(functions["duration"], str | int):
        duration, functions = functions["duration"], functions | {"duration": None}
    functions = {name: x for name, x in functions.items() if x is not None}
    if dose is None and (duration is not None or functions):
        name = next(iter(functions), "duration")
        raise ValueError(f"`{name}` needs `dose`, the column of the amounts.")
    if dose is not None and options.get("doses") is not None:
        raise ValueError("Pass either `dose`, a column, or `doses`, but not both.")
    starts, limits = options.get("t0"), options.get("detection_limit")
    starts = starts if isinstance(starts, str) and study.has(starts) else None
    limits = limits if isinstance(limits, str) else None

    apart = [*as_dict(constants), *as_dict(() if by is None else by).values()]
    # In NONMEM's tables, these keep their standard meaning when the model reads them.
    claimed = [x for x in apart if not study.ordered or str(x).upper() == "C"]
    for given in time, observed, dose, starts, limits:
        claimed += as_dict(() if given is None else given).values()
    study = dataclasses.replace(study, claimed=frozenset(map(strip_label, claimed)))
    if not (study := without_ignored_rows(study, dose is not None)).index:
        raise ValueError("The table has no rows. Check how the file is read.")
    times = study.moments(time, "time", options.get("incidence", False))
    study.refuse(
        times.dtype != object and np.isinf(times),
        f"`{time}` is infinite in {{row}}. Give its time, or drop that row.",
    )
    records = read_records(study, has_value(study, observed))
    study.refuse_code(
        np.array([_is_unsupported(x) for x in study.keys("CMT")], bool)
        & (records.evid != 3),
        "CMT",
        "A compartment has a name, or a number from 1 on, and cannot be turned off.",
    )
    doses = read_dose_rows(study, records, dose, duration, functions)
    outputs = read_outputs(study, observed, records, doses.dosed, apart)
    return LongTable(
        study=study,
        records=records,
        doses=doses,
        outputs=outputs,
        time=time,
        times=times,
        by=by,
        covariates={
            name: _read_covariate(study, x) for name, x in as_dict(constants).items()
        },
        backward=interpolation == "nocb",
        dosing=read_dosing(functions, list(doses.routes)),
        options=options,
        starts=None if starts is None else study.moments(starts, "t0"),
        limits=None if limits is None else study.numbers(limits, "detection_limit"),
    )


def _with_standard_names(
    study: Study, time: Any, observed: Any, by: Any, dose: Any
) -> tuple[Any, Any, Any, Any]:
    """Without `time`, each of these that is left out is the column of NONMEM's name."""
    if time is None:
        time, observed, by, dose = (
            study.standard(item) if given is None else given
            for given, item in zip(
                (time, observed, by, dose), ("TIME", "DV", "ID", "AMT"), strict=True
            )
        )
        observed = observed if by is not None else None
    if time is None or observed is None:
        raise ValueError(
            "Name the columns `time` and `observed`, and any `by` and `dose`. They can "
            "be left out only for a table with ID, TIME and DV, and this one has "
            f"{list(study.columns)}."
        )
    return time, observed, by, dose


def _is_unsupported(compartment: Any) -> bool:
    if isinstance(compartment, str):
        return compartment.startswith("-")
    return not isinstance(compartment, int) or compartment < 0


def _read_covariate(study: Study, name: Any) -> np.ndarray:
    """Numbers if any cell is numeric, so that a typo raises; otherwise categories."""
    cells = study.column(name, "constants")
    numeric = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
    if cells.dtype != object or any(numeric.fullmatch(str(x)) for x in cells):
        return read_numbers(cells, name, study.index)
    return study.categories(name, "constants")
