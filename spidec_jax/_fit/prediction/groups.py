"""Experiments that differ only in numbers, run as one vectorized program."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..._dispatch.jit import Compiled
from ..._inputs.scalars import is_number, traceable


def partition_by_program(
    trees: Sequence[PyTree], run: Callable[[int, PyTree], Any]
) -> Iterator[dict[int, PyTree]]:
    """Split `trees` into sets that one compiled program can serve.

    Each set maps positions to trees, with Python numbers turned into arrays. A number
    whose value `run(position, tree)` needs stays static, and is equal within a set.
    """
    flat = [jax.tree.flatten(tree) for tree in trees]
    by_signature: dict[Hashable, list[int]] = {}
    for position, (leaves, structure) in enumerate(flat):
        by_signature.setdefault((structure, *map(_signature, leaves)), []).append(
            position
        )
    for rest in by_signature.values():
        while rest:
            first = rest[0]
            leaves, structure = flat[first]
            traced = traceable(lambda tree, k=first: run(k, tree), trees[first])
            needed = [
                k for k, x in enumerate(leaves) if is_number(x) and k not in traced
            ]
            found = {
                position: structure.unflatten(
                    np.array(float(x)) if k in traced else x
                    for k, x in enumerate(flat[position][0])
                )
                for position in rest
                if position == first
                or all(flat[position][0][k] == leaves[k] for k in needed)
            }
            rest = [position for position in rest if position not in found]
            yield found


def _signature(leaf: Any) -> Hashable:
    """What must be equal for two leaves to share a program."""
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype
    if is_number(leaf):
        return float
    return type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)


class Group(eqx.Module):
    """One stage for several experiments, evaluated under `vmap`."""

    stacked: PyTree
    """The arrays in which the members differ, stacked along a first axis."""
    common: PyTree
    """The other leaves, which all members share."""
    size: int = eqx.field(static=True)

    @staticmethod
    def of(functions: Sequence[PyTree]) -> "Group":
        structure = jax.tree.structure(functions[0])
        stacked, common = [], []
        for first, *rest in zip(*map(jax.tree.leaves, functions), strict=True):
            differ = eqx.is_array(first) and any(x is not first for x in rest)
            stacked.append(
                _numpy_for([first, *rest]).stack([first, *rest]) if differ else None
            )
            common.append(None if differ else first)
        return Group(
            structure.unflatten(stacked), structure.unflatten(common), len(functions)
        )

    def __call__(self, inputs: PyTree, times: PyTree) -> tuple[PyTree, PyTree]:
        return self._each(lambda fn, inputs, times: fn(inputs, times), inputs, times)

    def push_forward(self, dual: PyTree, times: PyTree) -> tuple[PyTree, PyTree]:
        """The compiled JVP at `(inputs, tangents)`, with many tangents per member."""
        return _compiled(Group._each, self, _with_tangents, dual, times)

    def _each(
        self, run: Callable, inputs: PyTree, times: PyTree
    ) -> tuple[PyTree, PyTree]:
        times, fixed = eqx.partition(times, eqx.is_array)

        def one(stacked: PyTree, inputs: PyTree, times: PyTree) -> Any:
            return run(
                eqx.combine(stacked, self.common), inputs, eqx.combine(times, fixed)
            )

        return jax.vmap(one, axis_size=self.size)(self.stacked, inputs, times)


_compiled = Compiled(lambda fn, *arguments: fn(*arguments))


def _with_tangents(fn: Callable, dual: PyTree, times: PyTree) -> tuple[PyTree, PyTree]:
    inputs, tangents = dual

    def along(dx: PyTree) -> Any:
        return jax.jvp(lambda x: fn(x, times), (inputs,), (dx,), has_aux=True)

    outputs, tangents, extras = jax.vmap(along, out_axes=(None, 0, None))(tangents)
    return (outputs, tangents), extras


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """One stage for all members of a batch, as groups whose outputs have one shape."""

    groups: tuple[Group, ...]
    members: tuple[np.ndarray, ...]

    @staticmethod
    def of(sets: Sequence[dict[int, PyTree]]) -> "Stage":
        return Stage(
            tuple(Group.of(list(each.values())) for each in sets),
            tuple(np.array(list(each)) for each in sets),
        )

    def run(self, method: Callable, inputs: PyTree, times: PyTree) -> PyTree:
        """Apply `Group.__call__` or `Group.push_forward` to each group, and join."""
        parts = [
            method(group, take(inputs, members), take(times, members))[0]
            for group, members in zip(self.groups, self.members, strict=True)
        ]
        return join(parts, self.members)


def take(tree: PyTree, members: np.ndarray) -> PyTree:
    """The rows `members` of each array in `tree`."""
    in_order = _is_in_order(members)

    def some(x: Any) -> Any:
        if not eqx.is_array(x) or (in_order and len(x) == len(members)):
            return x
        return _numpy_for([x]).asarray(x)[members]

    return jax.tree.map(some, tree)


def join(parts: Sequence[PyTree], members: Sequence[np.ndarray]) -> PyTree:
    """Concatenate `parts`, whose rows belong to `members`, in increasing order."""
    if len(parts) == 1 and _is_in_order(members[0]):
        return parts[0]
    order = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *x: _numpy_for(x).concatenate(x)[order], *parts)


def _is_in_order(members: np.ndarray) -> bool:
    return bool((members[1:] > members[:-1]).all())


def _numpy_for(arrays: Sequence[Any]) -> Any:
    """NumPy unless an array is traced, since `jnp` would compile for each new shape."""
    return jnp if any(isinstance(x, Tracer) for x in arrays) else np
