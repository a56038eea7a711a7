"""Going through a program one operation at a time, with values of any kind."""

from collections.abc import Callable, Container, Sequence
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
SUMS = frozenset({"add", "add_any", "sub", "cumsum", "reduce_sum", "scatter-add"})
ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type cos cosh digamma div erf erf_inv erfc exp exp2 expm1 floor imag
    integer_pow lgamma log log1p logistic max min mul neg pow real rem round rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    """.split()
)
CONTRACTIONS = frozenset({"dot_general", "conv_general_dilated"})


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], list[T]],
    constant: Callable[[Any], T],
    keep_derivatives: bool = True,
    whole: Container[str] = (),
) -> list[T]:
    """The outputs, by `rule` for each operation.

    Calls are opened where they can be, but for those of the functions named `whole`.
    """
    calls = {"jit": "jaxpr"}
    if not keep_derivatives:
        calls["custom_jvp_call"] = "call_jaxpr"
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[T]:
        return [constant(x.val) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        name, params = equation.primitive.name, equation.params
        if name in calls and params.get("name", "") not in whole:
            inner = params[calls[name]]
            results = interpret_inner(
                inner, operands, rule, constant, keep_derivatives, whole
            )
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def interpret_inner(
    inner: Any,
    operands: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], list[T]],
    constant: Callable[[Any], T],
    keep_derivatives: bool = True,
    whole: Container[str] = (),
) -> list[T]:
    """`interpret`, for the program of a call, a branch or a loop, which has constants."""
    inputs = [*map(constant, getattr(inner, "consts", ())), *operands]
    jaxpr = without_constants(inner) if hasattr(inner, "consts") else inner
    return interpret(jaxpr, inputs, rule, constant, keep_derivatives, whole)


def result_type(equation: JaxprEqn) -> ShapedArray:
    return cast(ShapedArray, equation.outvars[0].aval)


def calls_out(equation: JaxprEqn) -> bool:
    """Then it may not be run more often than the program would."""
    return bool(equation.effects) or "callback" in equation.params


def apply(equation: JaxprEqn, *operands: Any) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        params: Any = primitive.get_bind_params(equation.params)
        results = primitive.bind(*operands, **params)
    return list(results) if primitive.multiple_results else [results]
