"""The parameters of a population: typical values, their spread, and the noise."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..parameters import Names, Parameters, read_parameters
from ..search.problem import Problem

_FIRST_OMEGA = 0.3
_MIN_OMEGA = 1e-3
"""Subjects that differ by less than this share do not differ."""
_MAX_CORRELATION = 0.999


class Distribution(NamedTuple):
    """What the parameters say of a subject and of its measurements."""

    typical: np.ndarray
    """One subject's free parameters. Those with a random effect come first."""
    covariance: np.ndarray
    """That of the random effects."""
    scales: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The arguments of a fit with random effects. Pickles store the fields by name."""

    conditional: Problem
    """The same fit with the random parameters as `individual` ones."""
    params: dict[str, Any]
    fixed: tuple[str, ...]
    bounds: Any
    correlated: tuple[str, ...]
    scales: np.ndarray
    """The guess, lower and upper bound of the noise's scales, along the first axis."""

    @staticmethod
    def of(
        pooled: Problem, random: tuple[str, ...], correlated: tuple[str, ...]
    ) -> "Model":
        """With no scales yet, since those come from a first fit."""
        count, bounds = len(pooled.experiments), pooled.bounds
        if count < 2 or pooled.individual:
            raise ValueError(
                "`random` needs a list of two or more experiments, one for each "
                "subject, and no `individual` parameters. Name those in `random` too."
            )
        given = read_parameters(pooled.params, _others(pooled, random), bounds, (), [0])
        for k in np.flatnonzero(given.signed | (given.guess <= 0)):
            raise ValueError(
                f"A random effect is a factor, so {given.labels[k]!r} and its lower "
                "bound cannot be negative, nor its guess 0. For an effect that is "
                "added, use the parameter's logarithm in f."
            )
        guesses = given.names.unflatten(np.tile(given.guess, (count, 1)))
        conditional = dataclasses.replace(
            pooled,
            params=pooled.params | guesses,
            fixed=tuple(x for x in pooled.fixed if x not in random),
            bounds={
                name: x for name, x in (bounds or {}).items() if name not in random
            },
            individual=tuple(guesses),
        )
        fields = pooled.params, pooled.fixed, bounds, correlated, np.zeros((3, 0))
        return Model(conditional, *fields)

    @property
    def held(self) -> dict[str, Any]:
        return {name: self.params[name] for name in self.fixed}

    @cached_property
    def effects(self) -> Names:
        """The parameters that have a random effect."""
        local = self.conditional.parameters.local.shapes
        return Names(local[: len(self.conditional.individual)])

    @cached_property
    def parameters(self) -> Parameters:
        """The typical values, then the omegas, the correlations and the scales."""
        added: dict[str, Any] = {
            f"omega({name})": (np.full(shape, _FIRST_OMEGA), _MIN_OMEGA, np.inf)
            for name, shape in self.effects.shapes
        }
        labels = self.effects.labels({})
        for first, second in self._pairs:
            given = ", ".join(labels[k] for k in self._joint if k < first)
            name = f"corr({labels[first]}, {labels[second]}{given and ' | '}{given})"
            added[name] = 0.0, -_MAX_CORRELATION, _MAX_CORRELATION
        added.update(zip(self._scale_names, self.scales.reshape(3, -1).T, strict=False))
        return read_parameters(
            self.params | {name: x[0] for name, x in added.items()},
            self.fixed,
            dict(self.bounds or {}) | {name: tuple(x[1:]) for name, x in added.items()},
            (),
            [0],
        )

    @cached_property
    def places(self) -> np.ndarray:
        """The index in `parameters` of each entry of `typical`; -1 for a fixed one."""
        places = self.parameters.names.unflatten(np.arange(len(self.parameters.guess)))
        local = self.conditional.parameters.local.shapes
        return np.concatenate(
            [np.ravel(places.get(x, np.full(n, -1))) for x, n in local]
        )

    @cached_property
    def omegas(self) -> slice:
        """The place of the omegas in `parameters`."""
        first = int((self.places >= 0).sum())
        return slice(first, first + self.conditional.parameters.pattern.own)

    def typical(self, values: np.ndarray) -> np.ndarray:
        inner = self.conditional.parameters
        guess = inner.guess[inner.pattern.columns[0]]
        return np.where(self.places >= 0, values[self.places], guess)

    def at(self, values: np.ndarray) -> Distribution:
        omegas, rest = values[self.omegas], values[self.omegas.stop :]
        # Any partial correlations within ±1 give a positive definite matrix.
        partial = np.eye(len(omegas))
        for (first, second), value in zip(self._pairs, rest, strict=False):
            partial[second, first] = value
        left = np.cumprod(np.sqrt(1 - np.tril(partial, -1) ** 2), axis=1)
        root = omegas[:, None] * partial * np.column_stack([omegas**0, left[:, :-1]])
        scales = rest[len(self._pairs) :].reshape(self.scales.shape[1:])
        return Distribution(self.typical(values), root @ root.T, scales)

    @cached_property
    def _joint(self) -> list[int]:
        """The effects that are correlated."""
        places = self.effects.unflatten(np.arange(len(self.effects.labels({}))))
        return sorted(k for name in self.correlated for k in places[name].ravel())

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(self._joint, 2))

    @property
    def _scale_names(self) -> list[str]:
        problem = self.conditional
        parts = "ab" if self.scales.ndim > 2 else [problem.noise.scale_name]
        outputs = problem.cells.outputs if isinstance(problem.scale, str) else [""]
        return [f"noise({x}{of and ' of '}{of})" for of in outputs for x in parts]


def _others(pooled: Problem, random: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in pooled.params if name not in random)
