"""A PEtab problem's fit, by the search of `fit`."""

import dataclasses
from typing import Any

import numpy as np

from ..._fit.fit import find_minimum
from ..._fit.outcome import result_fields
from ..._fit.search.multistart import Descent
from .estimation import Estimation
from .result import PEtabResult


def fit_problem(
    estimation: Estimation, descend: Descent, starts: int, seed: int, progress: bool
) -> PEtabResult:
    objective, tables = estimation.objective, estimation.predictions.tables
    guesses = estimation.draw_starts(starts, seed)
    if (found := find_minimum(objective, guesses, descend, progress, None)) is None:
        raise ValueError(_explain_failure(estimation))
    fisher = dataclasses.replace(estimation.noise, is_fisher=True)
    expected = dataclasses.replace(objective, noise=fisher)(found.point.values)
    assert expected is not None
    problem: Any = estimation
    fields = result_fields(problem, found._replace(point=expected))
    terms = estimation.predictions.terms
    value, spread = found.point.mean.reshape(-1, 2)[: len(tables.series)].T
    fields["nll"] = float(terms.nll(value, spread).sum())
    fields["sse"] = float(np.sum((terms.centre - terms.scaled(value)) ** 2))
    return PEtabResult(**fields)


def _explain_failure(estimation: Estimation) -> str:
    """Why the loss, or its derivative, is not finite at the guess."""
    predictions, simulation = estimation.predictions, estimation.objective.simulation
    mean, slopes = simulation.at(estimation.parameters.guess, predictions.rows)
    if np.isnan(mean).any():
        try:
            simulation.raise_failure(estimation.parameters.guess, predictions.rows)
        except (RuntimeError, ValueError) as error:
            return (
                f"The model cannot be solved at the guess: try more `starts`. {error}"
            )
    with np.errstate(all="ignore"):
        losses = predictions.terms.nll(*mean.T)
    for row in np.flatnonzero(~np.isfinite(losses + slopes.sum(axis=(1, 2)))):
        return (
            f"At the guess, measurement {row + 1}, of "
            f"{predictions.tables.series[row].observable!r}, is predicted as "
            f"{mean[row, 0]:g} with noise {mean[row, 1]:g}. Its loss or its slope "
            "is not finite. Change the guess, or try more `starts`."
        )
    return "A prior's density is zero at the guess. Change the guess."
