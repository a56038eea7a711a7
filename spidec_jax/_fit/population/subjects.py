"""What a population fit says of its subjects: curves, residuals and simulations."""

import dataclasses
from typing import Any

import numpy as np

from ..report.curves import Curves
from ..report.uncertainty import Uncertainty
from ..search.directions import Directions
from .marginal import MarginalPoint
from .model import Model
from .modes import with_effects


@dataclasses.dataclass(frozen=True, eq=False)
class Subjects:
    """The subjects at the estimates. Pickles store the fields by name."""

    effects: np.ndarray  # (subjects, effects)
    posterior: np.ndarray  # (subjects, effects, effects); a root of their covariance
    response: np.ndarray  # (subjects, effects, free); as in `Marginal`
    typical_mean: np.ndarray  # (measured,); the predictions with no effects
    conditional_residuals: np.ndarray  # (measured,)

    @staticmethod
    def at(point: MarginalPoint) -> "Subjects":
        laplace = point.laplace
        objective, effects = laplace.objective, laplace.effects
        typical = with_effects(objective, laplace.distribution, 0 * effects)
        return Subjects(
            effects=effects,
            posterior=np.linalg.cholesky(np.linalg.inv(laplace.terms.information)),
            response=point.response,
            typical_mean=objective.linearize(typical).mean[objective.cells.index],
            conditional_residuals=_conditional_residuals(point),
        )

    def curves(
        self, model: Model, values: np.ndarray, uncertainty: Uncertainty, typical: bool
    ) -> Curves:
        """Each subject's curves: at its own values, or at the `typical` ones."""
        problem, distribution = model.conditional, model.at(values)
        pattern, own = problem.parameters.pattern, self.effects.shape[1]
        inner = with_effects(
            problem.objective, distribution, self.effects * (not typical)
        )
        sizes = inner[pattern.columns[:, :own], None]
        follows = np.tile(
            model.places[:, None] == np.arange(len(values)), (len(sizes), 1, 1)
        )
        follows = follows.astype(float)
        alone = np.zeros((*pattern.columns.shape, own))
        if not typical:
            follows[:, :own], alone[:, :own] = (
                sizes * self.response,
                sizes * self.posterior,
            )

        def directions(outer: Directions, alone: np.ndarray) -> Directions:
            return Directions(np.dstack([alone, follows @ outer.entries]), pattern)

        full, blind = (
            directions(uncertainty.full, alone),
            directions(uncertainty.blind, 0 * alone),
        )
        return Curves(
            problem,
            inner,
            distribution.scales,
            Uncertainty(full, full, blind, (), np.inf),
        )


def simulate(
    model: Model, values: np.ndarray, count: int, seed: int
) -> tuple[Any, int]:
    """`count` new studies of the same design, and how many subjects failed in them.

    The measurements have shape `(count, measured)`, and are NaN for such a subject.
    """
    objective, distribution = model.conditional.objective, model.at(values)
    noise, rng = objective.noise, np.random.default_rng(seed)
    root, scale = (
        np.linalg.cholesky(distribution.covariance),
        noise.scale(distribution.scales),
    )
    studies, failed = np.full((count, len(noise.measured)), np.nan), 0
    for study in studies:
        effects = rng.standard_normal((len(objective.cells.ts), len(root))) @ root.T
        found = objective.linearize(with_effects(objective, distribution, effects))
        solved = found.solved[objective.cells.experiment]
        study[solved] = noise.sample(
            found.mean[objective.cells.index][solved], scale[solved], rng
        )
        failed += int((~found.solved).sum())
    return np.exp(studies) if noise.log else studies, failed


def _conditional_residuals(point: MarginalPoint) -> np.ndarray:
    """CWRES: the residuals of the model that is linearized at the modes, with each
    subject's covariance divided out."""
    laplace = point.laplace
    noise, distribution, mean = (
        laplace.objective.noise,
        laplace.distribution,
        laplace.modes.mean,
    )
    variance = noise.variance(mean, noise.scale(distribution.scales))
    residuals = np.full(len(mean), np.nan)
    for subject, effects in enumerate(laplace.effects):
        rows = np.flatnonzero(
            (laplace.objective.block == subject) & ~noise.censored & (variance > 0)
        )
        slopes = laplace.slopes[rows, : len(effects)]
        covariance = slopes @ distribution.covariance @ slopes.T + np.diag(
            variance[rows]
        )
        # In units of each deviation, so that outputs of any size mix alike.
        sizes = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        errors = (noise.measured[rows] - mean[rows] + slopes @ effects) / sizes
        residuals[rows] = axes / np.sqrt(np.maximum(variances, 1e-15)) @ axes.T @ errors
    return residuals
