"""The search for a population's parameters, from a pooled fit and from the guess."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..search.derivative_check import neighbours, wrong_derivatives
from ..search.minimum_check import Minimum, snap_to_bounds
from ..search.multistart import SAME_LOSS, Descent, best_of, run, search_all
from ..search.objective import Objective, Point
from .marginal import MarginalObjective, MarginalPoint
from .model import Model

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
    descend = dataclasses.replace(descend, gain_tolerance=SAME_LOSS / 10)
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
    for point in pooled:
        same = [k for k in range(len(ends)) if _agree(pooled[k], point)]
        if point is None or same:
            ends.append(ends[same[0]] if same else None)
            continue
        values = guess.copy()
        values[model.places[free]] = point.values[free]
        start = objective.at(values, [None])
        ends.append(start and _descend(objective, start, descend))
    # Pooling can lead to another minimum than the guess does, as with a lag.
    rough = _from_guess(objective, descend)
    if rough and rough.loss - rough.predicted_gain < _lowest(ends) - SAME_LOSS:
        ends[0] = best_of([ends[0], _descend(objective, rough, descend)])
    if (best := best_of(ends)) is None:
        return None
    objective.known[:] = [best]
    point = run(snap_to_bounds(objective, best)) if best.converged else best
    nlls = [(point if x is best else x).loss if x else math.inf for x in ends]
    remaining = 0.0 if point.converged else point.predicted_gain
    return objective, Minimum(point, _wrong_derivatives(model, point), remaining, nlls)


def _agree(first: Point | None, second: Point | None) -> bool:
    return bool(first and second and abs(first.loss - second.loss) < SAME_LOSS)


def _from_guess(objective: MarginalObjective, descend: Descent) -> MarginalPoint | None:
    """A rough fit. The spreads go first, since the pooled fit's would lead to it."""
    parameters = objective.parameters
    typical = np.arange(len(parameters.guess)) < objective.model.omegas.start
    held = parameters.with_held(typical, parameters.guess)
    values, objective.known[:] = parameters.guess, []
    for stage in dataclasses.replace(objective, parameters=held), objective:
        if (start := stage(values)) is None:
            return None
        values = run(descend.roughly(stage, start)).values
    return objective(values)


def _lowest(ends: Sequence[Point | None]) -> float:
    return min((x.loss for x in ends if x and x.converged), default=math.inf)


def _descend(
    objective: MarginalObjective, point: MarginalPoint, descend: Descent
) -> MarginalPoint:
    """Descend, and then seek the modes afresh, since a subject may have several."""
    for _ in range(_MAX_RESTARTS):
        objective.known[:] = [point]
        point = run(descend.to_minimum(objective, point))
        other = objective.at(point.values, [point.laplace.logs, None])
        if (
            other is None
            or point.laplace.modes.loss < other.laplace.modes.loss + SAME_LOSS
        ):
            break
        point = other
    return point


def _wrong_derivatives(model: Model, point: MarginalPoint) -> np.ndarray:
    """A mask of the parameters in which the predictions' derivatives are wrong."""
    laplace = point.laplace
    inner: Objective = laplace.objective
    noise = inner.noise.with_scales(laplace.distribution.scales)
    inner = dataclasses.replace(inner, noise=noise)
    wrong = np.zeros(len(point.values), bool)
    if (modes := inner(laplace.modes.values)) is not None:
        found = run(wrong_derivatives(inner, modes, run(neighbours(inner, modes))))
        found = found[inner.parameters.pattern.columns].any(axis=0)
        places = np.where(
            model.places >= 0, model.places, model.omegas.start + np.arange(len(found))
        )
        wrong[places[found]] = True
    return wrong
