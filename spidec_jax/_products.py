"""Rewriting a traced model's small matrix products as sums.

A product cannot be part of a single kernel (see `_kernel`), and for one solve of a
small model it is several times slower than its own arithmetic.
"""

import math
from typing import cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

_MOST_MULTIPLICATIONS = 512


def without_products(jaxpr: Jaxpr) -> Jaxpr:
    return jaxpr.replace(eqns=[_rewritten(equation) for equation in jaxpr.eqns])


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    params, name = equation.params, equation.primitive.name
    if name == "jit":
        inner = params["jaxpr"]
        inner = ClosedJaxpr(without_products(inner.jaxpr), inner.consts)
        return equation.replace(params=params | {"jaxpr": inner})
    if name != "dot_general":
        return equation
    a, b, out = (cast(ShapedArray, x.aval) for x in equation.invars + equation.outvars)
    summed, shared = params["dimension_numbers"]
    terms = math.prod(a.shape[axis] for axis in summed[0])
    if not 0 < terms * out.size <= _MOST_MULTIPLICATIONS:
        return equation

    def as_matrices(x: Array, side: int) -> Array:
        free = [i for i in range(x.ndim) if i not in (*summed[side], *shared[side])]
        x = x.astype(out.dtype).transpose(*shared[side], *free, *summed[side])
        return x.reshape(*x.shape[: len(shared[side])], -1, terms)

    @jax.jit
    def multiply_and_sum(a: Array, b: Array) -> Array:
        a, b = as_matrices(a, 0), as_matrices(b, 1)
        return (a[..., :, None, :] * b[..., None, :, :]).sum(-1).reshape(out.shape)

    (call,) = jax.make_jaxpr(multiply_and_sum)(a, b).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
