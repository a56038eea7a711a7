"""What differs between the versions of JAX that are supported."""

from typing import Any, cast

import jax
from jax.extend.core import Jaxpr, JaxprEqn

BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 11, 1)
"""Before that, XLA fuses across an `optimization_barrier` on the CPU."""
COMPILES_KERNELS = jax.__version_info__ >= (0, 12)
"""Mosaic has all that `kernel` asks of it. The interpreter has in any version."""


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """How many of its operands are constants, and how many are carried."""
    if "num_consts" in scan.params:
        return scan.params["num_consts"], scan.params["num_carry"]
    constants, carried, _ = scan.params["ft_in"].unpack()
    return len(constants), len(carried)


def expansion(equation: JaxprEqn) -> Any:
    """The program that a later version's high-level operation stands for."""
    inner = equation.params["_prim"]

    def expand(*leaves: Any) -> list:
        return jax.tree.leaves(inner.expand(*inner.in_tree.unflatten(leaves)))

    return jax.make_jaxpr(expand)(*(x.aval for x in equation.invars))


def without_constants(program: Any) -> Jaxpr:
    """A result of `jax.make_jaxpr`, with its constants as its first inputs."""
    if isinstance(program, Jaxpr):
        return cast(Any, program).with_consts(())
    jaxpr = program.jaxpr  # Older versions wrap it.
    return jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
