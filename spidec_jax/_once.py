"""A fusion barrier that costs nothing at run time, as a JAX primitive.

XLA copies any chain of cheap operations into all its consumers, and on the CPU it does
so across an `optimization_barrier` too. It does not copy a division. So divide by ones
that stay hidden until the fusions are made, and that LLVM then folds away.
"""

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def once(x: Array) -> Array:
    """`x`, computed here and not again inside each of its users."""
    return _once_p.bind(x)


def _divide_by_ones(x: Array) -> Array:
    inexact = x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(jnp.float32)
    # Tied to x, the ones cannot be moved out of a loop, and become a real array there.
    inexact, ones = lax.optimization_barrier((inexact, jnp.ones_like(inexact)))
    return (inexact / ones).astype(x.dtype)


_once_p = Primitive("spidec_once")
_once_p.def_impl(lambda x: x)
_once_p.def_abstract_eval(lambda x: x)
ad.deflinear2(_once_p, lambda cotangent, _: [once(cotangent)])
batching.defvectorized(_once_p)
mlir.register_lowering(_once_p, mlir.lower_fun(_divide_by_ones, multiple_results=False))
