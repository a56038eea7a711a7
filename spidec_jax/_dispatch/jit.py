"""`jit` for the solver's entry points."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .._xla.settings import checks_tracer_leaks, jit_is_disabled

T = TypeVar("T")

_NAN_ADVICE = (
    "A solve that fails leaves NaN in its rows. For its message, turn jax_debug_nans "
    "off. For the line of f that made a NaN, add jax.disable_jit()."
)


@functools.cache
def _wide_vectors() -> dict[str, Any]:
    """The option for 512-bit vectors, which only the outermost program can set."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # A later version may not know the option.
        return {}
    return options


class TracedFloat(float):
    """A Python number that `Compiled` traces, as `jax.jit` would."""


class _Outline(NamedTuple):
    """The static part of a pytree. Its arrays are None here."""

    structure: Any
    leaves: tuple
    types: tuple
    """Those of the leaves, since `1 == True` would otherwise share a program."""

    def filled(self, arrays: list) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten(
            [next(rest) if x is None else x for x in self.leaves]
        )


_DATA = jax.Array, np.ndarray, np.generic, TracedFloat


def _split(tree: PyTree) -> tuple[list, _Outline]:
    leaves, structure = jax.tree_util.tree_flatten(tree)
    arrays, others = [], []
    for x in leaves:
        if isinstance(x, _DATA):
            arrays.append(float(x) if type(x) is TracedFloat else x)
            x = None
        others.append(x)
    return arrays, _Outline(structure, tuple(others), tuple(map(type, others)))


class Compiled(Generic[T]):
    """`jax.jit` that traces the arrays in its arguments, and takes the rest as static.

    `eqx.filter_jit` would not do. It cannot trace a Python float without first copying
    it to the device, it waits for each result, and it gives no access to the jaxpr,
    which `for_any_thread` needs.
    """

    def __init__(self, fn: Callable[..., T]) -> None:
        @functools.wraps(fn)
        def flat(arrays: list, outline: _Outline) -> T:
            return fn(*outline.filled(arrays))

        del flat.__wrapped__  # Its signature is another.
        self._flat, self._jitted = flat, jax.jit(flat, static_argnums=1)
        self._programs = weakref.WeakKeyDictionary()

    def __call__(self, *arguments: PyTree) -> T:
        arrays, outline = _split(arguments)
        if (
            checks_tracer_leaks()
        ):  # A cache keeps f, and so any tracer that f closes over.
            return jax.jit(lambda arrays: self._flat(arrays, outline))(arrays)
        try:
            return self._jitted(arrays, outline)
        except FloatingPointError as error:
            if not jit_is_disabled():
                error.add_note(_NAN_ADVICE)
            raise

    def for_any_thread(self, *arguments: PyTree) -> Callable[[Any], T] | None:
        """The function of its last argument alone, compiled now, for any thread to
        call.

        JAX's settings are local to a thread, so the other threads must not trace it.
        Returns None if it has side effects, or reads a value that is being transformed.
        """
        arrays, outline = _split(arguments)
        if any(isinstance(x, Tracer) for x in arrays):
            return None
        traced = self._jitted.trace(arrays, outline)
        program = traced.jaxpr
        # A tracer that f closes over becomes one more input.
        if program.effects or len(program.in_avals) > len(arrays):
            return None
        *fixed, _ = arrays = jax.device_put(arrays)
        known = self._programs.setdefault(program, {})
        if (place := tuple(x.sharding for x in arrays)) not in known:
            known[place] = traced.lower().compile(_wide_vectors())
        return lambda last: known[place]([*fixed, last])
