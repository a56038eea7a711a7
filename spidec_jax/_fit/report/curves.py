"""The fitted model at any times, with its bands."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..prediction.signs import may_be_negative
from ..search.problem import Problem
from .uncertainty import Uncertainty, standard_errors

_MAX_CHUNKS = 100
"""Up to this many solves of the compiled length cost less than compiling another."""
_MAX_LOG_WIDTH = 2.0
"""Beyond this half-width, in multiples of the value, a log scale gives absurd ends."""


def log_scale_interval(
    value: np.ndarray, half_width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`value ± half_width`, taken on a log scale.

    Beyond `_MAX_LOG_WIDTH`, the upper end follows the tangent of the exponential.
    """
    with np.errstate(all="ignore"):
        ratio = np.where(
            value > 0,
            half_width / value,
            np.where(half_width == 0, 0, np.inf + half_width),
        )
    capped = np.minimum(ratio, _MAX_LOG_WIDTH)
    value = np.maximum(value, 0)
    return value * np.exp(-ratio), np.exp(capped) * (value * (1 - capped) + half_width)


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """One experiment's predictions and standard errors, shape `(times, columns)`."""

    experiment: int
    mean: np.ndarray  # Its logarithm, for lognormal noise.
    error: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """Predictions and bands at the estimates `values`, with the noise `scales`."""

    problem: Problem
    values: np.ndarray
    scales: np.ndarray
    uncertainty: Uncertainty

    def at(self, times: Mapping[int, np.ndarray]) -> list[Curve]:
        """The curve of each experiment in `times`, at its own times."""
        objective, experiments = self.problem.objective, self.problem.experiments
        longest, length = max(map(len, times.values())), self.problem.cells.ts.shape[1]
        if objective.simulation.fixed_steps or longest > _MAX_CHUNKS * length:
            length = longest
        # Padding with t0 makes the solves of the other experiments end at once.
        ts = np.array([[each.t0] for each in experiments]).repeat(
            -(-longest // length) * length, 1
        )
        for k, own in times.items():
            if own.min() < experiments[k].t0:
                clock = experiments[k].table.clock
                raise ValueError(
                    f"Cannot predict at {clock.name(own.min())}: the model starts at "
                    + clock.name(experiments[k].t0).replace("t = ", "t0 = ")
                    + "."
                )
            ts[k, : len(own)] = own
        chosen, means, slopes = list(times), [], []
        for chunk in np.split(ts, ts.shape[1] // length, axis=1):
            linearized = objective.linearize(self.values, chunk)
            for k in (k for k in chosen if not linearized.solved[k]):
                message = objective.simulation.message(linearized, k)
                raise RuntimeError(f"Cannot predict: {message}")
            means.append(linearized.mean[chosen])
            slopes.append(linearized.slopes[chosen])
        mean, uncertainty = np.hstack(means), self.uncertainty
        blocks = np.array(chosen) * bool(uncertainty.full.pattern.own)
        with np.errstate(invalid="ignore"):
            slopes = np.where(mean[..., None] == -np.inf, 0, np.hstack(slopes))
            along = (
                slopes @ x.entries[blocks, None]
                for x in (uncertainty.full, uncertainty.blind)
            )
            error = standard_errors(1 if self.problem.noise.log else mean, *along)
        return [
            Curve(
                k,
                *(
                    x[place, : len(times[k]), : len(experiments[k].table.labels)]
                    for x in (mean, error)
                ),
            )
            for place, k in enumerate(chosen)
        ]

    def natural(self, x: np.ndarray) -> np.ndarray:
        """`x` on the scale of the data: exp(x) for lognormal noise."""
        return np.exp(x) if self.problem.noise.log else x

    def confidence(self, curve: Curve, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The pointwise confidence band of the curve."""
        half_width = self.uncertainty.quantile(level) * curve.error
        lower, upper = curve.mean - half_width, curve.mean + half_width
        if self.problem.noise.log:
            return np.exp(lower), np.exp(upper)
        low, high = log_scale_interval(curve.mean, half_width)
        positive = self._is_positive(curve)
        return np.where(positive, low, lower), np.where(positive, high, upper)

    def prediction(self, curve: Curve, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The pointwise band of new measurements."""
        noise, cells = self.problem.noise, self.problem.cells
        uncertainty = self.uncertainty
        low, high = self.confidence(curve, level)
        labels = self.problem.experiments[curve.experiment].table.labels
        scale = np.array([self._scale_of(curve.experiment, label) for label in labels])
        scale = scale * uncertainty.inflation(len(noise.measured))
        lower, upper = noise.prediction_interval(
            curve.mean, curve.error, scale, level, uncertainty.dof
        )
        if not noise.log:
            # An instrument that has given a negative reading may give another.
            negative = {cells.outputs[k] for k in cells.output[noise.measured < 0]}
            cut = self._is_positive(curve) & [label not in negative for label in labels]
            lower = np.where(cut, np.maximum(lower, 0), lower)
        if noise.counts:
            low, high = np.floor(low), np.round(high)
        # Include the confidence band, whose log scale may reach further.
        return np.minimum(self.natural(lower), low), np.maximum(
            self.natural(upper), high
        )

    def _scale_of(self, experiment: int, label: str) -> Any:
        """The noise scale for a new value: that of the most similar measurements."""
        cells, scale = self.problem.cells, self.problem.noise.scale(self.scales)
        output = np.array(cells.outputs)[cells.output] == label
        for rows in output & (cells.experiment == experiment), output, slice(None):
            if len(own := scale[rows]) and (own == own[0]).all():
                return own[0]
        if not output.any():
            return np.nan * scale[0]
        raise ValueError(
            f"The `scale` given for {label!r} differs from row to row, so that of a "
            "new measurement is not known. Leave `prediction` out."
        )

    def _is_positive(self, curve: Curve) -> np.ndarray:
        if self.problem.noise.counts:
            return np.ones(curve.mean.shape, bool)
        signed = self._signed[curve.experiment, : curve.mean.shape[1]]
        return ~signed & ~(curve.mean < 0)

    @cached_property
    def _signed(self) -> np.ndarray:
        objective, parameters = self.problem.objective, self.problem.parameters
        return may_be_negative(
            objective.simulation,
            parameters.local,
            parameters.per_experiment(self.values, len(self.problem.experiments)),
            parameters.signed[parameters.pattern.columns[0]],
            objective.schedule,
        )
