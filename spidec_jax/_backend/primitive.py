"""JAX primitives that compile as a plain function, chosen by the platform."""

import contextlib
import contextvars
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

_FOR_CPU: contextvars.ContextVar[bool | None] = contextvars.ContextVar(
    "for_cpu", default=None
)


@contextlib.contextmanager
def compiling_for(cpu: bool) -> Iterator[None]:
    token = _FOR_CPU.set(cpu)
    try:
        yield
    finally:
        _FOR_CPU.reset(token)


def compiles_for_cpu() -> bool:
    """Known while a call is lowered. Otherwise a guess, on which only speed rests."""
    known = _FOR_CPU.get()
    return jax.default_backend() == "cpu" if known is None else known


def define(
    name: str, fn: Callable, result_type: Callable, on_cpu: Callable | None = None
) -> Primitive:
    """A primitive with one result, which computes `fn`; or on a CPU, `on_cpu`."""
    primitive = Primitive(name)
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
    # By now a `with jax.enable_x64()` inside the user's function has ended.
    double = any(x.dtype == np.float64 for x in context.avals_in)
    with (
        jax.enable_x64(double or jax.config.values["jax_enable_x64"]),
        jax.disable_jit(False),
        solver_settings(),
    ):
        return mlir.lower_fun(fn, multiple_results)(context, *values, **params)


def map_along(primitive: Primitive, axis: int) -> None:
    """Let `vmap` put its axis at `axis` of the one operand, and find it there after."""

    def rule(
        _: Any, operands: Sequence[Array], axes: Sequence[int | None], **params: Any
    ) -> tuple[Array, int | None]:
        (x,), (mapped,) = operands, axes
        if mapped is None:
            return primitive.bind(x, **params), None
        return primitive.bind(jnp.moveaxis(x, mapped, axis), **params), axis

    batching.fancy_primitive_batchers[primitive] = rule
