"""The solves of an experiment: one for each period from a reset or a steady state."""

from typing import Any, NamedTuple

import numpy as np

from ..data.doses import Kind, Routes
from ..data.experiment import Experiment
from ..data.timeline import Timeline
from .covariates import Covariates

SPARE_INTERVALS = 3
"""At a steady state, the model may make a dose last this many intervals longer."""


class Period(NamedTuple):
    """One solve. But for `start`, its times are on the table's clock."""

    experiment: int
    start: float
    """On the axis of the experiment's `ts`."""
    shift: float
    """That axis minus the table's clock."""
    doses: tuple
    """As in `Experiment`, with the earlier repeats of a dose at steady state."""
    offsets: np.ndarray
    """The time from the start to each dose."""
    kinds: np.ndarray
    routes: np.ndarray
    interval: float = 0.0
    """That of the steady state at its start, or 0 to start from `y0`."""
    initial: dict[str, float] = {}
    """The values at its start of the covariates that change."""
    at_doses: dict[str, np.ndarray] = {}
    covariates: Covariates = Covariates(np.zeros(0), {})
    """Those that change within it."""


def periods_of(position: int, experiment: Experiment) -> list[Period]:
    if (timeline := experiment.timeline) is None:
        return [_whole(position, experiment)]
    return [
        _period(position, experiment, timeline, k) for k in range(len(timeline.shifts))
    ]


def _whole(position: int, experiment: Experiment) -> Period:
    doses = experiment.doses or ((), [])
    zeros = np.zeros(len(doses[0]), int)
    return Period(position, experiment.t0, 0.0, doses, zeros, zeros, zeros)


def _period(
    position: int, experiment: Experiment, timeline: Timeline, number: int
) -> Period:
    records = np.flatnonzero(timeline.periods == number)
    instants, shift = timeline.instants[records], timeline.shifts[number]
    if timeline.backward:
        edges = timeline.delayed(timeline.ts[records], timeline.ranks[records] + 0.5)
        edges = edges[:-1]
    else:
        edges = instants[1:]
    own = {name: x[records] for name, x in timeline.covariates.items()}
    changing = {name: x for name, x in own.items() if np.ptp(x)}
    steps = np.flatnonzero(np.any([np.diff(x) for x in changing.values()], axis=0))
    values = {name: x[np.append(0, steps + 1)] for name, x in changing.items()}
    period = _whole(position, experiment)._replace(
        start=float(instants[0]),
        shift=float(shift),
        interval=float(timeline.intervals[number]),
        initial={name: float(x[0]) for name, x in own.items()},
        covariates=Covariates(edges[steps] - shift, values),
    )
    if not len(timeline.doses):  # Any doses were not read from the table.
        return period
    return _with_doses(period, experiment, timeline, records)


def _with_doses(
    period: Period, experiment: Experiment, timeline: Timeline, records: np.ndarray
) -> Period:
    doses: Any = experiment.doses
    ts, durations = (
        np.array(doses[0]),
        doses[2] if doses[2:] else np.zeros(len(doses[0])),
    )
    listed = ts == timeline.ts[timeline.doses]
    ts = timeline.dose_instants(ts)
    chosen = np.flatnonzero(np.isin(timeline.doses, records))
    times, offsets = ts[chosen], ts[chosen] - period.start
    steady = np.flatnonzero(listed & (timeline.doses == records[0]))
    if period.interval and len(steady):
        repeats = 1
        if timeline.kinds[steady[0]] == Kind.CONSTANT:
            chosen, times, offsets = chosen[1:], times[1:], offsets[1:]
        else:
            repeats += int(durations[steady].max() // period.interval)
            repeats += SPARE_INTERVALS * bool(experiment.dosing)
        earlier = -period.interval * np.arange(1, repeats + 1).repeat(len(steady))
        chosen = np.append(chosen, np.tile(steady, repeats))
        times, offsets = (
            np.append(times, period.start + earlier),
            np.append(offsets, earlier),
        )
    amounts = Routes(doses[1].amounts[chosen], doses[1].components)
    rows = timeline.doses[chosen]
    return period._replace(
        doses=(times - period.shift, amounts, *(x[chosen] for x in doses[2:])),
        offsets=offsets,
        kinds=timeline.kinds[chosen],
        routes=timeline.routes[chosen],
        at_doses={name: x[rows] for name, x in timeline.covariates.items()},
    )
