"""A call that is traced only if it is compiled, as a JAX primitive.

JAX traces a function with custom rules even when `vmap` or a derivative is about to
replace it. For a time loop each such trace costs a large part of a second.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.core import ShapedArray
from jaxtyping import Array

from .primitive import define

U = TypeVar("U")


def deferred(fn: Callable[[list[Array]], U], inputs: list[Array], like: U) -> U:
    """`fn(inputs)`, whose shapes and types are those of `like`.

    `fn` may have no side effects, and the call cannot be mapped or differentiated.
    """
    outputs, structure = jax.tree.flatten(like)
    types = tuple(ShapedArray(x.shape, x.dtype) for x in outputs)
    return structure.unflatten(_deferred_p.bind(*inputs, fn=fn, types=types))


def _call(
    *inputs: Array, fn: Callable[[list[Array]], Any], types: tuple
) -> list[Array]:
    return jax.tree.leaves(fn(list(inputs)))


_deferred_p = define(
    "spidec_deferred", _call, lambda *inputs, fn, types: types, multiple_results=True
)
