"""The three stages from parameters to one experiment's predictions.

They are `SetUp`, `Integrate` and `Observe`. Each maps `(inputs, times)` to `(outputs,
extras)`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._model.args import call_with_labelled, in_state_order
from ..._model.hints import call_with_hints
from ..._model.layout import Layout, as_state
from ..._model.tables import strip_label
from ..._solution import Solution
from ..._solve import solve
from ..._steady import failures_as_nan
from ..data.doses import padded_amounts, padded_durations
from .covariates import COVARIATES
from .dosing import Dosing, Sizes
from .incidence import Incidence
from .periodic import periodic_state
from .settings import default_rtol, fit_rtol


class Times(NamedTuple):
    """The times at which one experiment is solved and observed."""

    grid: Any
    """`t0`, followed by the times to save."""
    indices: Any
    """For each row of predictions, the indices in `grid` that it is computed from."""


class Start(eqx.Module):
    """Free parameters -> the state at t0."""

    known: dict[str, Any]
    y0: Any

    def __call__(self, free: dict[str, Any]) -> PyTree:
        return as_floats(self.as_given(free))

    def as_given(self, free: dict[str, Any]) -> Any:
        return _value(self.y0, self.known | free)


class SetUp(eqx.Module):
    """Free parameters -> (free parameters, start, the doses' `Sizes`)."""

    start: Start
    amounts: Any
    """The dose amounts, padded to `length`, or a function of the parameters."""
    durations: Any
    """The infusion durations, padded to `length`, or a function of the parameters."""
    dosing: Dosing | None
    layout: Layout = eqx.field(static=True)
    count: int = eqx.field(static=True)
    """The number of doses before padding, if a function gives their sizes; else 0."""
    length: int = eqx.field(static=True)
    """The largest number of doses in any experiment."""

    def __call__(self, free: dict[str, Any], _: Any) -> tuple[Any, None]:
        params = self.start.known | free
        amounts, durations = self.amounts, self.durations
        # If `y0` finds no steady state, NaN fails the solve and the loss is infinite.
        with failures_as_nan():
            if callable(amounts):
                amounts = _value(amounts, params)
                amounts = padded_amounts(amounts, self.count, self.length, self.layout)
            if callable(durations):
                durations = _value(durations, params)
                durations = padded_durations(durations, self.count, self.length)
            sizes = Sizes(None, amounts, durations)
            sizes = self.dosing(sizes, params) if self.dosing else sizes
            return (free, self.start(free), sizes), None


class Cycle(NamedTuple):
    """The repeated doses that have brought a period's start to a steady state."""

    interval: Any
    """0 for a period that starts from `y0`."""
    offsets: Any
    """The time from the start to each dose. The earlier repeats have negative ones."""


class Integrate(eqx.Module):
    """(Free parameters, start, dose sizes) -> (free parameters, y, log y)."""

    f: Callable
    known: dict[str, Any]
    dose_ts: Any
    options: dict[str, Any]
    cycle: Cycle | None
    varies: Sizes = eqx.field(static=True)
    """Which of the sizes depend on the parameters, in any experiment."""

    def __call__(self, inputs: Any, times: Times) -> tuple[Any, Solution]:
        free, y0, sizes = inputs
        # Constant doses get no tangents, which would cost more than the parameters'.
        sizes = Sizes._make(
            x if varies else lax.stop_gradient(x)
            for x, varies in zip(sizes, self.varies, strict=True)
        )
        params = self.known | free
        if self.cycle is not None:
            y0 = self._steady_state(self.cycle, y0, times.grid[0], params, sizes)
        solution = self._solve(y0, times.grid, params, self.dose_ts, sizes)
        return (free, solution.ys, solution.log_ys), solution

    def _solve(
        self,
        y0: PyTree,
        ts: Any,
        params: dict[str, Any],
        dose_ts: Any,
        sizes: Sizes,
        **options: Any,
    ) -> Solution:
        if sizes.lags is not None:
            dose_ts = dose_ts + sizes.lags
        doses = None if dose_ts is None else (dose_ts, sizes.amounts, sizes.durations)
        options = self.options | options
        return solve(self.f, y0, ts, params, doses=doses, throw=False, **options)

    def _steady_state(
        self, cycle: Cycle, y0: PyTree, t0: Array, params: dict[str, Any], sizes: Sizes
    ) -> PyTree:
        """The state at `t0`, before its dose. The covariates keep their values then."""
        layout, (interval, offsets) = Layout.of(y0), cycle
        begins = offsets if sizes.lags is None else offsets + sizes.lags
        ends = begins if sizes.durations is None else begins + sizes.durations
        # An earlier repeat than those listed must not reach into the interval.
        listed = ~((offsets == offsets.min()) & (offsets < 0) & (ends > 0)).any()
        dose_ts = t0 + jnp.where(begins < 0, begins + interval, jnp.inf)
        params = {name: x for name, x in params.items() if name != COVARIATES}
        arrays, rest = eqx.partition(
            (t0 + jnp.stack([0, interval]), params, dose_ts, sizes._replace(lags=None)),
            lambda x: isinstance(x, jax.Array),
        )

        # Slow decay multiplies the error of an interval, so a loose `rtol` will not do.
        rtol = min(fit_rtol(self.options), default_rtol())

        def rates(y: Array, arrays: Any) -> Array:
            ts, params, _, _ = eqx.combine(arrays, rest)
            params = in_state_order(params, layout)
            value = call_with_hints("f", self.f, ts[1], layout.unflatten(y), params)
            return layout.flatten(value, "The value of f")

        def advance(y: Array, arrays: Any) -> Array:
            ts, params, dose_ts, sizes = eqx.combine(arrays, rest)
            dose_ts = dose_ts if self.dose_ts is not None else None
            solution = self._solve(
                layout.unflatten(y), ts, params, dose_ts, sizes, rtol=rtol
            )
            return layout.flatten(jax.tree.map(lambda x: x[-1], solution.ys), "y")

        flat = layout.flatten(y0, "y0")
        y = periodic_state(advance, rates, flat, arrays, rtol)
        return layout.unflatten(jnp.where(listed, y, jnp.nan))


class Columns(NamedTuple):
    """The columns of `observed`, which a row of predictions must match."""

    names: tuple[str, ...] | None
    width: int
    padded_width: int
    other_order: tuple[str, ...] | None
    """The same names in another order, if an earlier experiment with the same `observe`
    has them so."""
    components: tuple[int, ...] | None
    """The index in the flat state of each, if CMT gives it."""


class Observe(eqx.Module):
    """(Free parameters, y, log y) -> predictions, shape `(rows, columns)`."""

    known: dict[str, Any]
    observe: Callable | None
    incidence: Incidence | None
    columns: Columns = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    def __call__(self, inputs: Any, times: Times) -> tuple[Array, None]:
        free, ys, log_ys = inputs
        params = in_state_order(self.known | free, self.layout)
        # The solver's own logarithm stays accurate where y underflows.
        use_log_ys = self.log and self.observe is None and self.incidence is None
        states = jnp.asarray(times.grid), log_ys if use_log_ys else ys
        states = jax.tree.map(lambda x: jnp.asarray(x)[times.indices], states)

        def row(t: Array, y: PyTree) -> Array:
            if (components := self.columns.components) is not None:
                return self.layout.flatten(y, "y")[np.array(components)]
            if self.observe is None:
                return self._as_row(y)
            return self._as_row(call_with_hints("observe", self.observe, t, y, params))

        if (incidence := self.incidence) is None:
            rows = jax.vmap(row)(*jax.tree.map(lambda x: x[:, 0], states))
        else:
            rows = jax.vmap(lambda t, y: incidence.rise(row, t, y, params))(*states)
        rows = _log(rows) if self.log and not use_log_ys else rows
        padding = self.columns.padded_width - self.columns.width
        return jnp.pad(rows, [(0, 0), (0, padding)]), None

    def _as_row(self, output: Any) -> Float[Array, " columns"]:
        source = "The state" if self.observe is None else "The result of `observe`"
        names, width, _, other_order, _ = self.columns
        if (parts := self._named_parts(output)) is not None:
            if not names or not set(names) <= set(parts):
                raise ValueError(
                    f"{source} has the names {list(parts)}, so `observed` must be a "
                    "dict or a data frame with columns named after them, but its names "
                    f"are {list(names or ())}. Correct them, or pass an `observe` that "
                    "returns the columns in order. In `from_table`, pass `observed` as "
                    "a dict from those names to the columns."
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
                f"{width}{f', named {list(names)}' if names else ''}. Pass an "
                "`observe(t, y, params)` that returns what was measured, such as "
                "`lambda t, y, params: y[1]`. Replicates are rows, not columns."
            )
        return jnp.concatenate(leaves).astype(float)

    def _named_parts(self, output: Any) -> dict[Any, Any] | None:
        """`output` as a dict by name; None if it is to be matched by position.

        That is so if names are lacking, or if a dict or named tuple has only one entry.
        """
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
        # A dict may have the numbers in DVID or CMT as its keys.
        return {strip_label(str(k)): x for k, x in zip(keys, output, strict=True)}


def as_floats(state: Any) -> PyTree:
    """`state` with its leaves as arrays of JAX's default float type."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), as_state(state))


def _value(given: Any, params: dict[str, Any]) -> Any:
    return call_with_labelled(given, params) if callable(given) else given


def _log(x: Array) -> Array:
    """The logarithm, with a finite derivative in cells that the loss leaves out."""
    elsewhere = jnp.where(x == 0, -np.inf, np.nan)
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), elsewhere)
