"""One experiment's way from parameters to predictions: set up, solve, observe."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._model.args import as_read_by, in_state_order
from ..._model.hints import call_with_hints
from ..._model.layout import Layout, as_state
from ..._model.tables import tidy
from ..._solution import Solution
from ..._solve import solve
from ..._steady import failures_as_nan
from ..data.doses import padded_amounts, padded_durations
from .incidence import Counter


class Times(NamedTuple):
    grid: Any
    """The start, and the times to save."""
    picks: Any
    """For each row of predictions, the places in `grid` that it is made from."""


class Start(eqx.Module):
    """Free parameters -> the state at t0."""

    known: dict[str, Any]
    y0: Any

    def __call__(self, free: dict[str, Any]) -> PyTree:
        return as_floats(_value(self.y0, self.known | free))


class SetUp(eqx.Module):
    """Free parameters -> (free parameters, start, the doses' amounts and durations)."""

    start: Start
    amounts: Any
    durations: Any
    """Each is padded to `length` already, unless it is a function."""
    layout: Layout = eqx.field(static=True)
    count: int = eqx.field(static=True)
    length: int = eqx.field(static=True)

    def __call__(self, free: dict[str, Any], _: Any) -> tuple[Any, None]:
        params, amounts, durations = (
            self.start.known | free,
            self.amounts,
            self.durations,
        )
        # A start with no steady state then fails the solve, which is an infinite loss.
        with failures_as_nan():
            if callable(amounts):
                amounts = _value(amounts, params)
                amounts = padded_amounts(amounts, self.count, self.length, self.layout)
            if callable(durations):
                durations = _value(durations, params)
                durations = padded_durations(durations, self.count, self.length)
            return (free, self.start(free), (amounts, durations)), None


class Integrate(eqx.Module):
    """(Free parameters, start, dose sizes) -> (free parameters, y, log y)."""

    f: Callable
    known: dict[str, Any]
    dose_ts: Any
    options: dict[str, Any]
    sizes_vary: bool

    def __call__(self, inputs: Any, times: Times) -> tuple[Any, Solution]:
        free, y0, sizes = inputs
        # A derivative in each dose would cost more than those in the parameters.
        sizes = sizes if self.sizes_vary else lax.stop_gradient(sizes)
        doses = None if self.dose_ts is None else (self.dose_ts, *sizes)
        solution = solve(
            self.f,
            y0,
            times.grid,
            self.known | free,
            doses=doses,
            throw=False,
            **self.options,
        )
        return (free, solution.ys, solution.log_ys), solution


class Columns(NamedTuple):
    """What a row of predictions must match."""

    names: tuple[str, ...] | None
    width: int
    padded_width: int
    other_order: tuple[str, ...] | None
    """The same names, as an earlier experiment with this `observe` has them."""


class Observe(eqx.Module):
    """(Free parameters, y, log y) -> predictions, shape `(rows, columns)`."""

    known: dict[str, Any]
    observe: Callable | None
    counter: Counter | None
    columns: Columns = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    def __call__(self, inputs: Any, times: Times) -> tuple[Array, None]:
        free, ys, log_ys = inputs
        params = in_state_order(self.known | free, self.layout)
        # The solver's own logarithm stays accurate where y underflows.
        own_log = self.log and self.observe is None and self.counter is None
        states = jnp.asarray(times.grid), log_ys if own_log else ys
        states = jax.tree.map(lambda x: jnp.asarray(x)[times.picks], states)

        def row(t: Array, y: PyTree) -> Array:
            if self.observe is None:
                return self._as_row(y)
            return self._as_row(call_with_hints("observe", self.observe, t, y, params))

        if (counter := self.counter) is None:
            rows = jax.vmap(row)(*jax.tree.map(lambda x: x[:, 0], states))
        else:
            rows = jax.vmap(lambda t, y: counter.rise(row, t, y, params))(*states)
        rows = _log(rows) if self.log and not own_log else rows
        spare = self.columns.padded_width - self.columns.width
        return jnp.pad(rows, [(0, 0), (0, spare)]), None

    def _as_row(self, output: Any) -> Float[Array, " columns"]:
        source = "The state" if self.observe is None else "The result of `observe`"
        names, width, _, other_order = self.columns
        if (parts := self._named_parts(output)) is not None:
            if not names or not set(names) <= set(parts):
                raise ValueError(
                    f"{source} has the names {list(parts)}, so `observed` must be a "
                    "dict or a data frame with columns named after them, but its names "
                    f"are {list(names or ())}. Correct them, or pass an `observe` that "
                    "returns the columns in order."
                )
            output = [parts[name] for name in names]
        elif other_order:
            raise ValueError(
                f"One experiment has the columns {list(other_order)}, and another "
                f"{list(names or ())}. Give them one order, or pass an `observe` that "
                "returns a dict with these names."
            )
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(output)]
        if (size := sum(leaf.size for leaf in leaves)) != width:
            raise ValueError(
                f"{source} has {size} values, but each row of `observed` has "
                f"{width}. Pass an `observe(t, y, params)` that returns what was "
                "measured, such as `lambda t, y, params: y[1]`. Replicates are rows, "
                "not columns."
            )
        return jnp.concatenate(leaves).astype(float)

    def _named_parts(self, output: Any) -> dict[Any, Any] | None:
        """None where position is all there is to match by, or one pairs with one."""
        names, keys = self.columns.names, getattr(output, "_fields", None)
        if isinstance(output, Mapping):
            # JAX sorts the keys of a dict, so their order would pair up wrongly.
            keys, output = tuple(output), output.values()
        elif not names:
            return None
        elif keys is None:
            keys = self.layout.names if self.observe is None else None
        elif len(keys) < len(names) and not set(keys) & set(names):
            return None  # The fields are vectors, whose entries have no names.
        if keys is None or len(keys) == 1:
            return None
        return dict(zip(map(tidy, keys), output, strict=True))


def as_floats(state: Any) -> PyTree:
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), as_state(state))


def _value(given: Any, params: dict[str, Any]) -> Any:
    return as_read_by(given, params) if callable(given) else given


def _log(x: Array) -> Array:
    """The logarithm, with a finite derivative in cells that the loss leaves out."""
    elsewhere = jnp.where(x == 0, -np.inf, np.nan)
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), elsewhere)
