"""Python numbers in `args`, traced so that a new value costs no compilation.

Integers are traced as floats: as int32, `n * n` could overflow and `n ** -1` would be
wrong. Numbers whose value f needs, as in `range(n)` or `if k > 0`, are left alone.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._dispatch.jit import TracedFloat
from .._xla.settings import jit_is_disabled

T = TypeVar("T")

_MAX_CACHED_MODELS = 256
"""The number of models for which `_static_numbers` keeps its result."""


def with_traced_numbers(run: Callable[[PyTree], T], f: Callable, args: PyTree) -> T:
    """`run(args)`, with as many Python numbers traced as the model `f` allows.

    `run` must pass `args` to a `Compiled` function, which traces each `TracedFloat`.
    """
    if jit_is_disabled() or not (numbers := _numbers(args)):
        return run(args)
    static = _static_numbers(*_cache_key((f, args)))
    try:
        return run(_traced(args, numbers - static, TracedFloat))
    except Exception:
        found = numbers - traceable(run, args)
        if found == static:
            raise
    static.clear()
    static.update(found)
    return run(_traced(args, numbers - found, TracedFloat))


def traceable(run: Callable[[PyTree], Any], args: PyTree) -> set[int]:
    """The leaf indices of the Python numbers in `args` that `run` can take traced."""

    def works(chosen: set[int]) -> bool:
        try:
            eqx.filter_eval_shape(run, _traced(args, chosen))
        except Exception:  # Each way of using a tracer as a value has its own error.
            return False
        return True

    def extended(chosen: set[int], candidates: list[int]) -> set[int]:
        """Add the traceable `candidates` by bisection, given that not all are."""
        if (half := len(candidates) // 2) == 0:
            return chosen
        for part in candidates[:half], candidates[half:]:
            both = chosen.union(part)
            chosen = both if works(both) else extended(chosen, part)
        return chosen

    numbers = _numbers(args)
    if not numbers or works(numbers):
        return numbers
    # If `run` fails even with nothing traced, the error has another cause.
    return extended(set(), sorted(numbers)) if works(set()) else set()


def is_number(x: Any) -> bool:
    return type(x) is int or isinstance(x, float)


def _numbers(args: PyTree) -> set[int]:
    return {i for i, x in enumerate(jax.tree.leaves(args)) if is_number(x)}


def _as_array(x: float) -> Any:
    return jnp.asarray(float(x))


def _traced(args: PyTree, chosen: set[int], mark: Callable = _as_array) -> PyTree:
    leaves, structure = jax.tree.flatten(args)
    return structure.unflatten(
        mark(x) if i in chosen else x for i, x in enumerate(leaves)
    )


def _cache_key(tree: PyTree) -> tuple[int, ...]:
    """Identify a model without keeping it alive. A collision only costs a retry."""
    leaves, structure = jax.tree.flatten(tree)
    return hash(structure), *(id(x) for x in leaves if callable(x))


@functools.lru_cache(_MAX_CACHED_MODELS)
def _static_numbers(*key: int) -> set[int]:
    """The cached, mutable set of leaf indices that cannot be traced for this model.

    The caller fills it in, since JAX does not cache a trace that failed.
    """
    return set()
