"""What differs between the versions of JAX that are supported."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 11, 1)
"""In earlier versions, XLA fuses across an `optimization_barrier` on the CPU."""
COMPILES_KERNELS = jax.__version_info__ >= (0, 11)
"""Mosaic has every operation that `_kernel` emits. Pallas's interpreter always has."""


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """The numbers of a scan's constant operands and of its carried ones.

    Versions record them in different parameters, so they are read from the ranks: what
    is scanned over has one axis more outside the body than inside.
    """
    body = scan.params["jaxpr"]

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))

    carried = unstacked(scan.outvars, body.out_avals)
    return unstacked(scan.invars, body.in_avals) - carried, carried


def without_constants(program: Any) -> Jaxpr:
    """A result of `jax.make_jaxpr`, with its constants as its first inputs."""
    jaxpr = getattr(program, "jaxpr", program)  # Older versions wrap it.
    return jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
