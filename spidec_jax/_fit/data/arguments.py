"""Small helpers for reading arguments and for naming them in messages."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..._model.tables import read_sheet, strip_label

_MAX_LISTED = 6


def as_mapping(given: Any, what: str) -> dict[str, Any]:
    """A dict made from a mapping, or from a series with an index."""
    sheet = read_sheet(given)
    if sheet is not None and sheet.is_series and sheet.index is not None:
        return dict(
            zip(map(strip_label, sheet.index), sheet.columns[0].tolist(), strict=True)
        )
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`{what}` must be a dict, such as `{{'k': 0.5}}`, but is a "
            f"{type(given).__name__}."
        )
    return dict(given)


def listed(names: Iterable[Any]) -> str:
    """The first `_MAX_LISTED` names joined by commas, and a count of the others."""
    names = list(map(str, names))
    more = len(names) - _MAX_LISTED
    return ", ".join(names[:_MAX_LISTED]) + f" and {more} more" * (more > 0)
