"""Checking the arguments `params`, `fixed`, `bounds` and `individual`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._model.labels import in_one_order, match
from ..._model.layout import as_array
from ..._model.tables import is_table, read_sheet
from ..data.cells import read_numbers
from .pattern import Pattern
from .vector import Names, Parameters


def read_parameters(
    params: dict[str, Any],
    fixed: tuple[str, ...],
    bounds: Mapping[str, Any] | None,
    individual: tuple[str, ...],
    titles: Sequence[str | int],
) -> Parameters:
    """Check the guesses and bounds, and flatten them. `titles` name the experiments."""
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
    """The layout of one experiment's parameters, and the Jacobian's block pattern.

    `places` holds each parameter's indices in the vector of all free parameters.
    """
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


def read_names(
    given: str | Iterable[str] | None, keyword: str, params: Mapping[str, Any]
) -> tuple[str, ...]:
    """The argument `keyword` as a tuple of names, each of which must be in `params`."""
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
    """`value` with the experiments along its first axis.

    A dict or a labelled table is matched to `titles`. An array of another length is
    repeated for every experiment.
    """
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
    """A bound with labels is put in the order of the experiments, or of the guess."""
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
