"""The one interpreter under every pass over a jaxpr.

A pass chooses what stands for a value (a flag, a set of components, an array with its
error bound) and gives a rule that maps an equation's operands to its results.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, TypeVar, cast

from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .._xla.versions import without_constants

T = TypeVar("T")

MOVES = frozenset(
    """
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice
    dynamic_update_slice gather pad reshape rev scatter select_n slice split squeeze
    spidec_materialize stack tile transpose unstack
    """.split()
)
"""Each entry of the result is a copy of an entry of an operand."""

SUMS = frozenset({"add", "add_any", "sub", "cumsum", "reduce_sum", "scatter-add"})
"""Each entry of the result is a sum or a difference of entries of the operands."""
ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type cos cosh digamma div erf erf_inv erfc exp exp2 expm1 floor imag
    integer_pow lgamma log log1p logistic max min mul neg pow real rem round rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    """.split()
)
CONTRACTIONS = frozenset({"dot_general", "conv_general_dilated"})

JIT_CALLS = {"jit": "jaxpr"}
"""Calls whose body can stand in for them, each with the parameter that holds it."""

VALUE_CALLS = JIT_CALLS | {"custom_jvp_call": "call_jaxpr"}
"""The same, for a pass that need not keep a user's custom derivatives."""


def interpret(
    program: Any,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], list[T]],
    constant: Callable[[Any], T],
    calls: Mapping[str, str] = JIT_CALLS,
    whole: Container[str] = (),
) -> list[T]:
    """Evaluate an open or closed jaxpr on values of any type.

    Args:
        program: The jaxpr.
        inputs: A value for each of its inputs.
        rule: From an equation and the values of its operands, those of its results.
        constant: From a literal or a constant of the jaxpr, its value.
        calls: The calls to enter, so that `rule` sees the equations inside them.
        whole: The names of jitted functions that `rule` is to see as one equation.
    """
    constants = getattr(program, "consts", ())
    is_open = isinstance(program, Jaxpr) and not len(constants)
    jaxpr = program if is_open else without_constants(program)
    known = dict(zip(jaxpr.invars, [*map(constant, constants), *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[T]:
        return [constant(x.val) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        name, params = equation.primitive.name, equation.params
        if name in calls and params.get("name", "") not in whole:
            inner = params[calls[name]]
            results = interpret(inner, operands, rule, constant, calls, whole)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def result_type(equation: JaxprEqn) -> ShapedArray:
    return cast(ShapedArray, equation.outvars[0].aval)


def calls_out(equation: JaxprEqn) -> bool:
    """Has it a side effect or a host callback? A pass may then not run it twice."""
    return bool(equation.effects) or "callback" in equation.params


def apply(equation: JaxprEqn, *operands: Any) -> list[Array]:
    """The results of `equation` on these operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        params: Any = primitive.get_bind_params(equation.params)
        results = primitive.bind(*operands, **params)
    return list(results) if primitive.multiple_results else [results]
