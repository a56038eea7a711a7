"""JAX's thread-local settings: the solver's own, and those that a user debugs with."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
from jax.core import Tracer
from jaxtyping import PyTree

T = TypeVar("T")

_NAN_ADVICE = (
    "A solve that fails leaves NaN in its rows. For its message, turn jax_debug_nans "
    "off. For the line of f that made a NaN, add jax.disable_jit()."
)


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """Where the solver's arithmetic runs. Also a decorator.

    It broadcasts over lanes, and masks a NaN after making it. A user's stricter
    settings are for f.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
    ):
        yield


def with_present_settings(fn: Callable) -> Callable:
    """`fn`, under the present settings even when called within `solver_settings`."""
    present = jax.config.values

    def call(*arguments: PyTree) -> PyTree:
        with (
            jax.numpy_rank_promotion(present["jax_numpy_rank_promotion"]),
            jax.numpy_dtype_promotion(present["jax_numpy_dtype_promotion"]),
            jax.debug_nans(present["jax_debug_nans"]),
        ):
            return fn(*arguments)

    return call


def _setting(name: str) -> bool:
    return getattr(jax.config, name)  # `jax.config.values` reads them all.


def jit_is_disabled() -> bool:
    return _setting("jax_disable_jit")


def runs_eagerly(inputs: PyTree) -> bool:
    """Is `jit` disabled, and no other transformation at work on `inputs`?"""
    return jit_is_disabled() and not any(
        isinstance(x, Tracer) for x in jax.tree.leaves(inputs)
    )


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, but with no cache while JAX looks for leaked tracers.

    The cache keeps f, and so any tracer that f closes over.
    """
    cached = eqx.filter_jit(fn)

    def call(*arguments: PyTree) -> T:
        if _setting("jax_check_tracer_leaks"):
            arrays, others = eqx.partition(arguments, eqx.is_array)
            return jax.jit(lambda arrays: fn(*eqx.combine(arrays, others)))(arrays)
        try:
            return cached(*arguments)
        except FloatingPointError as error:
            if not jit_is_disabled():
                error.add_note(_NAN_ADVICE)
            raise

    return call


def checkpoint(fn: Callable) -> Callable:
    """`jax.checkpoint` for a loop's body. That would trace it even with `jit` off."""
    return fn if jit_is_disabled() else jax.checkpoint(fn, prevent_cse=False)
