"""What differs between the versions of JAX that are supported."""

from typing import Any, cast

import jax
from jax.extend.core import Jaxpr

MERGES_SMALL_LOOPS = jax.__version_info__ >= (0, 11)
"""XLA compiles a small CPU loop as one function, without `single_kernel`."""
BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 11, 1)
"""Before that, XLA fuses across an `optimization_barrier` on the CPU."""


def without_constants(program: Any) -> Jaxpr:
    """A result of `jax.make_jaxpr`, with its constants as its first inputs."""
    if isinstance(program, Jaxpr):
        return cast(Any, program).with_consts(())
    jaxpr = program.jaxpr  # Older versions wrap it.
    return jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
