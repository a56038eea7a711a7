"""Doses whose lag, bioavailability, duration or rate the model gives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._model.args import call_with_labelled
from ..data.doses import Kind, padded
from .periods import Period

NEUTRAL = {"lag": 0.0, "bioavailability": 1.0, "duration": 0.0, "rate": 1.0}
"""The value for a dose to which no function applies."""


class Sizes(NamedTuple):
    """What the parameters may change of a period's doses. Any of them may be None."""

    lags: Any
    amounts: PyTree
    durations: Any


class Dosing(eqx.Module):
    """The functions of an experiment's `dosing`, for doses padded to one number."""

    functions: dict[str, Any]
    """By name: one function or number for all routes, or a tuple with one for each."""
    kinds: np.ndarray
    routes: np.ndarray
    covariates: dict[str, np.ndarray]
    """At each dose's row."""

    @staticmethod
    def of(functions: dict[str, Any], period: Period, length: int) -> "Dosing":
        return Dosing(
            functions=functions,
            kinds=padded(period.kinds, length, Kind.CONSTANT),
            routes=padded(period.routes, length).astype(int),
            covariates={
                name: padded(x, length, period.initial[name])
                for name, x in period.at_doses.items()
            },
        )

    def __call__(self, sizes: Sizes, params: dict[str, Any]) -> Sizes:
        lags, amounts, durations = sizes
        kinds, given = self.kinds, self.kinds != Kind.CONSTANT
        if "lag" in self.functions:
            lags = jnp.where(given, self._values("lag", params), 0)
            # The solver would pass over a dose that came before the start.
            lags = jnp.where(lags >= 0, lags, jnp.nan)
        share = jnp.where(given, self._values("bioavailability", params), 1)
        amounts = jax.tree.map(lambda x: jax.vmap(jnp.multiply)(share, x), amounts)
        if durations is not None:
            total = sum(
                x.reshape(len(x), -1).sum(axis=1) for x in jax.tree.leaves(amounts)
            )
            by_rate = kinds == Kind.MODELLED_RATE
            durations = jnp.select(
                [kinds == Kind.RATE, by_rate, kinds == Kind.MODELLED_DURATION],
                [
                    share * durations,
                    total / jnp.where(by_rate, self._values("rate", params), 1),
                    self._values("duration", params),
                ],
                durations,
            )
        return Sizes(lags, amounts, durations)

    def _values(self, name: str, params: dict[str, Any]) -> Array:
        """The value of `name` for each dose."""
        default = NEUTRAL[name]

        def value(fn: Any, covariates: dict[str, Array]) -> Array:
            found = call_with_labelled(fn, params | covariates) if callable(fn) else fn
            if (found := jnp.asarray(found, float)).size != 1:
                raise ValueError(f"`{name}` must give one number, not {found.shape}.")
            return found.reshape(())

        def for_dose(route: Any, covariates: dict[str, Any]) -> Array:
            if not isinstance(given := self.functions.get(name, default), tuple):
                return value(given, covariates)
            each = [value(default if x is None else x, covariates) for x in given]
            return jnp.stack(each)[route]

        return jax.vmap(for_dose)(self.routes, self.covariates)
