"""Compiling a small solve into one CPU function.

XLA's CPU runtime charges for every kernel it starts, and on a small state that is most
of the time. By JAX 0.12, XLA merges a small loop's kernels itself. JAX 0.10, the last
for Python 3.11, does so only for a call marked as below, and then fails on operations
that need the runtime. So the mark goes only on programs made of those listed here.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, subjaxprs
from jaxtyping import Array

from .single_kernel import MOST_REDUCED, REDUCTIONS, SCATTERS, replaced, rewritten

U = TypeVar("U")
Merge = Callable[[Callable[[list[Array]], Any], list[Array]], Any]

_SELF_CONTAINED = set(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    closed_call complex concatenate cond conj convert_element_type copy cos
    custom_jvp_call custom_linear_solve custom_vmap_call div dynamic_slice
    dynamic_update_slice empty2 eq erf exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul ne
    neg not optimization_barrier or pad pow real rem remat2 reshape rev round rsqrt scan
    select_n shift_left shift_right_logical sign sin slice
    spidec_mix spidec_once
    spidec_row split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor
    """.split()
)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All operations, those inside calls and loops too."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def needs_marking() -> bool:
    # With several devices, XLA may add communication to the call.
    return on_one_cpu() and jax.__version_info__ < (0, 11)


def in_one_kernel(fn: Callable[[list[Array]], U], inputs: list[Array]) -> U:
    """`fn(inputs)`. It must not be mapped or differentiated afterwards."""
    program, like = jax.make_jaxpr(fn, return_shape=True)(inputs)
    return jax.tree.structure(like).unflatten(_marked(program, *inputs))


def with_loops_in_kernels(fn: Callable[[list[Array]], U], inputs: list[Array]) -> U:
    """As `in_one_kernel`, but what follows a loop can be fused with its users."""

    def mark(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in ("while", "scan"):
            return equation
        types = [x.aval for x in equation.invars]
        loop = functools.partial(equation.primitive.bind, **equation.params)
        return replaced(
            equation, functools.partial(_marked, jax.make_jaxpr(loop)(*types))
        )

    program, like = jax.make_jaxpr(fn, return_shape=True)(inputs)
    jaxpr = program.jaxpr.replace(eqns=list(map(mark, program.eqns)))
    return jax.tree.structure(like).unflatten(
        eval_jaxpr(jaxpr, program.consts, *inputs)
    )


def _marked(program: ClosedJaxpr, *inputs: Array) -> list[Array]:
    plain = rewritten(program)
    if not all(map(_is_self_contained, equations(plain.jaxpr))):
        return jaxpr_as_fun(program)(*inputs)

    # XLA aborts on an input that the call does not use. So the call returns them all,
    # and the barriers keep XLA from dropping one or from folding it in as a constant.
    # They also make the call itself the source of each output, where the mark lands.
    @jax.jit
    def call(*inputs: Array) -> tuple[list[Array], tuple[Array, ...]]:
        return lax.optimization_barrier((jaxpr_as_fun(plain)(*inputs), inputs))

    def on_cpu(*inputs: Array) -> list[Array]:
        outputs = set_xla_metadata(
            call(*lax.optimization_barrier(inputs)),
            xla_cpu_small_call=True,
            inlineable=False,
        )
        return lax.optimization_barrier(outputs)[0]

    return lax.platform_dependent(*inputs, cpu=on_cpu, default=jaxpr_as_fun(program))


def _is_self_contained(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
    if name in SCATTERS:  # At one index, it becomes a plain update.
        return math.prod(shapes[1][:-1]) == 1
    if name in REDUCTIONS:
        return math.prod(shapes[0]) <= MOST_REDUCED
    return name in _SELF_CONTAINED
