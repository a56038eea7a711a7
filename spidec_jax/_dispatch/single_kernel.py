"""Compiling a small solve into one CPU function, on JAX 0.10 only.

XLA's CPU runtime charges for every kernel it starts, and on a small state that is most
of the time. Later versions merge a small loop's kernels unasked. JAX 0.10, the last
for Python 3.11, does so only for a call marked as below, and then fails on operations
that need the runtime. So small products, sums and scatters are rewritten as arithmetic
and loops, and the mark goes only on programs made of the operations listed here.

Later versions never import this file. Delete it with the support for JAX 0.10.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from .._jaxpr.interpreter import result_type
from .._jaxpr.programs import equations
from .._xla.fusion import materialize
from .._xla.lanes import row_by_row
from .._xla.products import MOST_TERMS, Axes, leading, product_terms
from .pieces import in_pieces, is_too_long

_SELF_CONTAINED = set(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    closed_call complex concatenate cond conj convert_element_type copy cos
    custom_jvp_call custom_linear_solve custom_vmap_call div dynamic_slice
    dynamic_update_slice empty2 eq erf exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul ne
    neg not optimization_barrier or pad pow real rem remat2 reshape rev round rsqrt scan
    select_n shift_left shift_right_logical sign sin slice
    spidec_hide_on_cpu spidec_in_range spidec_materialize spidec_matmul
    spidec_product spidec_sparse_product spidec_with_row
    spidec_row split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor
    """.split()
)
_MOST_REDUCED = 4095
"""XLA writes the loop of a reduction itself, up to this many elements."""
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_SCATTERS = {"scatter", "scatter-add"}
_MOST_PRODUCTS = 8
"""Terms of a matrix product that are written out. More are slower than a library."""


def in_one_kernel(
    fn: Callable[..., list[Array]], only_loops: bool, *inputs: Array
) -> list[Array]:
    """`fn(*inputs)`. It must not be mapped or differentiated afterwards.

    With `only_loops`, what follows a loop can still be fused with its users.
    """

    program = jax.make_jaxpr(fn)(*inputs)
    if not only_loops and (plain := _self_contained(program)):
        return _marked(plain, set(), *inputs)
    return jaxpr_as_fun(_changed(_with_loops_marked, program))(*inputs)


def _with_loops_marked(equation: JaxprEqn) -> JaxprEqn:
    """Mark the outermost loops that can be."""
    if equation.primitive.name in ("while", "scan"):
        loop = functools.partial(equation.primitive.bind, **equation.params)
        program = jax.make_jaxpr(loop)(*(x.aval for x in equation.invars))
        if plain := _self_contained(program):
            if is_too_long(equation, inside=False):
                return _cut(equation)
            return _replaced(
                equation, functools.partial(_marked, plain, _large(equation))
            )
    elif equation.primitive.name != "cond":
        return equation
    return _changed_within(_with_loops_marked, equation)


def _cut(equation: JaxprEqn) -> JaxprEqn:
    """A `while` or a `cond` that stays with the runtime, around marked pieces."""
    params = equation.params
    if equation.primitive.name == "cond":
        branches = tuple(_in_pieces(rewritten(x)) for x in params["branches"])
        return equation.replace(params=params | {"branches": branches})
    body, first = rewritten(params["body_jaxpr"]), params["body_nconsts"]

    def copy(x: Array) -> Array:
        small = x.size <= _MOST_REDUCED and x.dtype.kind in "biuf"
        return materialize(x) if small else x

    def on_copies(*inputs: Array) -> list[Array]:
        # XLA would make these copies anyway, with a kernel for each.
        return jaxpr_as_fun(body)(*inputs[:first], *map(copy, inputs[first:]))

    pieces = _in_pieces(jax.make_jaxpr(on_copies)(*body.in_avals))
    return equation.replace(params=params | {"body_jaxpr": pieces})


def _in_pieces(program: ClosedJaxpr) -> ClosedJaxpr:
    def call(piece: ClosedJaxpr) -> JaxprEqn:
        marked = functools.partial(_marked, piece, _updated(piece.jaxpr))
        return _call_of(marked, piece.in_avals)

    return in_pieces(program, call, _cut)


def _self_contained(program: ClosedJaxpr) -> ClosedJaxpr | None:
    # Rewriting traces, so first see whether it would help.
    if all(_plain_form(x) or _is_self_contained(x) for x in equations(program.jaxpr)):
        plain = rewritten(program)
        if all(map(_is_self_contained, equations(plain.jaxpr))):
            return plain
    return None


def _updated(jaxpr: Jaxpr) -> set[int]:
    """The `_large` inputs of any of its operations."""
    large = {id(x.invars[k]) for x in jaxpr.eqns for k in _large(x)}
    return {k for k, x in enumerate(jaxpr.invars) if id(x) in large}


def _large(equation: JaxprEqn) -> set[int]:
    """The inputs that a `while` or an update changes, and that are dear to copy."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _updated(params["jaxpr"].jaxpr)
    if name == "dynamic_update_slice":
        return {0} if result_type(equation).size > _MOST_REDUCED else set()
    if name != "while":
        return set()
    body, first = params["body_jaxpr"].jaxpr, params["cond_nconsts"]
    read = {id(x) for inner in body.eqns for x in inner.invars}
    carried = list(enumerate(body.invars, first))[params["body_nconsts"] :]
    return {k for k, x in carried if id(x) in read and x.aval.size > _MOST_REDUCED}


def _marked(plain: ClosedJaxpr, used: set[int], *inputs: Array) -> list[Array]:
    # XLA aborts on an input that the call does not use. So the call returns the others,
    # and the barriers keep XLA from dropping one or from folding it in as a constant.
    # They also make the call itself the source of each output, where the mark lands.
    @jax.jit
    def call(*inputs: Array) -> tuple[list[Array], tuple[Array, ...]]:
        others = tuple(x for k, x in enumerate(inputs) if k not in used)
        return lax.optimization_barrier((jaxpr_as_fun(plain)(*inputs), others))

    outputs = set_xla_metadata(
        call(*lax.optimization_barrier(inputs)),
        xla_cpu_small_call=True,
        inlineable=False,
    )
    return lax.optimization_barrier(outputs)[0]


def _is_self_contained(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
    if name in _SCATTERS:  # At one index, it becomes a plain update.
        return math.prod(shapes[1][:-1]) == 1
    if name in _REDUCTIONS:
        return math.prod(shapes[0]) <= _MOST_REDUCED
    return name in _SELF_CONTAINED


def rewritten(program: ClosedJaxpr) -> ClosedJaxpr:
    return _changed(_rewritten_equation, program)


def _changed(change: Callable[[JaxprEqn], JaxprEqn], value: Any) -> Any:
    """A program, or a parameter that holds some; the same object if nothing changes."""
    if isinstance(value, ClosedJaxpr):
        jaxpr = _changed(change, value.jaxpr)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, Jaxpr):
        equations = _each(change, value.eqns)
        return value if equations is value.eqns else value.replace(eqns=list(equations))
    inner = functools.partial(_changed, change)
    if not isinstance(value, tuple) or (new := _each(inner, value)) is value:
        return value
    return getattr(value, "_make", tuple)(new)  # A named tuple keeps its type.


def _changed_within(
    change: Callable[[JaxprEqn], JaxprEqn], equation: JaxprEqn
) -> JaxprEqn:
    old = tuple(equation.params.values())
    if (new := _changed(change, old)) is old:
        return equation
    return equation.replace(params=dict(zip(equation.params, new, strict=True)))


def _replaced(equation: JaxprEqn, fn: Callable) -> JaxprEqn:
    """A call of `fn` with the same inputs and outputs."""
    call = _call_of(fn, [x.aval for x in equation.invars])
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _call_of(fn: Callable, types: list[Any]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(fn))(*types).eqns
    return call


def _each(fn: Callable, items: Any) -> Any:
    new = tuple(map(fn, items))
    return items if all(a is b for a, b in zip(new, items, strict=True)) else new


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    if plain := _plain_form(equation):
        return _replaced(equation, functools.partial(plain, equation))
    return _changed_within(_rewritten_equation, equation)


def _plain_form(equation: JaxprEqn) -> Callable | None:
    inputs = [cast(ShapedArray, x.aval) for x in equation.invars]
    name = equation.primitive.name
    if name in _SCATTERS:
        return _scatter if math.prod(inputs[1].shape[:-1]) > 1 else None
    if name in _REDUCTIONS:
        terms = math.prod(inputs[0].shape[axis] for axis in equation.params["axes"])
        short = 0 < terms <= MOST_TERMS
        return _reduce if short and inputs[0].size > _MOST_REDUCED else None
    if name == "dot_general":
        terms = Axes.of(equation).count_terms(inputs[0])
        work = terms * result_type(equation).size
        small = terms <= _MOST_PRODUCTS or work <= _MOST_REDUCED
        return _product if work and small else None
    return None


def _reduce(equation: JaxprEqn, x: Array) -> Array:
    terms = leading(x, equation.params["axes"])
    return materialize(row_by_row(_REDUCTIONS[equation.primitive.name], terms))


def _product(equation: JaxprEqn, a: Array, b: Array) -> Array:
    dtype = result_type(equation).dtype
    terms = product_terms(a.astype(dtype), b.astype(dtype), Axes.of(equation))
    if len(terms) > _MOST_PRODUCTS:
        return jnp.moveaxis(terms, 0, -1).sum(axis=-1, dtype=dtype)
    return materialize(row_by_row(jnp.add, terms))


def _scatter(equation: JaxprEqn, table: Array, indices: Array, updates: Array) -> Array:
    numbers = equation.params["dimension_numbers"]
    window = numbers.update_window_dims
    updates = leading(updates, [i for i in range(updates.ndim) if i not in window])
    # A batch axis becomes one more coordinate of each index.
    batch, shape = numbers.operand_batching_dims, (*indices.shape[:-1], 1)
    members = [
        lax.broadcasted_iota("int32", shape, axis)
        for axis in numbers.scatter_indices_batching_dims
    ]
    indices = jnp.concatenate([indices, *members], axis=-1)
    numbers = lax.ScatterDimensionNumbers(
        update_window_dims=tuple(range(len(window))),
        inserted_window_dims=tuple(sorted((*numbers.inserted_window_dims, *batch))),
        scatter_dims_to_operand_dims=(*numbers.scatter_dims_to_operand_dims, *batch),
    )
    params = equation.params | {"dimension_numbers": numbers}

    def put(table: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        return equation.primitive.bind(table, *entry, **params), None

    indices = leading(indices, range(indices.ndim - 1))
    return lax.scan(put, table, (indices, updates))[0]
