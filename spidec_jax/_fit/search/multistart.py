"""Multistart: a local search from each starting point, and the best of their
results."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import tqdm

from ..._dispatch.devices import computes_on_cpu
from ..parameters import Parameters
from ..prediction.simulation import Simulation
from .kinks import along_kinks
from .objective import Objective, Point, Search, evaluate_together

P = TypeVar("P", bound=Point)

SAME_LOSS = 0.01
"""Starts whose losses differ by less than this found the same minimum."""
_WINDOWS = (0.25, 0.5)
"""The fractions of each experiment's times that are fitted before all of them."""
_POOR_FIT = 0.25
"""A curve fits poorly if it leaves more than this share of its data's variance."""
_POOR_FRACTION = 0.1
"""Among many curves, this share may fit poorly by chance."""


@dataclasses.dataclass(frozen=True)
class Descent:
    """A local optimizer, `method(objective, point, max_iterations, gain_tolerance)`."""

    method: Callable[[Objective, Point, int, float], Search]
    max_iterations: int
    gain_tolerance: float = 0.0

    def to_minimum(self, objective: Objective, point: Point) -> Search:
        """Descend, and continue along any kinks at which the descent stalls."""

        def descend(objective: Objective, point: Point) -> Search:
            return self.method(
                objective, point, self.max_iterations, self.gain_tolerance
            )

        point = yield from descend(objective, point)
        return (yield from along_kinks(objective, point, descend))

    def roughly(self, objective: Objective, point: Point) -> Search:
        """Stop early, before poorly determined parameters wander off."""
        return self.method(objective, point, self.max_iterations // 20, 0.1)


def search_all(
    objective: Objective,
    starts: np.ndarray,
    descend: Descent,
    progress: bool,
    copies: Callable[[int], Simulation] | None,
) -> list[Point | None]:
    """The minimum reached from each start, or None where the model fails.

    `starts[0]` is the user's guess. `copies(n)` simulates n starts at once.
    """
    searches = [_search_from_guess(objective, starts[0], descend)]
    # Windows help more often than they harm, so most other starts use them.
    searches += [
        _search(objective, values, descend, _windows(objective) * (index % 4 != 3))
        for index, values in enumerate(starts[1:])
    ]
    together = copies(len(searches)) if copies and _vectorize(len(searches)) else None
    return _run(searches, progress, together)


def run(search: Search) -> Any:
    """Run one search to its end, and return its result."""
    return _run([search], False, None)[0]


def best_of(points: Sequence[P | None]) -> P | None:
    """The lowest point, preferring a converged one among those within solver error."""
    found = [point for point in points if point is not None]
    least = min((point.loss for point in found), default=np.inf)
    close = [point for point in found if point.loss <= least + 1e-6 + point.loss_error]
    return min(close, key=lambda point: not point.converged, default=None)


def combine(
    objective: Objective, points: Sequence[Point | None], descend: Descent
) -> Search:
    """The best point, with individual parameters from whichever point suits them best.

    With many subjects, no single start leads every one to its lowest minimum.
    """
    pattern = objective.parameters.pattern
    if (best := best_of(points)) is None or not pattern.own:
        return best
    own, values, best_gain = pattern.is_individual, best.values, 0.01
    for other in (x for x in points if x is not None and x is not best):
        trial = yield objective, np.where(own, other.values, best.values)
        if trial is not None:
            gains = objective.gains(best, trial) - best.block_loss_errors
            gains = np.append(gains, 0)[pattern.owner]
            values = np.where(gains > best_gain, other.values, values)
            best_gain = np.maximum(gains, best_gain)
    if np.array_equal(values, best.values):
        return best
    return best_of([best, (yield from _search(objective, values, descend, []))])


def _search_from_guess(
    objective: Objective, guess: np.ndarray, descend: Descent
) -> Search:
    """Search from the guess: directly, via surrogate noise, and via the pooled fit.

    If the best of these is poor or has not converged, also try growing time windows.
    """
    points = [(yield from _search(objective, guess, descend, []))]
    for noise in objective.noise.surrogates():
        simpler = dataclasses.replace(objective, noise=noise)
        points.append((yield from _search(objective, guess, descend, [simpler])))
    if (pooled := objective.parameters.pooled()) is not None:
        points.append((yield from _search_from_pooled(objective, pooled, descend)))
    point = yield from combine(objective, points, descend)
    if point is not None and point.converged and not _looks_poor(objective, point):
        return point
    by_windows = yield from _search(objective, guess, descend, _windows(objective))
    return (yield from combine(objective, [point, by_windows], descend))


def _search_from_pooled(
    objective: Objective, pooled: Parameters, descend: Descent
) -> Search:
    """Start every subject from a rough fit in which all parameters are shared."""
    tied = dataclasses.replace(objective, parameters=pooled)
    if (point := (yield tied, pooled.guess)) is None:
        return None
    typical = (yield from descend.roughly(tied, point)).values
    values = objective.parameters.pattern.spread(typical)
    return (yield from _search(objective, values, descend, []))


def _looks_poor(objective: Objective, point: Point) -> bool:
    """Whether curves miss much of the variation in their data."""
    cells, noise = objective.cells, objective.noise
    curves = cells.experiment * (cells.column.max() + 1) + cells.column
    _, curve, counts = np.unique(curves, return_inverse=True, return_counts=True)
    measured = noise.measured
    centre = (np.bincount(curve, measured) / counts)[curve]
    mean = np.where(noise.censored, np.maximum(point.mean, measured), point.mean)
    missed, spread = (np.bincount(curve, (x - measured) ** 2) for x in (mean, centre))
    return bool(np.mean(missed > _POOR_FIT * spread) > _POOR_FRACTION)


def _windows(objective: Objective) -> list[Objective]:
    """Objectives on the early data alone, which have fewer local minima.

    A wrong period or growth rate has not yet put the curve out of phase with those
    data.
    """
    windows = map(objective.window, _WINDOWS)
    return [x for x in windows if len(x.noise.measured) > len(x.parameters.guess)]


def _search(
    objective: Objective, values: np.ndarray, descend: Descent, via: Sequence[Objective]
) -> Search:
    """Descend from `values`, after a rough fit of each easier objective in `via`.

    The result is None if the model fails at the start.
    """
    start = values
    for easier in via:
        if (point := (yield easier, values)) is not None:
            values = (yield from descend.roughly(easier, point)).values
    point = yield objective, values
    if point is None and values is not start:
        point = yield objective, start
    return None if point is None else (yield from descend.to_minimum(objective, point))


def _run(
    searches: Sequence[Search], progress: bool, together: Simulation | None
) -> list[Any]:
    """Advance all searches in step, serving the evaluations of each round together."""
    results: list[Any] = [None] * len(searches)
    replies: dict[int, Point | None] = dict.fromkeys(range(len(searches)))
    bar = tqdm.tqdm(
        total=len(searches), desc="fit", unit="start", disable=not progress, miniters=0
    )
    evaluations = 0
    with bar:
        while True:
            requests = {}
            for index, reply in replies.items():
                try:
                    requests[index] = searches[index].send(reply)
                except StopIteration as stop:
                    results[index] = stop.value
            evaluations += len(requests)
            bar.set_postfix_str(f"{evaluations} evaluations", refresh=False)
            bar.update(len(replies) - len(requests))
            if not requests:
                return results
            if together is not None:
                points = evaluate_together(list(requests.values()), together)
            else:
                points = [window(values) for window, values in requests.values()]
            replies = dict(zip(requests, points, strict=True))


def _vectorize(searches: int) -> bool:
    """Whether to batch the starts. On a CPU, all would wait for the stiffest one."""
    return searches > 1 and not computes_on_cpu()
