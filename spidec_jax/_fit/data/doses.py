"""Reading an experiment's doses, and padding them to a common count for batching."""

import enum
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._inputs.doses import DOSES_FORM, as_durations, entries_of
from ..._inputs.timing import member_amounts
from ..._model.layout import Layout
from ..._model.tables import Sheet, read_sheet, strip_label
from .dates import Clock


class Kind(enum.IntEnum):
    """What sets the duration of a dose. Pickles store these numbers."""

    DURATION = 0
    """It is given, and is 0 for a bolus."""
    RATE = 1
    """The rate is given, so a bioavailability scales the duration."""
    MODELLED_RATE = 2
    MODELLED_DURATION = 3
    CONSTANT = 4
    """An infusion that has always run. No lag or bioavailability applies to it."""


class Component(NamedTuple):
    """A component of the state, kept until the structure of that is known."""

    key: Any
    """A name, or a number: from 1 if it has an `origin`, and otherwise from 0."""
    origin: str | None = None
    """The words for the row whose CMT names it."""

    def position(self, layout: Layout, keys: tuple) -> int:
        """Its index in the flat state. `keys` are those of a dict state, as written."""
        names, first = tuple(map(strip_label, layout.names or ())), bool(self.origin)
        numbers = range(first, first + layout.size)
        # JAX sorts the keys of a dict, so a position in `dose` would mislead.
        if self.key in numbers and (layout.size == 1 or not keys):
            return int(self.key) - first
        key = (
            keys[self.key - 1]
            if self.origin and names and self.key in numbers
            else self.key
        )
        if strip_label(key) in names:
            return names.index(strip_label(key))
        known = list(names or numbers)
        if self.origin:
            raise ValueError(
                f"{self.origin} has CMT {self.key!r}, but the state has {known}. "
                "Write one of those there, or for a measurement pass `observe`."
            )
        raise ValueError(
            f"`dose` goes into the component {self.key!r}, but the state has {known}. "
            "Name the one that it goes into, and the column of the amounts: "
            "`dose={component: column}`."
        )


class Routes(eqx.Module):
    """Dose amounts by component."""

    amounts: np.ndarray  # (doses, routes)
    components: tuple[Component, ...] = eqx.field(static=True)

    def as_state(self, layout: Layout, keys: tuple) -> PyTree:
        """The amounts as a pytree like the state, with a leading axis of doses."""
        flat = np.zeros((len(self.amounts), layout.size))
        for component, amounts in zip(self.components, self.amounts.T, strict=True):
            flat[:, component.position(layout, keys)] += amounts
        return layout.unflatten(flat)


def read_dosing(given: Mapping[str, Any], routes: Sequence[Any]) -> dict[str, Any]:
    """Check a lag and the like. A dict becomes a tuple with an entry for each route."""
    dosing = {name: x for name, x in given.items() if x is not None}
    for name, value in dosing.items():
        entries = [value]
        if routes and isinstance(value, Mapping):
            for key in (key for key in value if key not in routes):
                raise ValueError(
                    f"`{name}` has the key {key!r}, but the doses go to {[*routes]}. "
                    "Use the values of CMT, or the keys of `dose`."
                )
            entries, dosing[name] = value.values(), tuple(map(value.get, routes))
        for x in entries:
            if not (callable(x) or (isinstance(x, Real) and 0 <= float(x) < np.inf)):
                raise TypeError(
                    f"`{name}` must be a function of the parameters, such as "
                    f"`lambda p: p['{name}']`, or a number from 0 up, but is {x!r}."
                )
    return dosing


def require_after_start(times: np.ndarray, t0: float, clock: Clock) -> None:
    if (times < t0).any():
        first = clock.name(times.min())
        given = repr(first) if clock.origin else f"{times.min():g}"
        raise ValueError(
            f"A dose is given at {first}, before the model starts at {clock.name(t0)}. "
            f"Pass `t0={given}`."
        )


def read_doses(doses: Any, t0: float, clock: Clock) -> tuple:
    """Checked `(times, amounts[, durations])`, with times in the model's t."""
    if not isinstance(doses, tuple | list) or len(doses) not in (2, 3):
        raise TypeError(DOSES_FORM)
    if callable(doses[0]):
        raise TypeError(
            "The times of `doses` must be known. Give them as numbers, and a delay "
            "that is to be estimated as `lag`."
        )
    times, amounts, durations = entries_of(
        type(doses)(
            x if k == 1 else _convert_series(x, clock) for k, x in enumerate(doses)
        )
    )
    times = np.atleast_1d(clock.count(times, "doses[0]"))
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError("The times of `doses` must be a list of finite numbers.")
    require_after_start(times, t0, clock)
    if durations is None:
        return tuple(times.tolist()), amounts
    if not callable(durations):
        if not any(isinstance(x, jax.Array) for x in jax.tree.leaves(durations)):
            durations = clock.count(durations, "doses[2]")
        durations = as_durations(durations, len(times))
    return tuple(times.tolist()), amounts, durations


def _convert_series(times: Any, clock: Clock) -> Any:
    """Convert a series to the model's t, keeping its index.

    Other input is left for `entries_of`, which checks that it is not a row per dose.
    """
    if (sheet := read_sheet(times)) is None or not sheet.is_series:
        return times
    return Sheet(
        [clock.count(times, "doses")], sheet.names, sheet.index, is_series=True
    )


def padded_amounts(amounts: Any, count: int, length: int, layout: Layout) -> PyTree:
    amounts = member_amounts(amounts, count, layout, "The amounts in doses")
    return jax.tree.map(lambda x: padded(x, length), amounts)


def padded_durations(durations: Any, count: int, length: int) -> Any:
    return padded(as_durations(durations, count) + np.zeros(count), length)


def padded(x: Any, length: int, fill: float = 0.0) -> Any:
    """`x` as floats, extended with `fill` to `length` along its first axis."""
    xp: Any = jnp if isinstance(x, jax.Array) else np
    rest = xp.full((length - len(x), *x.shape[1:]), fill)
    return xp.concatenate([x.astype(float), rest])
