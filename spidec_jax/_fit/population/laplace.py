"""The marginal loss by Laplace's method at the modes, and its derivatives.

As in FOCE-I, a subject's curvature is its expected information, which needs only the
first derivatives of the predictions. The gradient of the loss needs their second ones.
Those are differences of the first, so nothing more is compiled.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..search.objective import Objective, Point
from .model import Distribution, Model

_STEP = 1e-5
"""The relative step for differences of formulas, which involve no solve."""
_MIN_CURVATURE = 0.05
"""A mode's true curvature counts as at least this share of the expected one."""
_MAX_PULL = 0.05
"""A mode with a steeper slope, for each standard deviation, lies on a kink."""
_MAX_UNEVENNESS = 0.5
"""Two one-sided differences that differ by more than this share span a kink."""


class Terms(NamedTuple):
    """Each subject's loss, with the gradient and the curvature in its effects."""

    loss: np.ndarray  # (subjects,)
    pull: np.ndarray  # (subjects, effects); that of the conditional loss
    information: np.ndarray  # (subjects, effects, effects)


class Marginal(NamedTuple):
    loss: float
    gradient: np.ndarray  # (free,)
    response: np.ndarray  # (subjects, effects, free); of the logarithms at the modes


@dataclasses.dataclass(frozen=True, eq=False)
class Laplace:
    """The subjects near their `modes`, at the population's `values`."""

    model: Model
    values: np.ndarray
    modes: Point

    @property
    def objective(self) -> Objective:
        return self.model.conditional.objective

    @cached_property
    def distribution(self) -> Distribution:
        return self.model.at(self.values)

    @cached_property
    def logs(self) -> np.ndarray:
        """The logarithm of each subject's values."""
        pattern = self.objective.parameters.pattern
        return np.log(self.modes.values[pattern.columns[:, : pattern.own]])

    @property
    def effects(self) -> np.ndarray:
        return self.logs - np.log(self.distribution.typical[: self.logs.shape[1]])

    @cached_property
    def slopes(self) -> np.ndarray:
        """The predictions' Jacobian in the logarithms, then in the shared values."""
        return self._in_logs(self.modes.slopes, self.logs)

    @cached_property
    def terms(self) -> Terms:
        return self._terms(self.distribution, self.logs, self.modes.mean, self.slopes)

    @np.errstate(all="ignore")  # The caller refuses what is not finite.
    def marginal(self) -> Marginal | None:
        """The loss, and its total derivative as the modes follow the parameters."""
        if (second := self._second_derivatives()) is None:
            return None
        count, own = len(self.values), self.logs.shape[1]
        along = [self._derivative(second, x) for x in np.eye(count + own)]
        loss, pull = (np.stack([x[k] for x in along], axis=-1) for k in (0, 1))
        if not np.isfinite(loss.sum() + pull.sum() + self.terms.loss.sum()):
            return None
        inverse = self._inverse_curvature(pull[..., count:])
        response, step = (
            -inverse @ pull[..., :count],
            -inverse @ self.terms.pull[..., None],
        )
        # The last Newton step to the modes needs no solve.
        gain = (loss[:, count:] - self.terms.pull / 2) * step[..., 0]
        return Marginal(
            loss=float(self.terms.loss.sum() + gain.sum()),
            gradient=(loss[:, :count] + (loss[:, None, count:] @ response)[:, 0]).sum(
                0
            ),
            response=response,
        )

    def _in_logs(self, slopes: np.ndarray, logs: np.ndarray) -> np.ndarray:
        slopes = slopes.copy()
        slopes[:, : logs.shape[1]] *= np.exp(logs)[self.objective.block]
        return slopes

    @np.errstate(all="ignore")
    def _terms(
        self,
        distribution: Distribution,
        logs: np.ndarray,
        mean: np.ndarray,
        slopes: np.ndarray,
    ) -> Terms:
        noise, total, own = self.objective.noise, self.objective.by_block, logs.shape[1]
        scale, slopes = noise.scale(distribution.scales), slopes[:, :own]
        precision = np.linalg.inv(distribution.covariance)
        effects = logs - np.log(distribution.typical[:own])
        score = np.prod(noise.residuals(mean, scale), axis=0)
        weighted = noise.information(mean, scale)[:, None] * slopes
        information = total(weighted[:, :, None] * slopes[:, None]) + precision
        prior = effects @ precision
        volume = np.linalg.slogdet(information @ distribution.covariance)[1]
        return Terms(
            loss=total(noise.nll(mean, scale))
            + ((prior * effects).sum(1) + volume) / 2,
            pull=total(score[:, None] * slopes) + prior,
            information=information,
        )

    def _second_derivatives(self) -> np.ndarray | None:
        """The derivative of `slopes` in each logarithm, on a last axis."""
        objective, own = self.objective, self.logs.shape[1]
        columns, step = (
            objective.parameters.pattern.columns,
            objective.rtol ** (1 / 3) / 2,
        )
        derivatives, weight = [], self.modes.weight[:, None]
        for direction in np.eye(own):
            sides = []
            for move in step, -step:
                values, logs = self.modes.values.copy(), self.logs + move * direction
                values[columns[:, :own]] = np.exp(logs)
                if not (found := objective.linearize(values)).solved.all():
                    return None
                slopes = self._in_logs(found.slopes[objective.cells.index], logs)
                sides.append(np.where(weight == 0, 0, slopes - self.slopes) / move)
            ahead, behind = (np.abs(x) for x in sides)
            # The slope jumps where a lag passes a measurement. Use the other side.
            kink = np.abs(ahead - behind) > _MAX_UNEVENNESS * (ahead + behind)
            smaller = np.where(ahead < behind, *sides)
            derivatives.append(np.where(kink, smaller, np.mean(sides, axis=0)))
        return np.stack(derivatives, axis=-1)

    def _derivative(self, second: np.ndarray, direction: np.ndarray) -> Terms:
        """That of `terms`, along a `direction` in the parameters and the logarithms."""
        model, own = self.model, self.logs.shape[1]
        size = np.where(model.parameters.signed, model.parameters.size, 0)
        size = np.maximum(np.abs(self.values), size * 0.1)
        step = _STEP * (np.append(size, np.ones(own)) @ direction or 1.0)
        outer, logs = np.split(step * direction, [len(self.values)])
        local = np.append(logs, outer[model.places[own:]])
        mean, slopes = self.slopes @ local, local @ second
        ahead, behind = (
            self._terms(
                model.at(self.values + sign * outer),
                self.logs + sign * logs,
                self.modes.mean + sign * mean,
                self.slopes[:, :own] + sign * slopes,
            )
            for sign in (1, -1)
        )
        return Terms._make(
            (x - y) / (2 * step) for x, y in zip(ahead, behind, strict=True)
        )

    def _inverse_curvature(self, hessian: np.ndarray) -> np.ndarray:
        """How each mode yields to a pull. An effect on a kink does not."""
        information = self.terms.information
        diagonal = np.einsum("ikk->ik", information)
        free = np.abs(self.terms.pull) < _MAX_PULL * np.sqrt(diagonal)
        keep = free[:, :, None] & free[:, None] | np.eye(free.shape[1], dtype=bool)
        root = np.linalg.inv(np.linalg.cholesky(information * keep)) * free[:, None]
        curvatures, axes = np.linalg.eigh(root @ (hessian + hessian.mT) @ root.mT / 2)
        axes = root.mT @ axes
        return axes / np.maximum(curvatures, _MIN_CURVATURE)[:, None] @ axes.mT
