"""Covariates that change in time: the user's functions find their current values."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._model.events import Event, as_events
from ..._model.hints import call_with_hints
from ..._model.model import PerCapita
from ..data.doses import padded

COVARIATES = "covariates in time"
"""The key of a `Covariates` among the parameters."""


class Covariates(eqx.Module):
    """Step functions of time. The solver locates their steps as switches in f."""

    edges: np.ndarray
    values: dict[str, np.ndarray]
    """For each name, the value before the first edge, and that after each."""

    def at(self, t: Any) -> dict[str, Any]:
        step = jnp.searchsorted(self.edges, t, side="right")
        return {name: jnp.asarray(x)[step] for name, x in self.values.items()}

    def padded(self, length: int, constant: dict[str, Any]) -> "Covariates":
        """With `length` edges, and with the values in `constant` for other names."""
        values = {
            name: np.full(1, x, float) for name, x in constant.items()
        } | self.values
        return Covariates(
            padded(self.edges, length, np.inf),
            {name: padded(x, length + 1, x[-1]) for name, x in values.items()},
        )


class _WithCovariates(eqx.Module):
    name: str
    fn: Callable

    def __call__(self, t: Any, y: Any, params: Any, **keywords: Any) -> Any:
        params = dict(params)
        if (covariates := params.pop(COVARIATES, None)) is not None:
            params |= covariates.at(t)
        if keywords:
            return self.fn(t, y, params, **keywords)
        return call_with_hints(self.name, self.fn, t, y, params)


def with_covariates(name: str, fn: Any) -> Any:
    """`fn(t, y, params)`, with `params[COVARIATES]` replaced by its values at t."""
    if isinstance(fn, PerCapita):
        return PerCapita(with_covariates(name, fn.g))
    return fn and _WithCovariates(name, fn)


def events_with_covariates(events: Any) -> tuple[Event, ...]:
    return tuple(
        eqx.tree_at(
            lambda x: (x.when, x.then),
            event,
            (with_covariates("when", event.when), with_covariates("then", event.then)),
            is_leaf=lambda x: x is None,
        )
        for event in as_events(events, False)
    )
