"""Trees of cotangents, in which None stands for zero."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def pulled_back(fn: Callable, cotangent: PyTree, *primals: Any) -> tuple:
    def wanted(*primals: Any) -> PyTree:
        return jax.tree.map(
            lambda c, x: None if c is None else x,
            cotangent,
            fn(*primals),
            is_leaf=lambda x: x is None,
        )

    out, pull = eqx.filter_vjp(wanted, *primals)
    return pull(jax.tree.map(lambda c, x: jnp.broadcast_to(c, x.shape), cotangent, out))


def zeros(tree: PyTree) -> PyTree:
    """The zero cotangent of `tree`."""
    return jax.tree.map(jnp.zeros_like, eqx.filter(tree, eqx.is_inexact_array))


def add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)
