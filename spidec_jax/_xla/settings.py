"""JAX's thread-local settings: the solver's own, and those that a user debugs with."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products at the precision of their type, unless the user set one.

    By default a GPU rounds float32 factors to 11 bits, and a TPU to 8. Error control
    then chases that noise with thousands of steps, and still ends far off.
    """
    chosen = _setting("jax_default_matmul_precision")
    with jax.default_matmul_precision(chosen or "highest"):
        yield


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """The JAX settings for the solver's own arithmetic; also usable as a decorator.

    The solver broadcasts over lanes, and creates NaNs that it then masks. A user's
    stricter promotion and NaN checks should apply only to f.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        full_precision(),
    ):
        yield


def with_current_settings(fn: Callable) -> Callable:
    """Bind `fn` to the current settings, even if called within `solver_settings`."""
    present = jax.config.values

    def call(*arguments: PyTree) -> PyTree:
        with (
            jax.numpy_rank_promotion(present["jax_numpy_rank_promotion"]),
            jax.numpy_dtype_promotion(present["jax_numpy_dtype_promotion"]),
            jax.debug_nans(present["jax_debug_nans"]),
        ):
            return fn(*arguments)

    return call


def _setting(name: str) -> Any:
    return getattr(jax.config, name)  # `jax.config.values` would read every setting.


def jit_is_disabled() -> bool:
    return _setting("jax_disable_jit")


def runs_eagerly(inputs: PyTree) -> bool:
    """Whether `jit` is disabled and `inputs` holds no tracer."""
    return jit_is_disabled() and not any(
        isinstance(x, Tracer) for x in jax.tree.leaves(inputs)
    )


def is_transforming() -> bool:
    """Is the caller inside `jit`, `vmap`, `grad` or the like?"""
    now = get_opaque_trace_state()
    with eval_context():
        return now != get_opaque_trace_state()


def checks_tracer_leaks() -> bool:
    return _setting("jax_check_tracer_leaks")


def is_debugging() -> bool:
    aids = "disable_jit", "check_tracer_leaks", "debug_nans", "debug_infs"
    return any(_setting(f"jax_{name}") for name in aids)


def checkpoint(fn: Callable) -> Callable:
    """`jax.checkpoint` for a loop body, unless `jit` is off: it would still trace."""
    return fn if jit_is_disabled() else jax.checkpoint(fn, prevent_cse=False)
