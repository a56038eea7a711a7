"""Each subject's most likely values, given the population's distribution.

This is the fit of `individual` parameters, with the distribution as further rows of
each subject's block.
"""

import dataclasses

import numpy as np

from ..search.levenberg_marquardt import levenberg_marquardt
from ..search.multistart import Descent, combine, run
from ..search.objective import Objective, Point
from .model import Distribution

_MAX_ITERATIONS = 60
_GAIN_TOLERANCE = 1e-7
"""For each subject. `laplace` corrects for what is left, to first order."""


def conditional_objective(
    objective: Objective, distribution: Distribution
) -> Objective:
    """`objective` plus the effects' negative log-density, with all else held."""
    parameters, noise = objective.parameters, objective.noise
    pattern, own = parameters.pattern, parameters.pattern.own
    whitening = np.linalg.inv(np.linalg.cholesky(distribution.covariance))

    def penalty(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        individual = values[pattern.columns[:, :own]]
        jacobian = np.zeros((len(individual), own, pattern.columns.shape[1]))
        jacobian[..., :own] = whitening / individual[:, None]
        return np.log(individual / distribution.typical[:own]) @ whitening.T, jacobian

    return dataclasses.replace(
        objective,
        noise=noise.with_scales(distribution.scales),
        parameters=parameters.with_held(
            ~pattern.is_individual, pattern.spread(distribution.typical)
        ),
        penalty=penalty,
    )


def find_modes(
    objective: Objective, distribution: Distribution, starts: list[np.ndarray]
) -> Point | None:
    """Each subject's best mode from `starts`, each of which has all their effects."""
    objective = conditional_objective(objective, distribution)
    tolerance = _GAIN_TOLERANCE * len(starts[0])
    descent = Descent(levenberg_marquardt, _MAX_ITERATIONS, tolerance)
    points = (objective(with_effects(objective, distribution, x)) for x in starts)
    modes = [x and run(descent.to_minimum(objective, x)) for x in points]
    return run(combine(objective, modes, descent))


def with_effects(
    objective: Objective, distribution: Distribution, effects: np.ndarray
) -> np.ndarray:
    """The vector of all free parameters in which the subjects have these `effects`."""
    local = np.tile(distribution.typical, (len(effects), 1))
    local[:, : effects.shape[1]] *= np.exp(effects)
    return objective.parameters.pattern.spread(local)
