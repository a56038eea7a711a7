"""From starting guesses to the lowest minimum they lead to."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tqdm

from ..._dispatch.devices import computes_on_cpu
from ..parameters import Parameters
from ..prediction.simulation import Simulation
from .kinks import along_kinks
from .objective import Objective, Point, Search, evaluate_together

_WINDOWS = (0.25, 0.5)
_POOR_FIT = 0.25  # The share of an output's variance that a good fit leaves at most.
_OUTLIERS = 0.1  # Among many curves, this share may fit poorly by chance.


@dataclasses.dataclass(frozen=True)
class Descent:
    """A way downhill: `method(objective, point, max_iterations, enough)`."""

    method: Callable[[Objective, Point, int, float], Search]
    max_iterations: int
    enough: float = 0.0

    def to_minimum(self, objective: Objective, point: Point) -> Search:
        def descend(objective: Objective, point: Point) -> Search:
            return self.method(objective, point, self.max_iterations, self.enough)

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
    copies: Callable[[int], Simulation],
) -> list[Point | None]:
    """The minimum reached from each start. The guess comes first."""
    searches = [_search_from_guess(objective, starts[0], descend)]
    # Windows help more often than they harm, so most other starts use them.
    searches += [
        _search(objective, values, descend, _windows(objective) * (index % 4 != 3))
        for index, values in enumerate(starts[1:])
    ]
    together = copies(len(searches)) if _vectorize(len(searches)) else None
    return _run(searches, progress, together)


def run(search: Search) -> Any:
    return _run([search], False, None)[0]


def best_of(points: Sequence[Point | None]) -> Point | None:
    """The lowest point; among those as good as equal to it, one that converged."""
    found = [point for point in points if point is not None]
    least = min((point.loss for point in found), default=np.inf)
    close = [point for point in found if point.loss <= least + 1e-6 + point.jitter]
    return min(close, key=lambda point: not point.converged, default=None)


def combine(
    objective: Objective, points: Sequence[Point | None], descend: Descent
) -> Search:
    """The best point, improved by the experiments that fared better at the others.

    Among many subjects, no one start leads each to its lowest minimum.
    """
    pattern = objective.parameters.pattern
    if (best := best_of(points)) is None or not pattern.own:
        return best
    own, values, most = pattern.is_own, best.values, 0.01
    for other in (x for x in points if x is not None and x is not best):
        if (
            trial := (yield objective, np.where(own, other.values, best.values))
        ) is not None:
            gains = np.append(objective.gains(best, trial) - best.jitters, 0)[
                pattern.owner
            ]
            values, most = (
                np.where(gains > most, other.values, values),
                np.maximum(gains, most),
            )
    if np.array_equal(values, best.values):
        return best
    return best_of([best, (yield from _search(objective, values, descend, []))])


def _search_from_guess(
    objective: Objective, guess: np.ndarray, descend: Descent
) -> Search:
    """Go straight downhill. If that ends badly, try again with growing windows."""
    points = [(yield from _search(objective, guess, descend, []))]
    for noise in objective.noise.stand_ins():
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
    """The typical subject is a better start for each than the guess is."""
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
    return bool(np.mean(missed > _POOR_FIT * spread) > _OUTLIERS)


def _windows(objective: Objective) -> list[Objective]:
    """Early data alone have fewer local minima: a wrong period or growth rate has not
    had the time to put the curve out of step with them."""
    windows = map(objective.window, _WINDOWS)
    return [x for x in windows if len(x.noise.measured) > len(x.parameters.guess)]


def _search(
    objective: Objective, values: np.ndarray, descend: Descent, via: Sequence[Objective]
) -> Search:
    """Find a minimum from one start. The result is None if the model fails there."""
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
    """On a CPU it does not pay: every lane waits for the stiffest trial point."""
    return searches > 1 and not computes_on_cpu()
