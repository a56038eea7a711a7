"""JAX primitives that compile as a plain function, chosen by the platform."""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .settings import solver_settings


class Target(enum.Enum):
    """The kind of device program that is being lowered."""

    CPU = enum.auto()
    ACCELERATOR = enum.auto()
    ACCELERATORS = enum.auto()
    """Several, among which XLA may split the lanes."""
    KERNEL = enum.auto()
    """One Pallas kernel, on any platform."""


_TARGET: contextvars.ContextVar[Target | None] = contextvars.ContextVar(
    "target", default=None
)
DEFINITIONS: dict[Primitive, Callable] = {}
"""The function that each primitive made by `define` computes."""


@contextlib.contextmanager
def compiling_for(target: Target) -> Iterator[None]:
    token = _TARGET.set(target)
    try:
        yield
    finally:
        _TARGET.reset(token)


def compiles_for_cpu() -> bool:
    """Exact during lowering. Otherwise a guess, which affects only speed."""
    known = _TARGET.get()
    return jax.default_backend() == "cpu" if known is None else known is Target.CPU


def compiles_for_one_accelerator() -> bool:
    return _TARGET.get() is Target.ACCELERATOR


def compiles_one_kernel() -> bool:
    return _TARGET.get() is Target.KERNEL


def define(
    name: str, fn: Callable, result_type: Callable, on_cpu: Callable | None = None
) -> Primitive:
    """A primitive with one result, which computes `fn`; or on a CPU, `on_cpu`."""
    primitive = Primitive(name)
    DEFINITIONS[primitive] = fn
    primitive.def_impl(solver_settings()(fn))
    primitive.def_abstract_eval(result_type)
    mlir.register_lowering(primitive, functools.partial(lower, fn, False))
    if on_cpu is not None:
        mlir.register_lowering(
            primitive, functools.partial(lower, on_cpu, False), "cpu"
        )
    return primitive


def lower(
    fn: Callable, multiple_results: bool, context: Any, *values: Any, **params: Any
) -> Any:
    """An MLIR lowering rule that traces `fn` under the solver's settings."""
    # Lowering happens after any `with jax.enable_x64()` in the user's code has exited.
    double = any(x.dtype == np.float64 for x in context.avals_in)
    with (
        jax.enable_x64(double or jax.config.values["jax_enable_x64"]),
        jax.disable_jit(False),
        solver_settings(),
    ):
        return mlir.lower_fun(fn, multiple_results)(context, *values, **params)


def map_along(primitive: Primitive, axis: int) -> None:
    """Register a `vmap` rule with the batch at `axis` of the one operand and result."""

    def rule(
        _: Any, operands: Sequence[Array], axes: Sequence[int | None], **params: Any
    ) -> tuple[Array, int | None]:
        (x,), (mapped,) = operands, axes
        if mapped is None:
            return primitive.bind(x, **params), None
        return primitive.bind(jnp.moveaxis(x, mapped, axis), **params), axis

    batching.fancy_primitive_batchers[primitive] = rule
