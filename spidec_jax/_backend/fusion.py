"""A fusion barrier that costs nothing at run time, as a JAX primitive.

XLA copies any chain of cheap operations into all its consumers. Before JAX 0.11.1, on
the CPU, it does so across an `optimization_barrier` too. It does not copy a division.
So there we divide by ones that stay hidden until the fusions are made, and that LLVM
then folds away.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array

from .primitive import define


def once(x: Array) -> Array:
    """`x`, computed here and not again inside each of its users."""
    return _once_p.bind(x)


def _divide_by_ones(x: Array) -> Array:
    number = x.astype(jnp.float32) if x.dtype == bool else x
    # Tied to x, the ones cannot be moved out of a loop, and become a real array there.
    number, ones = lax.optimization_barrier((number, jnp.ones_like(number)))
    return lax.div(number, ones).astype(x.dtype)


_barrier = (
    lax.optimization_barrier if jax.__version_info__ >= (0, 11, 1) else _divide_by_ones
)
_once_p = define("spidec_once", _barrier, lambda x: x)
ad.deflinear2(_once_p, lambda cotangent, _: [once(cotangent)])
batching.defvectorized(_once_p)
