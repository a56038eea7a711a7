"""One subject's rows of a long table, as the makings of an `Experiment`."""

from typing import Any

import numpy as np

from ..._model.tables import Sheet, strip_label
from .cells import name_row
from .dates import Clock, read_clock
from .doses import require_after_start
from .long_table import LongTable
from .study import Study, is_blank
from .timeline import (
    Timeline,
    carried,
    expand_doses,
    rank_records,
    running_times,
    steady_intervals,
)


def read_subject(
    table: LongTable, rows: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of one `Experiment`, and the fields that the table adds."""
    study, options = table.study, dict(table.options)
    timed = rows[~is_blank(table.times[rows])]
    running = table.times[timed]
    if table.study.ordered:
        resets = table.records.resets
        running = running_times(study, timed, table.times, resets, table.time)
    else:
        _refuse_repeated_dose(table, timed)
    if table.starts is not None:
        options["t0"] = _subject_value(study, table.starts, rows, options["t0"])
    elif options.get("t0") is None:
        options["t0"] = running.min()
    clock = read_clock(running, options["t0"], options.get("time_unit", "D"))
    constants, changing = _covariates(table, rows)
    # A row with no event is kept as a missing value: it may end a count.
    is_event = table.doses.dosed[timed] | (table.records.evid[timed] > 0)
    kept = table.outputs.measured[timed] | ~is_event
    timeline, doses = _timeline(
        table, timed, kept, running, clock, options["t0"], changing
    )
    first = {name: float(x[0]) for name, x in timeline.covariates.items()}
    options["constants"] = options.get("constants", {}) | constants | first

    index = tuple(study.index[row] for row in timed[kept])
    single = table.outputs.is_series
    cells = [x[timed[kept]] for x in table.outputs.cells.values()]
    options["ts"] = Sheet([running[kept]], (strip_label(table.time),), index, True)
    options["observed"] = Sheet(cells, tuple(table.outputs.cells), index, single)
    if table.limits is not None:
        limits = table.limits[timed[kept], None].repeat(len(cells), axis=1)
        options["detection_limit"] = limits[:, 0] if single else limits
    fields = {"timeline": timeline, "dosing": table.dosing}
    if options.get("observe") is None:
        fields["components"] = table.outputs.components
    return options, fields | ({} if options.get("doses") else {"doses": doses})


def _timeline(
    table: LongTable,
    rows: np.ndarray,
    kept: np.ndarray,
    running: np.ndarray,
    clock: Clock,
    t0: Any,
    covariates: dict[str, np.ndarray],
) -> tuple[Timeline, tuple | None]:
    """The timeline and the doses of `rows`, of which `kept` are measurements."""
    doses, ordered = table.doses, table.study.ordered
    ts, start = clock.count(running, "time"), clock.count(t0, "t0").item()
    begins = doses.steady[rows] | table.records.resets[rows]
    require_after_start(ts[doses.dosed[rows] | begins], start, clock)
    order = np.arange(len(ts)) if ordered else np.lexsort([~begins, ts])
    places, shifts = np.argsort(order), ts - clock.count(table.times[rows], "time")
    rows, ts, begins, shifts = (x[order] for x in (rows, ts, begins, shifts))
    ts = np.maximum(ts, start)  # An earlier row can only set covariates.
    covariates = {name: x[rows] for name, x in covariates.items()}
    if start < ts[0]:
        rows, ts = np.append(-1, rows), np.append(start, ts)
        begins, shifts = np.append(True, begins), np.append(0, shifts)
        covariates = {name: np.append(np.nan, x) for name, x in covariates.items()}
        places += 1
    begins[0] = True
    periods = begins.cumsum() - 1
    if not ordered:
        covariates = {
            name: _shared_by_ties(table, name, x, ts, rows)
            for name, x in covariates.items()
        }
    covariates = {
        name: carried(x, periods, table.backward) for name, x in covariates.items()
    }
    breaks = np.any([begins, *(x != np.roll(x, 1) for x in covariates.values())], 0)
    measured = table.outputs.measured[rows]
    ranks = ordered * rank_records(ts, doses.dosed[rows], measured, breaks)
    if table.options.get("incidence") and (ranks.any() or periods.any()):
        row = rows[((ranks > 0) | (periods > 0)).argmax()]
        raise ValueError(
            f"With `incidence`, {name_row(table.study.index, row)} cannot reset the "
            "state or follow another row at its time. Give it an experiment or a "
            "time of its own."
        )
    given, fields = expand_doses(doses, rows, ts, periods, clock)
    intervals = steady_intervals(doses, rows, ts, clock) * (rows >= 0)
    timeline = Timeline(
        ts=ts,
        ranks=ranks,
        periods=periods,
        shifts=shifts[begins],
        intervals=intervals[begins],
        covariates=covariates,
        backward=table.backward,
        rows=places[kept],
        **fields,
    )
    return timeline, given


def _covariates(
    table: LongTable, rows: np.ndarray
) -> tuple[dict, dict[str, np.ndarray]]:
    """A subject's constants, and the columns of the numbers that change."""
    constants, changing = {}, {}
    for name, column in table.covariates.items():
        own = column[rows][~is_blank(table.times[rows])]
        if column.dtype != object and len(np.unique(own[~np.isnan(own)])) > 1:
            changing[name] = column
        else:
            constants[name] = _subject_value(table.study, column, rows, name)
    return constants, changing


def _shared_by_ties(
    table: LongTable, name: str, values: np.ndarray, ts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """`values`, with the one that is given at each time in all its records."""
    first = np.searchsorted(ts, ts)
    shared = np.full(len(ts), np.nan)
    np.fmax.at(shared, first, values)
    for row in rows[values < shared[first]]:
        raise ValueError(
            f"`{name}` has another value in {name_row(table.study.index, row)} than "
            "in a row at the same time. Correct it; or if those rows are separate "
            "experiments, add it to `by`; or add a column EVID, which orders them."
        )
    return shared[first]


def _refuse_repeated_dose(table: LongTable, rows: np.ndarray) -> None:
    """Raise if most measurements have the same dose: it is probably a covariate."""
    rows = rows[table.outputs.measured[rows]]
    if (dosed := table.doses.dosed[rows].sum()) < 2:
        return
    _, counts = np.unique(table.doses.amounts[rows], axis=0, return_counts=True)
    if min(counts.max(), dosed) > max(len(rows) / 2, 1):
        raise ValueError(
            f"The same dose stands beside most measurements, from "
            f"{name_row(table.study.index, rows[0])} on, and each would count as a "
            "new one. For one dose, name that column in `constants` and use it in "
            "`y0`. For many, give them rows of their own."
        )


def _subject_value(
    study: Study, column: np.ndarray, rows: np.ndarray, name: Any
) -> Any:
    """The value that all of a subject's non-blank `rows` must share."""
    given = rows[~is_blank(column[rows])]
    if not len(given):
        raise ValueError(
            f"`{name}` is blank for the subject of {name_row(study.index, rows[0])}. "
            "Give it in one of that subject's rows."
        )
    first, *others = column[given].tolist()
    for row, other in zip(given[1:], others, strict=True):
        if other != first:
            raise ValueError(
                f"`{name}` must be constant for each subject, but is {first!r} in "
                f"{name_row(study.index, given[0])} and {other!r} in "
                f"{name_row(study.index, row)}. Correct it; or if those rows are "
                "separate experiments, add it to `by`. A covariate that changes in "
                "time must be a number, in rows that have a time."
            )
    return first
