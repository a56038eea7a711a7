"""Fusion barriers, which stop XLA from duplicating or merging computations."""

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
    """Compute `x` once. XLA would duplicate cheap operations into each consumer."""
    # On a GPU, recomputing is cheaper than another kernel. But the copies may round
    # differently, so masks and per-lane scalars, which drive decisions, keep a barrier.
    drives_decisions = x.ndim <= 1 or x.dtype == bool
    return (
        _materialize_p.bind(x) if drives_decisions or not launches_are_costly() else x
    )


def materialized(fn: Callable[P, T]) -> Callable[P, T]:
    """Decorate `fn` so that each of its results is passed through `materialize`."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return jax.tree.map(materialize, fn(*args, **kwargs))

    return call


def unfused(compute: Callable[[], T], like: T | None = None) -> T:
    """`compute()`, isolated on a CPU from surrounding fusion by an always-true `cond`.

    `like`, a value of the result's type, saves tracing `compute` twice.
    """

    def never() -> T:
        if like is not None:
            return like
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.cond(_hide_on_cpu_p.bind(jnp.array(True)), compute, never)


def _divide_by_ones(x: Array) -> Array:
    """A fusion barrier: XLA never duplicates a division, and LLVM removes this one."""
    number = x.astype(jnp.float32) if x.dtype == bool else x
    # Sharing a barrier with x keeps XLA from hoisting the ones out of a loop, which
    # would make them an array in memory.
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

# On other devices the compiler sees the constant predicate, and removes the `cond`.
_hide_on_cpu_p = define(
    "spidec_hide_on_cpu", lambda x: x, lambda x: x, on_cpu=lax.optimization_barrier
)
