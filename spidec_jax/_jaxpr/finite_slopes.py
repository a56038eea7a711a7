"""Rewriting f so that the chain rule never multiplies zero by infinity.

`1 / (1 + K / y)` and `(t / a) ** b` have finite values and derivatives where y or t is
zero, but an operation on the way is infinite there, or its slope is. If the operation
is infinite, slopes are taken with y just above its zeros. A slope that is still not
finite is set to zero.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters import ad, batching
from jaxtyping import Array

from .._xla.primitive import define
from .._xla.settings import solver_settings
from .interpreter import apply, calls_out, interpret
from .traits import Traits, input_traits, is_singular, result_traits, traits_of

_NUDGE = 0.4
"""A zero of y is moved to this power of the least float, whose square is in range."""


class _Node(NamedTuple):
    value: Any
    traits: Traits = Traits.NONE
    nudged: Array | None = None
    """The value with y just above its zeros, if that may differ."""


def with_finite_slopes(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """Evaluate `jaxpr`, whose last inputs are t and y, with those derivative rules."""
    nodes = list(map(_Node, inputs, input_traits(jaxpr)))
    if Traits.POLE in traits_of(jaxpr):
        y = lax.stop_gradient(inputs[-1])
        nudged = jnp.where(y == 0, float(jnp.finfo(y.dtype).tiny) ** _NUDGE, y)
        nodes[-1] = nodes[-1]._replace(nudged=nudged)
    return [x.value for x in interpret(jaxpr, nodes, _rule, _Node)]


def slope(equation: JaxprEqn, operands: Sequence, index: int) -> Array:
    """The partial derivative of an elementwise `equation` in its operand `index`."""

    def along(x: Array) -> Array:
        return apply(equation, *operands[:index], x, *operands[index + 1 :])[0]

    x = jnp.asarray(operands[index])
    return jax.jvp(along, (x,), (jnp.ones_like(x),))[1]


def _rule(equation: JaxprEqn, nodes: list[_Node]) -> list[_Node]:
    values, traits = [x.value for x in nodes], [x.traits for x in nodes]
    near, nudged = [], [None] * len(equation.outvars)
    if any(x.nudged is not None for x in nodes) and not calls_out(equation):
        near = [
            lax.stop_gradient(x.value) if x.nudged is None else x.nudged for x in nodes
        ]
        nudged = apply(equation, *near)
    if is_singular(equation, traits) and not any(map(jnp.iscomplexobj, values)):
        results = [_guarded(equation)(values, near)]
    else:
        results = apply(equation, *values)
    return list(map(_Node, results, result_traits(equation, traits), nudged))


def _guarded(equation: JaxprEqn) -> Callable[[list, list], Array]:
    """`equation` with a finite derivative, as a function of its operands and nudged
    ones."""

    @jax.custom_jvp
    def finite_slopes(operands: list, near: list) -> Array:
        return apply(equation, *operands)[0]

    @solver_settings()
    def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (operands, near), changes = primals, tangents[0]
        at = value = finite_slopes(operands, near)
        if near:
            is_finite = jnp.isfinite(sum(map(jnp.abs, operands), jnp.abs(value)))
            operands = [
                jnp.where(is_finite, *x) for x in zip(operands, near, strict=True)
            ]
            at = apply(equation, *operands)[0]

        def finite(x: Array) -> Array:
            return jnp.where(jnp.isfinite(x) & jnp.isfinite(at), x, 0)

        def term(index: int) -> Array:
            if equation.primitive.name == "div" and index == 1:
                # In two factors, since the square of a small divisor underflows.
                return -finite(at) * (finite(1 / operands[1]) * changes[1])
            return finite(slope(equation, operands, index)) * changes[index]

        moving = [i for i, x in enumerate(changes) if type(x) is not SymbolicZero]
        if not moving:
            return value, jnp.zeros_like(value)
        return value, _in_range_p.bind(sum(map(term, moving[1:]), term(moving[0])))

    finite_slopes.defjvp(jvp, symbolic_zeros=True)
    return finite_slopes


# Sets an infinite tangent to zero, as reverse mode would by underflow. It is a
# primitive so that JAX accepts it as linear.
_in_range_p = define(
    "spidec_in_range", lambda x: jnp.where(jnp.isinf(x), 0, x), lambda x: x
)
ad.deflinear2(_in_range_p, lambda cotangent, _: [cotangent])
batching.defvectorized(_in_range_p)
