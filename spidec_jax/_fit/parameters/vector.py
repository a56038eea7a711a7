"""The free parameters as one vector, with their bounds and starting points."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .pattern import Pattern

_START_SPREAD = 10.0
"""Further starts lie within this factor of the guess."""


@dataclasses.dataclass(frozen=True)
class Names:
    """The name and shape of each parameter, in their order in a flat vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def labels(self, titles: Mapping[str, Sequence[str | int]]) -> tuple[str, ...]:
        """A label for each entry, such as "k[2]".

        `titles` names the first axis of the individual parameters.
        """
        return tuple(
            name
            + str(
                [titles[name][index[0]], *index[1:]]
                if name in titles
                else list(index) or ""
            )
            for name, shape in self.shapes
            for index in np.ndindex(shape)
        )

    def unflatten(self, vector: np.ndarray) -> dict[str, Any]:
        """Split the last axis of `vector` into a dict of parameters."""
        params, start = {}, 0
        for name, shape in self.shapes:
            end = start + math.prod(shape)
            params[name] = vector[..., start:end].reshape(vector.shape[:-1] + shape)
            start = end
        return params


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The free parameters' layout, guesses and bounds. Arrays have shape `(free,)`."""

    names: Names
    local: Names
    """The parameters of one experiment, in the order of a block's columns."""
    pattern: Pattern
    labels: tuple[str, ...]
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    signed: np.ndarray
    """Whether the lower bound is negative. The others are fitted on a log scale."""
    size: np.ndarray
    """The typical magnitude, which is never zero."""

    def as_dict(self, vector: np.ndarray) -> dict[str, Any]:
        """`vector` as a dict by name, with Python floats for the scalars."""
        return {
            name: np.array(value) if value.ndim else float(value)
            for name, value in self.names.unflatten(vector).items()
        }

    def per_experiment(self, values: np.ndarray, experiments: int) -> np.ndarray:
        """Each experiment's parameters, shape `(experiments, local)`."""
        local = values[self.pattern.columns]
        return np.broadcast_to(local, (experiments, local.shape[1]))

    def pooled(self) -> "Parameters | None":
        """The parameters of the fit in which the individual ones are shared.

        None if there is only one block, or if the experiments' guesses or bounds
        differ.
        """
        columns = self.pattern.columns
        fields = self.guess, self.lower, self.upper, self.signed, self.size
        if len(columns) == 1 or any(
            (x[columns] != x[columns[0]]).any() for x in fields
        ):
            return None
        pattern = Pattern(np.arange(columns.shape[1])[None], 0)
        guess, lower, upper, signed, size = (x[columns[0]] for x in fields)
        names, labels = self.local, self.local.labels({})
        return Parameters(
            names, self.local, pattern, labels, guess, lower, upper, signed, size
        )

    def with_held(
        self, held: np.ndarray, values: np.ndarray, slack: Any = 0.0
    ) -> "Parameters":
        """The same parameters, with the `held` ones bounded to `values ± slack`."""
        lower = np.where(held, values - slack, self.lower)
        upper = np.where(held, values + slack, self.upper)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def move(
        self, values: np.ndarray, unit: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """`values` after a `step` that is measured in `unit`, clipped to the bounds.

        For a positive parameter whose unit is its own value, this is a step in its
        logarithm. A larger unit makes the scale linear near zero.
        """
        change = unit * np.where(self.signed, step, np.expm1(step))
        return np.clip(values + change, self.lower, self.upper)

    def draw_starts(self, count: int, seed: int) -> np.ndarray:
        """The guess, then a Latin hypercube sample around it: shape `(count, free)`.

        All experiments get the same draw for an individual parameter.
        """
        columns, fraction = self.pattern.columns, np.empty((count - 1, self.guess.size))
        fraction[:, columns] = latin_hypercube(count - 1, columns.shape[1], seed)[
            :, None
        ]

        low = np.where(
            self.signed, self.guess - 2 * self.size, self.size / _START_SPREAD
        )
        high = np.where(
            self.signed, self.guess + 2 * self.size, self.size * _START_SPREAD
        )
        bounded = np.isfinite(self.upper - self.lower) & (self.lower != 0)
        low = np.where(bounded, self.lower, np.maximum(low, self.lower))
        high = np.where(bounded, self.upper, np.minimum(high, self.upper))
        starts = low + fraction * (high - low)
        positive = ~self.signed
        ratio = high[positive] / low[positive]
        starts[:, positive] = low[positive] * ratio ** fraction[:, positive]
        return np.vstack([self.guess, np.clip(starts, self.lower, self.upper)])


def latin_hypercube(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Points in the unit cube, one in each of `count` slices of every axis."""
    rng, strata = (
        np.random.default_rng(seed),
        np.tile(np.arange(count), (dimensions, 1)),
    )
    return (rng.permuted(strata, axis=1) + rng.random(strata.shape)).T / max(count, 1)
