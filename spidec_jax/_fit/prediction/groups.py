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


def alike(
    trees: Sequence[PyTree], run: Callable[[int, PyTree], Any]
) -> Iterator[dict[int, PyTree]]:
    """Sets of `trees` that one program can serve, by position, with numbers as arrays.

    `run(position, tree)` shows which Python numbers must keep their values.
    """
    flat = [jax.tree.flatten(tree) for tree in trees]
    forms: dict[Hashable, list[int]] = {}
    for position, (leaves, structure) in enumerate(flat):
        forms.setdefault((structure, *map(_form, leaves)), []).append(position)
    for rest in forms.values():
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


def _form(leaf: Any) -> Hashable:
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype
    if is_number(leaf):
        return float
    return type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)


class Group(eqx.Module):
    """A function `(inputs, times) -> (outputs, extras)` for each of some members."""

    own: PyTree
    """The arrays in which they differ, with the members along a first axis."""
    common: PyTree
    size: int = eqx.field(static=True)

    @staticmethod
    def of(functions: Sequence[PyTree]) -> "Group":
        structure = jax.tree.structure(functions[0])
        own, common = [], []
        for first, *rest in zip(*map(jax.tree.leaves, functions), strict=True):
            differ = eqx.is_array(first) and any(x is not first for x in rest)
            own.append(
                _numpy_for([first, *rest]).stack([first, *rest]) if differ else None
            )
            common.append(None if differ else first)
        return Group(
            structure.unflatten(own), structure.unflatten(common), len(functions)
        )

    def __call__(self, inputs: PyTree, times: PyTree) -> tuple[PyTree, PyTree]:
        return self._each(lambda fn, inputs, times: fn(inputs, times), inputs, times)

    def push_forward(self, dual: PyTree, times: PyTree) -> tuple[PyTree, PyTree]:
        """The same on `(inputs, tangents)`, with many tangents for each member."""
        return _compiled(Group._each, self, _with_tangents, dual, times)

    def _each(
        self, run: Callable, inputs: PyTree, times: PyTree
    ) -> tuple[PyTree, PyTree]:
        times, fixed = eqx.partition(times, eqx.is_array)

        def one(own: PyTree, inputs: PyTree, times: PyTree) -> Any:
            return run(eqx.combine(own, self.common), inputs, eqx.combine(times, fixed))

        return jax.vmap(one, axis_size=self.size)(self.own, inputs, times)


_compiled = Compiled(lambda fn, *arguments: fn(*arguments))


def _with_tangents(fn: Callable, dual: PyTree, times: PyTree) -> tuple[PyTree, PyTree]:
    inputs, tangents = dual

    def along(dx: PyTree) -> Any:
        return jax.jvp(lambda x: fn(x, times), (inputs,), (dx,), has_aux=True)

    outputs, tangents, extras = jax.vmap(along, out_axes=(None, 0, None))(tangents)
    return (outputs, tangents), extras


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """A function for each member of a batch. All give outputs of one form."""

    groups: tuple[Group, ...]
    members: tuple[np.ndarray, ...]

    @staticmethod
    def of(sets: Sequence[dict[int, PyTree]]) -> "Stage":
        return Stage(
            tuple(Group.of(list(each.values())) for each in sets),
            tuple(np.array(list(each)) for each in sets),
        )

    def run(self, how: Callable, inputs: PyTree, times: PyTree) -> PyTree:
        """`how` is a method of `Group`."""
        parts = [
            how(group, take(inputs, members), take(times, members))[0]
            for group, members in zip(self.groups, self.members, strict=True)
        ]
        return join(parts, self.members)


def take(tree: PyTree, members: np.ndarray) -> PyTree:
    in_order = _is_in_order(members)

    def some(x: Any) -> Any:
        if not eqx.is_array(x) or (in_order and len(x) == len(members)):
            return x
        return _numpy_for([x]).asarray(x)[members]

    return jax.tree.map(some, tree)


def join(parts: Sequence[PyTree], members: Sequence[np.ndarray]) -> PyTree:
    if len(parts) == 1 and _is_in_order(members[0]):
        return parts[0]
    order = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *x: _numpy_for(x).concatenate(x)[order], *parts)


def _is_in_order(members: np.ndarray) -> bool:
    return bool((members[1:] > members[:-1]).all())


def _numpy_for(arrays: Sequence[Any]) -> Any:
    """On the host where it can be, since each new shape would be compiled."""
    return jnp if any(isinstance(x, Tracer) for x in arrays) else np
