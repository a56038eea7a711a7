"""JAX primitives that compile as a plain function."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir


def define(
    name: str, fn: Callable, result_type: Callable, multiple_results: bool = False
) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results
    primitive.def_impl(fn)
    primitive.def_abstract_eval(result_type)
    lower = mlir.lower_fun(fn, multiple_results=multiple_results)

    def lower_in_precision(context: Any, *values: Any, **params: Any) -> Any:
        # By now a `with jax.enable_x64()` inside the user's function has ended.
        double = any(x.dtype == np.float64 for x in context.avals_in)
        with jax.enable_x64(double or jax.config.values["jax_enable_x64"]):
            return lower(context, *values, **params)

    mlir.register_lowering(primitive, lower_in_precision)
    return primitive
