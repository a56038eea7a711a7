"""Stages that run on values alone, or on values with a tangent for each parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


class Dual(NamedTuple):
    value: Any
    tangents: Any = None
    """Like `value`, after a first axis for the parameters; or None."""


def through(fn: Callable[..., PyTree], *inputs: Dual) -> Dual:
    values, tangents = zip(*inputs, strict=True)
    if tangents[0] is None:
        return Dual(fn(*values))
    along = jax.vmap(lambda dx: jax.jvp(fn, values, dx), out_axes=(None, 0))
    return Dual(*along(tangents))


def through_each(
    fn: Callable[[PyTree, PyTree], Array],
    inputs: Dual,
    known: PyTree,
    active: np.ndarray,
) -> Dual:
    """Map `fn(inputs, known)` over conditions.

    `active[c, p]` says whether condition c depends on parameter p. Each condition is
    solved with only its own tangents, which are often a small share of all.
    """
    if inputs.tangents is None:
        return Dual(jax.vmap(fn)(inputs.value, known))
    own = np.argsort(~active, kind="stable")[:, : max(active.sum(axis=1).max(), 1)]
    index = own.T, np.arange(len(own))

    def one(inputs: Dual, known: PyTree) -> Dual:
        return through(lambda x: fn(x, known), inputs)

    few = Dual(inputs.value, jax.tree.map(lambda x: x[index], inputs.tangents))
    value, tangents = jax.vmap(one, (Dual(0, 1), 0), Dual(0, 1))(few, known)
    every = jnp.zeros((active.shape[1], *value.shape), value.dtype)
    return Dual(value, every.at[index].set(tangents))
