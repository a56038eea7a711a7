"""The free parameters as one vector, with their bounds."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._model.labels import in_one_order, match
from .._model.layout import as_array
from .._model.tables import is_table, read_sheet, tidy
from .data.cells import read_numbers
from .search.arrow import Pattern

_SPREAD = 10.0  # Further starts lie within this factor of the guess.


@dataclasses.dataclass(frozen=True)
class Names:
    """Where each parameter lies along the last axis of an array."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def labels(self, titles: Mapping[str, Sequence[str | int]]) -> tuple[str, ...]:
        """Such as "k[2]". Some parameters have `titles` for their first axis."""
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
        params, start = {}, 0
        for name, shape in self.shapes:
            end = start + math.prod(shape)
            params[name] = vector[..., start:end].reshape(vector.shape[:-1] + shape)
            start = end
        return params


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The arrays have shape `(free,)`."""

    names: Names
    local: Names  # Of one experiment, in the order of a block's columns.
    pattern: Pattern
    labels: tuple[str, ...]
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    signed: np.ndarray
    size: np.ndarray  # How large each is expected to be. Never zero.

    def as_dict(self, vector: np.ndarray) -> dict[str, Any]:
        """With Python floats for its scalars."""
        return {
            name: np.array(value) if value.ndim else float(value)
            for name, value in self.names.unflatten(vector).items()
        }

    def of_each(self, values: np.ndarray, experiments: int) -> np.ndarray:
        local = values[self.pattern.columns]
        return np.broadcast_to(local, (experiments, local.shape[1]))

    def pooled(self) -> "Parameters | None":
        """With one value for all experiments, if their own ones start alike."""
        columns = self.pattern.columns
        fields = self.guess, self.lower, self.upper, self.signed, self.size
        if len(columns) == 1 or any(
            (x[columns] != x[columns[0]]).any() for x in fields
        ):
            return None
        pattern = Pattern(np.arange(columns.shape[1])[None], 0)
        typical = (x[columns[0]] for x in fields)
        return Parameters(
            self.local, self.local, pattern, self.local.labels({}), *typical
        )

    def holding(
        self, held: np.ndarray, values: np.ndarray, play: Any = 0.0
    ) -> "Parameters":
        lower = np.where(held, values - play, self.lower)
        upper = np.where(held, values + play, self.upper)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def move(
        self, values: np.ndarray, unit: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """Take `step`, measured in `unit`.

        For a positive parameter whose unit is its own value, this is a step in its
        logarithm. A larger unit makes the scale linear near zero.
        """
        change = unit * np.where(self.signed, step, np.expm1(step))
        return np.clip(values + change, self.lower, self.upper)

    def draw_starts(self, count: int, seed: int) -> np.ndarray:
        """The guess, then a Latin hypercube round it: shape `(count, free)`.

        All experiments get the same draw for a parameter of their own.
        """
        rng, columns = np.random.default_rng(seed), self.pattern.columns
        strata = np.tile(np.arange(count - 1), (columns.shape[1], 1))
        draws = (rng.permuted(strata, axis=1) + rng.random(strata.shape)).T
        fraction = np.empty((count - 1, self.guess.size))
        fraction[:, columns] = draws[:, None] / max(count - 1, 1)

        low = np.where(self.signed, self.guess - 2 * self.size, self.size / _SPREAD)
        high = np.where(self.signed, self.guess + 2 * self.size, self.size * _SPREAD)
        boxed = np.isfinite(self.upper - self.lower) & (self.lower != 0)
        low = np.where(boxed, self.lower, np.maximum(low, self.lower))
        high = np.where(boxed, self.upper, np.minimum(high, self.upper))
        starts = low + fraction * (high - low)
        positive = ~self.signed
        ratio = high[positive] / low[positive]
        starts[:, positive] = low[positive] * ratio ** fraction[:, positive]
        return np.vstack([self.guess, np.clip(starts, self.lower, self.upper)])


def read_parameters(
    params: dict[str, Any],
    fixed: tuple[str, ...],
    bounds: Mapping[str, Any] | None,
    individual: tuple[str, ...],
    titles: Sequence[str | int],
) -> Parameters:
    """`titles` are those of the experiments."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError("`bounds` must be a dict, such as `{'k': (0.1, 10.0)}`.")
    bounds = bounds or {}
    read_names(list(bounds), "bounds", params)
    free = {
        name: _read_entry(
            name, guess, bounds.get(name), titles if name in individual else None
        )
        for name, guess in params.items()
        if name not in fixed
    }
    if not any(entry.size for entry in free.values()):
        raise ValueError(
            "Nothing is left to fit: `params` needs one that is not fixed."
        )
    guess, lower, upper = np.hstack([entry.reshape(3, -1) for entry in free.values()])
    names = Names(tuple((name, entry.shape[1:]) for name, entry in free.items()))
    labels = names.labels(dict.fromkeys(individual, titles))
    size = np.where(guess == 0, np.minimum(1.0, upper - lower), np.abs(guess))
    local, pattern = _arrange(names.unflatten(np.arange(len(guess))), individual)
    return Parameters(
        names, local, pattern, labels, guess, lower, upper, lower < 0, size
    )


def _arrange(
    places: dict[str, Any], individual: tuple[str, ...]
) -> tuple[Names, Pattern]:
    own = {name: x for name, x in places.items() if name in individual}
    blocks = len(next(iter(own.values()), [0]))
    shared = {
        name: np.broadcast_to(x, (blocks, *x.shape))
        for name, x in places.items()
        if name not in own
    }
    local = own | shared
    columns = np.hstack([x.reshape(blocks, -1) for x in local.values()])
    names = Names(tuple((name, x.shape[1:]) for name, x in local.items()))
    return names, Pattern(columns, sum(x[0].size for x in own.values()))


def as_mapping(given: Any, what: str) -> dict[str, Any]:
    """A dict, from one or from a series."""
    sheet = read_sheet(given)
    if sheet is not None and sheet.is_series and sheet.index is not None:
        return dict(zip(map(tidy, sheet.index), sheet.columns[0].tolist(), strict=True))
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`{what}` must be a dict, such as `{{'k': 0.5}}`, but is a "
            f"{type(given).__name__}."
        )
    return dict(given)


def read_names(
    given: str | Iterable[str] | None, keyword: str, params: Mapping[str, Any]
) -> tuple[str, ...]:
    if isinstance(given, Mapping):
        raise TypeError(f"`{keyword}` takes names. Put the values in `params`.")
    names = (
        (given,) if isinstance(given, str) else tuple(() if given is None else given)
    )
    for name in (name for name in names if name not in params):
        raise ValueError(
            f"`{keyword}` names {name!r}, which is not in `params`: {list(params)}."
        )
    return names


def for_each_experiment(value: Any, name: str, titles: Sequence[str | int]) -> Any:
    """With the experiments along the first axis: by their names, or one for all."""
    sheet = read_sheet(value)
    if isinstance(value, Mapping) or (sheet and sheet.index is not None):
        labels = sheet.index if sheet else tuple(value)
        rows = read_numbers(value if sheet else list(value.values()), name)
        if labels != tuple(range(len(titles))):
            have, want = ([str(x) for x in each or ()] for each in (labels, titles))
            rows = rows[match(have, want, repr(name), "the experiments")]
        return rows
    value = as_array(value)
    if value.shape[:1] == (len(titles),):
        return value
    return value[None].repeat(len(titles), axis=0)


def _read_bound(
    bound: Any, name: str, guess: Any, titles: Sequence[str | int] | None
) -> Any:
    """One with labels follows the experiments, or else those of the guess."""
    if not (isinstance(bound, Mapping) or is_table(bound)):
        return bound
    if titles is not None:
        return for_each_experiment(bound, name, titles)
    tables = [(guess, 0, "its guess"), (bound, 0, f"`bounds[{name!r}]`")]
    return as_array(in_one_order(tables)[1])


def _read_entry(
    name: str, guess: Any, bounds: Any, titles: Sequence[str | int] | None
) -> np.ndarray:
    """Stack one parameter's guess, lower bound and upper bound."""
    if isinstance(bounds, tuple | list):
        bounds = [_read_bound(bound, name, guess, titles) for bound in bounds]
    guess = read_numbers(guess, f"params[{name!r}]")
    if not np.isfinite(guess).all():
        raise ValueError(f"The guess for {name!r} must be finite, but is {guess}.")
    if bounds is None:
        if (guess <= 0).any():
            raise ValueError(
                f"The guess for {name!r} is {guess}, but parameters are positive "
                "unless `bounds` says otherwise. Guess above zero, name it in `fixed`, "
                f"or pass `bounds={{{name!r}: (-math.inf, math.inf)}}` to give it a "
                "sign."
            )
        bounds = (0.0, np.inf)

    try:
        lower, upper = bounds
        lower = np.broadcast_to(-np.inf if lower is None else lower, guess.shape)
        upper = np.broadcast_to(np.inf if upper is None else upper, guess.shape)
        entry = np.array([guess, lower, upper], dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds[{name!r}]` must be a pair `(lower, upper)`, each a number or an "
            f"array of shape {guess.shape}."
        ) from None
    if not (lower < upper).all():
        raise ValueError(
            f"The lower bound of {name!r}, {lower}, must be below its upper bound, "
            f"{upper}. To hold a parameter, name it in `fixed`."
        )
    if not ((lower <= guess) & (guess <= upper)).all():
        raise ValueError(
            f"The guess for {name!r}, {guess}, must lie within its bounds, {lower} to "
            f"{upper}."
        )
    return entry
