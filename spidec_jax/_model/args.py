"""Tables in `args`, which a model may read by position or by name."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from .._xla.settings import full_precision
from .labels import Labelled, as_named, is_labelled
from .layout import Layout
from .tables import is_missing, is_table

T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Record(Mapping):
    """A series or data frame whose entries a model reads by name: `p["k"]` or `p.k`."""

    def __init__(self, entries: dict[Any, Any]) -> None:
        self._entries = entries

    def __getitem__(self, name: Any) -> Any:
        return self._entries[name]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_entries", ()):
            raise AttributeError(f"There is no parameter named {name!r}.")
        return self._entries[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return tuple(self._entries.values()), tuple(self._entries)

    @classmethod
    def tree_unflatten(cls, names: tuple, values: tuple) -> "Record":
        return cls(dict(zip(names, values, strict=True)))


def as_args(args: PyTree, what: str = "args") -> PyTree:
    """Convert the tables in `args` to labelled arrays, and reject missing values."""
    if not any(is_table(x) or is_missing(x) for x in jax.tree_util.tree_leaves(args)):
        return args

    def read(path: Any, x: Any) -> Any:
        name = what + jax.tree_util.keystr(path)
        if is_missing(x):
            raise ValueError(f"{name} is missing. Give a number there.")
        return as_named(x, name)

    return jax.tree.map_with_path(read, args)


def in_state_order(args: PyTree, layout: Layout) -> PyTree:
    """Reorder each axis in `args` that has the state's labels to the state's order."""
    if not _has_labels(args):
        return args
    known = [layout.names, *(names for axes in layout.labels for names in axes)]
    orders = {frozenset(names): names for names in known if names}

    def arranged(x: Any) -> Any:
        if not is_labelled(x):
            return x
        axes = tuple(orders.get(frozenset(names or ()), names) for names in x.axes)
        return Labelled(x.arranged(axes, "args"), axes)

    return jax.tree.map(arranged, args, is_leaf=is_labelled)


@full_precision()
def call_with_labelled(call: Callable[[PyTree], T], args: PyTree) -> T:
    """`call(args)` with labelled values as arrays; if that raises, as `Record`s.

    Every function of the user's is called through this one.
    """
    if not _has_labels(args):
        return call(args)
    try:
        return call(jax.tree.map(_array, args, is_leaf=is_labelled))
    except Exception:
        return call(jax.tree.map(_record, args, is_leaf=is_labelled))


def _has_labels(args: PyTree) -> bool:
    return any(map(is_labelled, jax.tree.leaves(args, is_labelled)))


def _array(x: Any) -> Any:
    return x.values if is_labelled(x) else x


def _record(x: Any) -> Any:
    if not is_labelled(x) or not x.axes[-1]:
        return _array(x)
    return Record({name: x.values[..., k] for k, name in enumerate(x.axes[-1])})
