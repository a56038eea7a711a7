"""Which inputs of a batch differ from member to member, and along which axis."""

from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._model.labels import in_one_order
from .._model.layout import Layout, as_array, is_number_list
from .._model.tables import is_table
from .options import rank

ONE_START = (
    "By default solve_batch takes the first axis of y0 for the members. For one start, "
    "pass in_axes=(None, 0) with many parameters, or in_axes=(None, None) if the "
    "members differ only in ts, doses or jump_ts. If each has its own start and "
    "parameters, pass in_axes=(0, 0)."
)


def in_member_order(inputs: dict[str, Any], in_axes: Any) -> dict[str, Any]:
    """Align the tables among a batch's inputs by their members' labels."""
    if not any(map(is_table, jax.tree.leaves(inputs))):
        return inputs
    doses = inputs["doses"]
    times = doses[0] if isinstance(doses, tuple | list) and doses else None
    timing = {"ts": inputs["ts"], "jump_ts": inputs["jump_ts"], "doses": times}
    axes = {name: 0 if rank(x) == 2 else None for name, x in timing.items()}
    # JAX would sort the keys of a plain dict, and the first table sets the order.
    tables, inputs = [], OrderedDict(inputs)

    def collect(path: Any, axis: int | None, tree: PyTree) -> None:
        for rest, x in jax.tree.leaves_with_path(tree):
            tables.append(
                (x, axis, path[0].key + jax.tree_util.keystr(path[1:] + rest))
            )

    try:
        axes |= dict(zip(("y0", "args"), in_axes, strict=True))
        axes = OrderedDict((name, axes[name]) for name in inputs)
        jax.tree.map_with_path(collect, axes, inputs, is_leaf=_is_none)
    except (TypeError, ValueError):  # `batch_axes` reports the error later.
        return inputs
    return jax.tree.structure(inputs).unflatten(in_one_order(tables))


def batch_axes(y0: PyTree, args: Any, in_axes: Any) -> tuple[tuple, tuple]:
    """Return `(y0, args)` with mapped lists as arrays, and each leaf's batch axis."""

    def convert(axis: int | None, tree: PyTree) -> PyTree:
        if axis is None:
            return tree
        return jax.tree.map(
            lambda x: as_array(x) if is_number_list(x) else x,
            tree,
            is_leaf=is_number_list,
        )

    def leaf_axes(axis: int | None, tree: PyTree) -> PyTree:
        def axis_of(path: Any, x: Any) -> int | None:
            number = eqx.is_array(x) or isinstance(x, float)
            if axis is not None and number and not -np.ndim(x) <= axis < np.ndim(x):
                name = jax.tree_util.keystr(path) or "a value"
                raise ValueError(f"{name} of shape {np.shape(x)} has no axis {axis}")
            return axis if number else None

        return jax.tree.map_with_path(axis_of, tree)

    try:
        prefix = tuple(in_axes)
        for axes, tree in zip(prefix, (y0, args), strict=False):
            if isinstance(axes, dict) and isinstance(tree, dict):
                if odd := axes.keys() ^ tree.keys():
                    raise ValueError(f"only one has the keys {sorted(map(str, odd))}")
        inputs = jax.tree.map(convert, prefix, (y0, args), is_leaf=_is_none)
        return inputs, jax.tree.map(leaf_axes, prefix, inputs, is_leaf=_is_none)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not fit (y0, args): {error}. Give a pair such "
            "as (0, None) for many starts, (None, 0) for many parameters, or "
            "(None, None) if the members differ only in ts, doses or jump_ts. To vary "
            "part of a dict, give a dict with 0 or None for each of its keys."
        ) from None


def member_layout(y0: PyTree, axes: PyTree) -> Layout:
    """The `Layout` of one member's state: `y0` without its batch axes."""

    def one(x: Array, axis: int | None) -> jax.ShapeDtypeStruct:
        shape = x.shape if axis is None else x.shape[:axis] + x.shape[axis:][1:]
        return jax.ShapeDtypeStruct(shape, x.dtype)

    return Layout.of(jax.tree.map(one, y0, axes, is_leaf=_is_none))


def count_members(inputs: tuple, axes: tuple, in_axes: Any) -> int:
    """The batch size, on which all mapped leaves of `(y0, args, timing)` must agree."""
    lengths = jax.tree.map(
        lambda x, axis: None if axis is None else x.shape[axis], inputs, axes
    )
    sizes = set(jax.tree.leaves(lengths))
    if len(sizes) == 1 and 0 not in sizes:
        return sizes.pop()
    if not sizes:
        raise ValueError(
            f"The batch has no members: in_axes={in_axes!r} maps no array, and ts, "
            "doses and jump_ts are shared. Give one of them a first axis of members."
        )
    mapped = sorted(set(jax.tree.leaves(lengths[:2])))
    if not (timing_lengths := jax.tree.leaves_with_path(lengths[2])):
        raise ValueError(
            f"The axes that in_axes={in_axes!r} maps must share one length, the number "
            f"of members, but have lengths {mapped}."
        )
    counts = [f"{n} in {jax.tree_util.keystr(path)[1:]}" for path, n in timing_lengths]
    counts += [f"{n} along the axes that in_axes={in_axes!r} maps" for n in mapped]
    raise ValueError(
        "The inputs must agree on the number of members, which is at least 1, but "
        f"there are {', '.join(counts)}." + f" {ONE_START}" * (in_axes == (0, None))
    )


def _is_none(x: Any) -> bool:
    return x is None
