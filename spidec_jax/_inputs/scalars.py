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

_REMEMBERED = 256
"""Models for which to remember the numbers that cannot be traced."""


def with_traced_numbers(run: Callable[[PyTree], T], f: Callable, args: PyTree) -> T:
    """`run(args)`, with as many Python numbers traced as the model `f` allows.

    `run` is to hand them to a `Compiled` function.
    """
    if jit_is_disabled() or not (numbers := _numbers(args)):
        return run(args)
    needed = _needed_by(*_outline((f, args)))
    try:
        return run(_traced(args, numbers - needed, TracedFloat))
    except Exception:
        found = numbers - traceable(run, args)
        if found == needed:
            raise
    needed.clear()
    needed.update(found)
    return run(_traced(args, numbers - found, TracedFloat))


def traceable(run: Callable[[PyTree], Any], args: PyTree) -> set[int]:
    """The leaves of `args` that are Python numbers whose values `run` does not need."""

    def works(chosen: set[int]) -> bool:
        try:
            eqx.filter_eval_shape(run, _traced(args, chosen))
        except Exception:  # Each way of using a tracer as a value has its own error.
            return False
        return True

    def extended(chosen: set[int], candidates: list[int]) -> set[int]:
        """`chosen`, and those `candidates` that work. All together, they do not."""
        if (half := len(candidates) // 2) == 0:
            return chosen
        for part in candidates[:half], candidates[half:]:
            both = chosen.union(part)
            chosen = both if works(both) else extended(chosen, part)
        return chosen

    numbers = _numbers(args)
    if not numbers or works(numbers):
        return numbers
    # If it fails with none traced, the fault is another.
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


def _outline(tree: PyTree) -> tuple[int, ...]:
    """Tells models apart, and keeps none alive. A mix-up only costs a second try."""
    leaves, structure = jax.tree.flatten(tree)
    return hash(structure), *(id(x) for x in leaves if callable(x))


@functools.lru_cache(_REMEMBERED)
def _needed_by(*outline: int) -> set[int]:
    """Filled in by the caller, since JAX does not remember a trace that failed."""
    return set()
