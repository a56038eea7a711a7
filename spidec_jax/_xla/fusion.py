"""Telling XLA what not to fuse."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array

from .loops import launches_are_costly
from .primitive import define
from .versions import BARRIER_STOPS_FUSION

P = ParamSpec("P")
T = TypeVar("T")


def materialize(x: Array) -> Array:
    """`x`, computed here. XLA would copy a chain of cheap operations into each user."""
    # A GPU has arithmetic to spare. But copies may round differently, so what a lane
    # decides by is still computed once.
    decides = x.ndim <= 1 or x.dtype == bool
    return _materialize_p.bind(x) if decides or not launches_are_costly() else x


def materialized(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn`, whose results are each computed once, however many read them."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return jax.tree.map(materialize, fn(*args, **kwargs))

    return call


def apart(compute: Callable[[], T], like: T | None = None) -> T:
    """`compute()`; on a CPU, fused and scheduled with nothing around it.

    `like`, a value of the result's type, saves tracing `compute` twice.
    """

    def never() -> T:
        if like is not None:
            return like
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.cond(_hide_on_cpu_p.bind(jnp.array(True)), compute, never)


def _divide_by_ones(x: Array) -> Array:
    """XLA copies no division. The ones stay hidden until LLVM folds them away."""
    number = x.astype(jnp.float32) if x.dtype == bool else x
    # Tied to x, the ones cannot be moved out of a loop, and become a real array there.
    number, ones = lax.optimization_barrier((number, jnp.ones_like(number)))
    return lax.div(number, ones).astype(x.dtype)


_materialize_p = define(
    "spidec_materialize",
    lax.optimization_barrier,
    lambda x: x,
    on_cpu=None if BARRIER_STOPS_FUSION else _divide_by_ones,
)
ad.deflinear2(_materialize_p, lambda cotangent, _: [materialize(cotangent)])
batching.defvectorized(_materialize_p)

# Elsewhere the compiler sees the constant, and drops the branch.
_hide_on_cpu_p = define(
    "spidec_hide_on_cpu", lambda x: x, lambda x: x, on_cpu=lax.optimization_barrier
)
