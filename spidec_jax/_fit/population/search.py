"""The search for a population's parameters, from a pooled fit and from the guess."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..search.derivative_check import neighbours, wrong_derivatives
from ..search.minimum_check import Minimum, snap_to_bounds
from ..search.multistart import Descent, best_of, run, search_all
from ..search.objective import Objective, Point
from .marginal import MarginalObjective, MarginalPoint
from .model import Model

_SAME_LOSS = 0.01
"""Fits whose losses differ by less than this found the same minimum."""
_MAX_RESTARTS = 3
"""How often the search goes on after some subject is found to have a better mode."""


def pooled_fits(
    model: Model, starts: int, seed: int, descend: Descent, progress: bool
) -> list[Point | None]:
    """From each start, the fit in which all subjects have the typical values."""
    problem, outer, places = model.conditional, model.parameters, model.places
    pooled = problem.parameters.pooled()
    assert pooled is not None
    lower, upper = (
        np.where(places >= 0, x[places], pooled.guess)
        for x in (outer.lower, outer.upper)
    )
    pooled = dataclasses.replace(pooled, lower=lower, upper=upper)
    objective = dataclasses.replace(problem.objective, parameters=pooled)
    # These are only starts, so they need not converge fully.
    descend = dataclasses.replace(descend, gain_tolerance=_SAME_LOSS / 10)
    guesses = pooled.draw_starts(starts, seed)
    return search_all(objective, guesses, descend, progress, problem.simulation)


def with_scales(model: Model, pooled: Point) -> Model:
    """`model` with a guess and bounds for the noise's scales, from a `pooled` fit."""
    objective = model.conditional.objective
    if objective.noise.given is not None:
        return model
    groups = zip(objective.noise.groups(), pooled.scales, strict=True)
    scales = [noise.scale_range(x, objective.rtol) for (noise, _), x in groups]
    return dataclasses.replace(model, scales=np.stack(scales, axis=1))


def find_population(
    model: Model,
    pooled: Sequence[Point | None],
    descend: Descent,
    report: Callable[[float], Any],
) -> tuple[MarginalObjective, Minimum] | None:
    """The best of the searches from the `pooled` fits; None if all of them fail."""
    objective = dataclasses.replace(MarginalObjective.of(model), report=report)
    guess, free = model.parameters.guess, model.places >= 0
    ends: list[MarginalPoint | None] = []
    lowest_start = math.inf
    for point in pooled:
        same = [k for k in range(len(ends)) if _agree(pooled[k], point)]
        if point is None or same:
            ends.append(ends[same[0]] if same else None)
            continue
        values = guess.copy()
        values[model.places[free]] = point.values[free]
        start = objective.at(values, [None])
        lowest_start = min(lowest_start, start.loss if start else math.inf)
        ends.append(start and _descend(objective, start, descend))
    # Pooling can be far off, as where the subjects differ much and are sampled little.
    start, best = objective.at(guess, [None]), best_of(ends)
    if start and (start.loss < lowest_start or not (best and _is_regular(best))):
        ends[0] = best_of([ends[0], _descend(objective, start, descend)])
    if (best := best_of(ends)) is None:
        return None
    objective.known[:] = [best]
    point = run(snap_to_bounds(objective, best)) if best.converged else best
    nlls = [(point if x is best else x).loss if x else math.inf for x in ends]
    remaining = 0.0 if point.converged else point.predicted_gain
    return objective, Minimum(point, _wrong_derivatives(model, point), remaining, nlls)


def _agree(first: Point | None, second: Point | None) -> bool:
    return bool(first and second and abs(first.loss - second.loss) < _SAME_LOSS)


def _is_regular(point: MarginalPoint) -> bool:
    """Whether `point` is a minimum at which each typical value has an effect."""
    typical = slice(point.laplace.model.omegas.start)
    return point.converged and bool((point.reduced.norms[typical] > 1).all())


def _descend(
    objective: MarginalObjective, point: MarginalPoint, descend: Descent
) -> MarginalPoint:
    """Descend, and then seek the modes afresh, since a subject may have several."""
    for _ in range(_MAX_RESTARTS):
        objective.known[:] = [point]
        point = run(descend.method(objective, point, descend.max_iterations, 0.0))
        other = objective.at(point.values, [point.laplace.logs, None])
        if (
            other is None
            or point.laplace.modes.loss < other.laplace.modes.loss + _SAME_LOSS
        ):
            break
        point = other
    return point


def _wrong_derivatives(model: Model, point: MarginalPoint) -> np.ndarray:
    """A mask of the parameters in which the predictions' derivatives are wrong."""
    laplace = point.laplace
    inner: Objective = laplace.objective
    scale = inner.noise.scale(laplace.distribution.scales)
    inner = dataclasses.replace(
        inner, noise=dataclasses.replace(inner.noise, given=scale)
    )
    wrong = np.zeros(len(point.values), bool)
    if (modes := inner(laplace.modes.values)) is not None:
        found = run(wrong_derivatives(inner, modes, run(neighbours(inner, modes))))
        found = found[inner.parameters.pattern.columns].any(axis=0)
        places = np.where(
            model.places >= 0, model.places, model.omegas.start + np.arange(len(found))
        )
        wrong[places[found]] = True
    return wrong
