"""Linearising a function that may have only one of JAX's two modes of derivative."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._xla.versions import without_constants
from .programs import equations


def forward_primitives(fn: Callable[..., Any], *inputs: PyTree) -> set[str] | None:
    """The names of the primitives in `fn`'s JVP; None if it has no forward mode."""
    try:
        program = jax.make_jaxpr(lambda *x: jax.jvp(fn, x, x))(*inputs)
    except Exception:  # Each operation with no derivative has its own error.
        return None
    names = {x.primitive.name for x in equations(without_constants(program))}
    return None if "custom_lin" in names else names  # What a `custom_vjp` leaves.


def jacobian_or_transpose(
    fn: Callable[[Array], Array], x: Array
) -> Callable[[Array], Array]:
    """v -> J v if `fn` has forward mode, else v -> Jᵀ v; zero if it has neither."""
    if forward_primitives(fn, x) is not None:
        return jax.linearize(fn, x)[1]
    try:
        pull_back = jax.vjp(fn, x)[1]
        jax.eval_shape(pull_back, x)
    except Exception:
        return jnp.zeros_like
    return lambda v: pull_back(v)[0]


def linearised(
    fn: Callable[[Array], Array], x: Array, transposes: bool
) -> Callable[[Array], Array]:
    """v -> J v, as from `jax.linearize`.

    If the caller only `transposes` the result, `fn` needs no forward mode. JAX cannot
    `vmap` the linearisation of a `custom_vjp`, so the product is then made by
    transposing the reverse rule.
    """
    if transposes and forward_primitives(fn, x) is None:
        value, pull_back = jax.vjp(fn, x)
        with contextlib.suppress(Exception):  # Its rule may call the host.
            push = jax.linear_transpose(pull_back, value)
            jax.eval_shape(push, (x,))
            return lambda v: push((v,))[0]
    return jax.linearize(fn, x)[1]
