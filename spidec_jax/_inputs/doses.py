"""Validation and normalisation of `doses`: boluses and infusions."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.labels import in_one_order, is_labelled
from .._model.layout import Layout, as_array, as_state, is_number_list
from .._model.status import MESSAGES, Status
from .._model.tables import is_table
from .options import as_times, is_known, rank

DOSES_FORM = (
    "doses must be one pair, (times, amounts), such as ([0, 12], [[5, 0], [5, 0]]), or "
    "for infusions (times, amounts, durations). For a list of (time, amount) rows, "
    "pass tuple(map(list, zip(*rows)))."
)
_ENTRY_NAMES = "times", "amounts", "durations"
_AMBIGUOUS_DOSES = (
    "doses could be (times, amounts, durations), or rows with one dose or member each. "
    "For the former, pass a tuple of lists or of arrays: tuple(map(list, doses)). For "
    "a list of (time, amount) rows, pass tuple(map(list, zip(*rows)))."
)


class Doses(NamedTuple):
    """Amounts added to the state at given times, at once or over a duration."""

    times: Float[Array, " doses"]
    amounts: PyTree
    durations: Array | None = None
    """One for each dose, or one for all. None if all are boluses."""

    def flattened(self, layout: Layout) -> "Doses":
        """Cast to the state's dtype, with a flat amount and a duration per dose."""
        times, durations = jnp.asarray(self.times, layout.dtype), self.durations
        if durations is not None:
            durations = jnp.full(times.shape, durations, layout.dtype)
        amounts = layout.flatten(self.amounts, "The amounts in doses", times.shape)
        return Doses(times, amounts, durations)


def as_doses(doses: Any, layout: Layout) -> Doses | None:
    if doses is None:
        return None
    times, amounts, durations = entries_of(doses)
    times = as_times(times, "The times in doses")
    durations = as_durations(durations, len(times))
    if len(times) == 0:
        return None
    return Doses(times, as_amounts(amounts, len(times), layout), durations)


def entries_of(doses: Any) -> tuple[Any, Any, Any]:
    """Split `doses` into times, amounts and durations (or None).

    Tables among them are aligned by their row labels.
    """
    if not isinstance(doses, tuple | list) or len(doses) not in (2, 3):
        raise ValueError(DOSES_FORM)
    _check_not_rows(doses)
    # Lists stay leaves: the tables in one are separate doses or members, not aligned.
    leaves, structure = jax.tree.flatten_with_path(
        tuple(doses), lambda x: isinstance(x, list)
    )
    tables = [(x, 0, f"the {_ENTRY_NAMES[path[0].idx]} in doses") for path, x in leaves]
    times, amounts, *durations = structure.unflatten(in_one_order(tables))
    return times, amounts, durations[0] if durations else None


def _check_not_rows(doses: tuple | list) -> None:
    """Raise or warn if `doses` may be two or three rows instead of the columns.

    A row is one dose, `(time, amount)`, or one member's doses.
    """
    times, is_list = doses[0], type(doses) is list
    if is_list and len(doses) == 3 and not any(map(rank, doses)):
        raise ValueError(DOSES_FORM)
    if not rank(times) or (width := _length(times)) not in (2, 3):
        return
    is_flat_sequence = rank(times) == 1 and type(times) in (list, tuple)
    if is_flat_sequence and is_number_list(times[:1]) and not is_number_list(times):
        raise ValueError(DOSES_FORM)
    same_shape = all(rank(x) == rank(times) and _length(x) == width for x in doses)
    all_tuples = all(isinstance(x, tuple) for x in doses)
    if not same_shape or not (is_list or all_tuples):
        return
    if len(doses) == 3 or rank(times) > 1:
        raise ValueError(_AMBIGUOUS_DOSES)
    if is_list and is_number_list(doses) and (width == 2 or all_tuples):
        warnings.warn(
            f"doses is read as the times {times} and the amounts {doses[1]}, not as "
            "(time, amount) rows. If that is meant, pass a tuple: (times, amounts).",
            stacklevel=2,
        )


def _length(x: Any) -> int:
    """Like `len`, but also accepts the symbolic size of an exported batch."""
    x = x.values if is_labelled(x) else x
    return x.shape[0] if hasattr(x, "shape") else len(x)


def as_amounts(amounts: Any, count: int, layout: Layout) -> PyTree:
    """`amounts` as a pytree like y, with the doses on each leaf's first axis."""

    def by_name(x: Any) -> PyTree:
        parts = layout.parts(x, "the amounts in doses", partial=True)
        return layout.structure.unflatten(parts)

    def has_names(x: Any) -> bool:
        return (
            is_labelled(x)
            or is_table(x)
            or (isinstance(x, dict) and any(layout.labels))
        )

    if has_names(amounts):
        return by_name(amounts)
    if isinstance(amounts, list):
        amounts = [by_name(x) if has_names(x) else x for x in amounts]
    if layout.structure.num_nodes == 1:
        return as_array(amounts)
    if is_list_of_states(amounts, layout) and len(amounts) == count:
        return jax.tree.map(lambda *x: as_array(x), *map(as_state, amounts))
    return as_state(amounts)


def is_list_of_states(amounts: Any, layout: Layout) -> bool:
    return (
        isinstance(amounts, list)
        and not is_number_list(amounts)
        and all(
            jax.tree.structure(x, is_leaf=is_number_list) == layout.structure
            for x in amounts
        )
    )


def as_durations(durations: Any, count: int) -> Any:
    if durations is None:
        return None
    durations = as_array(durations)
    if durations.shape not in ((), (count,)):
        raise ValueError(
            f"The durations in doses must be one number, or one for each time: shape "
            f"({count},), not {durations.shape}."
        )
    return checked_durations(durations)


def checked_durations(durations: Any) -> Any:
    if durations.dtype.kind not in "iuf":
        raise ValueError(
            f"The durations in doses must be numbers, but have dtype "
            f"{durations.dtype}. Give 0 for a bolus."
        )
    if is_known(durations):
        values = np.asarray(durations, float)
        for index in np.argwhere(~((values >= 0) & (values < np.inf))):
            name = f"durations{index.tolist() or ''}"
            raise ValueError(
                f"{MESSAGES[Status.BAD_DURATION]} Here {name} is {values[*index]:g}."
            )
    return durations.astype(float) if isinstance(durations, np.ndarray) else durations
