"""The user's state, an array or a pytree of them, as one flat vector."""

import contextlib
import itertools
import math
import numbers
import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .labels import Axes, Labelled, as_named, as_numbers, is_labelled, names_in
from .tables import is_table


def is_number_list(x: Any) -> bool:
    """Is `x` a plain list or tuple of scalars, or rows of them?"""
    if type(x) not in (list, tuple) or not x:
        return False
    if all(map(is_number_list, x)):
        return len({len(row) for row in x}) == 1
    return all(
        isinstance(item, numbers.Number) or (eqx.is_array(item) and item.ndim == 0)
        for item in x
    )


def as_array(x: Any) -> Any:
    """Lists and tables as arrays, on the host unless they hold tracers."""
    if isinstance(x, jax.Array):
        return x
    if is_labelled(x):
        return x.values
    if np.ma.is_masked(x):
        raise ValueError(
            f"An input is masked in row {np.argwhere(np.atleast_1d(x.mask))[0, 0]}. "
            "Give a number there, as with .filled(0)."
        )
    traced = any(isinstance(item, jax.Array) for item in jax.tree.leaves(x))
    try:
        return jnp.asarray(x) if traced else np.asarray(x)
    except ValueError as error:
        raise ValueError(
            f"{reprlib.repr(x)} is not an array. Give its entries one shape."
        ) from error


def as_state(y: PyTree) -> PyTree:
    """`y` with lists of numbers as vectors, and every leaf an array.

    A table keeps its string labels, which `Layout` reads.
    """
    state = jax.tree.map(_as_leaf, y, is_leaf=is_number_list)
    leaves = jax.tree.leaves(state)
    for index, leaf in enumerate(leaves):
        if leaf.dtype.kind not in "biuf" and leaf.dtype != jnp.bfloat16:
            path = jax.tree_util.keystr(jax.tree.leaves_with_path(state)[index][0])
            as_numbers(leaf, f"The state{path and ' y'}{path}")
            cure = "Write a complex value as two signed components."
            if leaf.dtype.kind != "c":
                cure = "Pass floats. In a fit, y0 may be a function of the constants."
            raise ValueError(
                f"The state must hold real numbers, but has dtype {leaf.dtype}. {cure}"
            )
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("The state is empty. Pass at least one component.")
    return state


def _as_leaf(x: Any) -> Any:
    return as_named(x, "The state") if is_table(x) else as_array(x)


def _keys(tree: PyTree) -> tuple:
    return tuple(tree if isinstance(tree, dict) else getattr(tree, "_fields", ()))


def _align(like: PyTree, tree: PyTree, name: str, partial: bool) -> PyTree:
    """Give `tree` the containers of `like`, where that is possible.

    A vector, list or tuple is split by position to match a list or tuple, and a table
    by label to match a dict or named tuple.
    """
    if is_table(tree):
        tree = as_named(tree, name)
    keys = _keys(like)
    if keys and is_labelled(tree) and tree.axes[-1]:
        columns = tree.arranged((keys,), name, partial)
        parts = {key: columns[..., k] for k, key in enumerate(keys)}
        return parts if isinstance(like, dict) else type(like)(**parts)
    if type(like) is dict and type(tree) is dict and like.keys() == tree.keys():
        return {key: _align(like[key], tree[key], name, partial) for key in like}
    if type(like) in (list, tuple) and is_labelled(tree):
        tree = tree.values
    sequence = type(tree) in (list, tuple) or getattr(tree, "ndim", 0) > 0
    if type(like) in (list, tuple) and sequence and len(tree) == len(like):
        pairs = zip(like, tree, strict=True)
        return type(like)(_align(a, b, name, partial) for a, b in pairs)
    return tree


def _arranged(part: Any, axes: Axes, name: str, partial: bool) -> Any:
    """Reorder the value given for one leaf of y to that leaf's labels, `axes`."""
    if axes and (keys := _keys(part)):
        entries = part.values() if isinstance(part, dict) else part
        stacked = jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, entries)), -1)
        part = Labelled(stacked, (keys,))
    part = as_named(part, name)
    return part.arranged(axes, name, partial) if is_labelled(part) else part


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtype of the state, for flattening and restoring it."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    labels: tuple[Axes, ...]
    """For each leaf that came as a table, the names along its axes."""

    @staticmethod
    def of(y: PyTree) -> "Layout":
        leaves, structure = jax.tree_util.tree_flatten(y, is_labelled)
        labels = tuple(x.axes if is_labelled(x) else () for x in leaves)
        if any(labels):
            leaves = jax.tree.leaves(leaves)
        dtypes = [x.dtype for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)]
        single = dtypes and all(dtype.itemsize <= 4 for dtype in dtypes)
        dtype = np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(float)
        return Layout(
            structure=structure,
            shapes=tuple(x.shape for x in leaves),
            dtype=dtype,
            labels=labels,
        )

    @property
    def names(self) -> tuple | None:
        """The components' names in flat order, or None unless each has one."""
        if self.structure.num_nodes == 1:
            return self.labels[0][0] if len(self.labels[0]) == 1 else None
        like = self.structure.unflatten(range(len(self.shapes)))
        return names_in(_keys(like)) if len(_keys(like)) == self.size else None

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def parts(
        self,
        tree: PyTree,
        name: str,
        convert: Callable = as_array,
        partial: bool = False,
    ) -> list[Any]:
        """Split `tree` into one array for each leaf of y, without checking shapes.

        If `partial`, the components that a table does not name are zero.
        """
        if tree is None:
            raise ValueError(f"{name} is None. Give, or return, a value shaped like y.")
        like = self.structure.unflatten(range(len(self.shapes)))
        aligned = _align(like, tree, name, partial)
        with self._structure_errors(tree, name):
            parts = self.structure.flatten_up_to(aligned)
        pairs = zip(parts, self.labels, strict=True)
        parts = [_arranged(part, axes, name, partial) for part, axes in pairs]
        with self._structure_errors(tree, name):
            return list(map(convert, parts))

    @contextlib.contextmanager
    def _structure_errors(self, tree: PyTree, name: str) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the structure of y, {self.structure}, not "
                f"{jax.tree.structure(tree)}. Give one entry for each entry of y."
            ) from error

    def _leaves(self, tree: PyTree, name: str) -> list[Any]:
        return self.parts(tree, name, jnp.asarray)

    def checked(self, tree: PyTree, name: str, leading: tuple[int, ...] = ()) -> PyTree:
        """Convert `tree` to arrays shaped like y after the `leading` axes, or raise."""
        parts, each_time = [], " at each time" * len(leading)
        for leaf, shape in zip(self._leaves(tree, name), self.shapes, strict=True):
            size = math.prod(shape)
            is_scalar = size == 1 and leaf.size == math.prod(leading)
            if leaf.shape != leading + shape and not is_scalar:
                raise ValueError(
                    f"{name} must have shape {leading + shape}, not {leaf.shape}. Give "
                    f"one value for each component of y{each_time}."
                )
            if jnp.iscomplexobj(leaf):
                raise ValueError(f"{name} is complex. Give real numbers.")
            parts.append(leaf.reshape(leading + shape).astype(self.dtype))
        return self.structure.unflatten(parts)

    def flatten(self, tree: PyTree, name: str, leading: tuple[int, ...] = ()) -> Array:
        """Join a tree shaped like y, after `leading` axes, into `(*leading, size)`."""
        leaves = jax.tree.leaves(self.checked(tree, name, leading))
        parts = [leaf.reshape(*leading, -1) for leaf in leaves]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts, axis=-1)

    def broadcast(self, tree: PyTree, name: str) -> Array:
        """Like `flatten`, but a scalar is broadcast over a leaf or the whole state."""
        if jax.tree.structure(tree).num_nodes == 1 and jnp.ndim(tree) == 0:
            return jnp.full(self.size, tree, self.dtype)
        try:
            leaves = list(map(jnp.broadcast_to, self._leaves(tree, name), self.shapes))
        except ValueError:
            return self.flatten(tree, name)  # Raises, and says what does not match.
        return self.flatten(self.structure.unflatten(leaves), name)

    def unflatten(self, flat: Array | np.ndarray) -> PyTree:
        """Split the last axis of `flat` into the leaves of y."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def name(self, index: int) -> str:
        """How a user would write a flat component, such as `y['prey'][2]`."""
        tree = self.structure.unflatten(range(len(self.shapes)))
        for path, leaf in jax.tree.leaves_with_path(tree):
            shape = self.shapes[leaf]
            if index < math.prod(shape):
                places = np.unravel_index(index, shape)
                position = ", ".join(
                    repr(names[k]) if names else str(k)
                    for k, names in itertools.zip_longest(places, self.labels[leaf])
                )
                return f"y{jax.tree_util.keystr(path)}" + f"[{position}]" * bool(shape)
            index -= math.prod(shape)
        raise IndexError(index)
