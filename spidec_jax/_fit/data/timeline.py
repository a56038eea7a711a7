"""One subject's rows in the order in which they take effect.

Its periods lie on one axis of time. Where the table's clock goes back at a reset, the
new period is shifted to begin at the last row of the one before.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .cells import name_row
from .dates import Clock
from .dose_rows import DoseRows
from .doses import Kind, Routes
from .study import Study

_DELAY = 4
"""Events that follow each other at one time are this many roundings apart."""


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """What a table says beyond an experiment's measurements and doses.

    A record is a row of the table. The first is at `t0`. Pickles store the fields.
    """

    ts: np.ndarray  # (records,)
    ranks: np.ndarray  # (records,); at one time, a higher rank comes later
    periods: np.ndarray  # (records,); a reset or a steady state begins the next
    shifts: np.ndarray  # (periods,); this axis minus the table's clock
    intervals: np.ndarray  # (periods,); that of a steady state, or 0 to begin at y0
    covariates: dict[str, np.ndarray]  # (records,); only those that change
    backward: bool  # Whether a covariate holds up to its record, and not from it on.
    rows: np.ndarray  # The record of each row of measurements.
    doses: np.ndarray  # The record of each dose.
    kinds: np.ndarray  # The `Kind` of each dose.
    routes: np.ndarray  # The route of each dose.

    def delayed(self, ts: np.ndarray, ranks: Any) -> np.ndarray:
        """`ts`, moved just enough for the solver to keep their `ranks` apart."""
        gaps = np.diff(np.unique(self.ts))
        size = np.abs(self.shifts).max() + abs(self.ts[0]) + min(gaps, default=1.0)
        eps = float(np.finfo(jnp.result_type(float)).eps)
        return ts + ranks * _DELAY * eps * (np.abs(ts) + size)

    @property
    def instants(self) -> np.ndarray:
        """The time of each record, as the solver gets it."""
        return self.delayed(self.ts, self.ranks)

    def dose_instants(self, ts: np.ndarray) -> np.ndarray:
        """The same for the doses. As in NONMEM, an additional one precedes any row."""
        listed = ts == self.ts[self.doses]
        return self.delayed(ts, np.where(listed, self.ranks[self.doses], -1))


def running_times(
    study: Study, rows: np.ndarray, times: np.ndarray, resets: np.ndarray, name: Any
) -> np.ndarray:
    """The `times` of one subject's `rows`, shifted wherever a reset takes them back."""
    own = times[rows]
    running = own.copy()
    for k in np.flatnonzero(own[1:] < own[:-1]) + 1:
        if not resets[rows[k]]:
            raise ValueError(
                f"`{name}` goes back in {name_row(study.index, rows[k])}. In a table "
                "for NONMEM, a subject's rows must be in order. Sort them; or if a new "
                "period begins there, give it EVID 3 or 4; or if a new subject does, "
                "name it in `by`."
            )
        running[k:] = running[k - 1] + (own[k:] - own[k])
    return running


def rank_records(
    ts: np.ndarray, doses: np.ndarray, measured: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Ranks that put each dose after earlier measurements at its time, and each of
    `breaks` after all earlier records."""
    only_dose = np.roll(doses & ~measured, 1)
    count = np.cumsum(breaks | (doses & ~only_dose))
    return count - count[np.searchsorted(ts, ts)]


def carried(values: np.ndarray, periods: np.ndarray, backward: bool) -> np.ndarray:
    """`values` with each NaN filled from the record before it, or after it.

    A record of the same period is preferred.
    """
    step = -1 if backward else 1
    values, periods = values[::step], periods[::step]
    known, records = np.flatnonzero(~np.isnan(values)), np.arange(len(values))
    before = known[np.maximum(np.searchsorted(known, records, "right") - 1, 0)]
    after = known[np.minimum(np.searchsorted(known, records), len(known) - 1)]
    closer = (periods[before] != periods) & (periods[after] == periods)
    return values[np.where(closer, after, before)][::step]


def steady_intervals(
    doses: DoseRows, rows: np.ndarray, ts: np.ndarray, clock: Clock
) -> np.ndarray:
    """For each of `rows`, the interval of its steady state, or 0.

    Under a constant infusion any interval will do. The span of `ts` suits the model.
    """
    intervals = clock.count(doses.intervals[rows], "II")
    return doses.steady[rows] * np.where(intervals > 0, intervals, np.ptp(ts) or 1.0)


def expand_doses(
    doses: DoseRows,
    rows: np.ndarray,
    ts: np.ndarray,
    periods: np.ndarray,
    clock: Clock,
) -> tuple[tuple | None, dict[str, np.ndarray]]:
    """The `doses` of an `Experiment`, and the fields of its `Timeline` that list them.

    `rows` has the table's row of each record, and -1 for a record that has none.
    """
    records, routes = np.nonzero(doses.given[rows] & (rows >= 0)[:, None])
    counts = 1 + doses.additional[rows[records]]
    records, routes = records.repeat(counts), routes.repeat(counts)
    repeat = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    times = ts[records] + repeat * clock.count(doses.intervals[rows], "II")[records]
    # The next period cancels the additional doses that are still to come.
    ends = np.append(ts, np.inf)[np.searchsorted(periods, periods, "right")]
    given = (times < ends[records]) | np.isclose(times, ends[records], 1e-14, 0)
    records, routes, times = records[given], routes[given], times[given]

    own = rows[records]
    kinds, rates, amounts = (
        doses.kinds[own],
        doses.rates[own],
        doses.amounts[own, routes],
    )
    fields = {"doses": records, "kinds": kinds, "routes": routes}
    if not len(own):
        return None, fields
    durations = np.select(
        [kinds == Kind.CONSTANT, kinds == Kind.RATE],
        [steady_intervals(doses, own, ts, clock), amounts / np.where(rates, rates, 1)],
        clock.count(doses.durations[own], "duration"),
    )
    amounts = np.where(kinds == Kind.CONSTANT, rates * durations, amounts)
    by_route = amounts[:, None] * np.eye(len(doses.routes))[routes]
    infusions = [durations] if durations.any() or kinds.any() else []
    routes = Routes(by_route, tuple(doses.routes.values()))
    return (tuple(times.tolist()), routes, *infusions), fields
