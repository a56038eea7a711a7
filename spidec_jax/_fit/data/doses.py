"""Reading an experiment's doses, and padding them to a common count for batching."""

from typing import Any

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


class Routes(eqx.Module):
    """Dose amounts by component, kept until the structure of the state is known."""

    amounts: np.ndarray  # (doses, routes)
    components: tuple[Any, ...] = eqx.field(static=True)

    def as_state(self, layout: Layout) -> PyTree:
        """The amounts as a pytree like the state, with a leading axis of doses."""
        flat = np.zeros((len(self.amounts), layout.size))
        names = tuple(map(strip_label, layout.names or ()))
        # JAX sorts the keys of a dict, so positions would mislead there.
        has_order = layout.size == 1 or not isinstance(layout.unflatten(flat), dict)
        for component, amounts in zip(self.components, self.amounts.T, strict=True):
            if strip_label(component) in names:
                flat[:, names.index(strip_label(component))] += amounts
            elif has_order and component in range(layout.size):
                flat[:, component] += amounts
            else:
                known = list(names or range(layout.size))
                raise ValueError(
                    f"`dose` goes into the component {component!r}, but the state has "
                    f"{known}. Name the one that it goes into, and the column of the "
                    "amounts: `dose={component: column}`."
                )
        return layout.unflatten(flat)


def read_doses(doses: Any, t0: float, clock: Clock) -> tuple:
    """Checked `(times, amounts[, durations])`, with times in the model's t."""
    if not isinstance(doses, tuple | list) or len(doses) not in (2, 3):
        raise TypeError(DOSES_FORM)
    if callable(doses[0]):
        raise TypeError("The times of `doses` must be known. Give them as numbers.")
    times, amounts, durations = entries_of(
        type(doses)(
            x if k == 1 else _convert_series(x, clock) for k, x in enumerate(doses)
        )
    )
    times = np.atleast_1d(clock.count(times, "doses[0]"))
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError("The times of `doses` must be a list of finite numbers.")
    if (times < t0).any():
        first = clock.name(times.min())
        given = repr(first) if clock.origin else f"{times.min():g}"
        raise ValueError(
            f"A dose is given at {first}, before the model starts at {clock.name(t0)}. "
            f"Pass `t0={given}`."
        )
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
    if isinstance(amounts, Routes):
        amounts = amounts.as_state(layout)
    amounts = member_amounts(amounts, count, layout, "The amounts in doses")
    return jax.tree.map(lambda x: padded(x, length), amounts)


def padded_durations(durations: Any, count: int, length: int) -> Any:
    return padded(as_durations(durations, count) + np.zeros(count), length)


def padded(x: Any, length: int, fill: float = 0.0) -> Any:
    """`x` as floats, extended with `fill` to `length` along its first axis."""
    xp: Any = jnp if isinstance(x, jax.Array) else np
    rest = xp.full((length - len(x), *x.shape[1:]), fill)
    return xp.concatenate([x.astype(float), rest])
