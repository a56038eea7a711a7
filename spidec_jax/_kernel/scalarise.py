"""Turning one member's jaxpr into a graph of scalar operations.

Arrays become NumPy arrays of scalars, so shapes vanish and constants fold. `Scalariser`
sends each primitive to `graph.OPERATIONS`, `functions.FUNCTIONS`, `indexing`,
`control`, `_jaxpr/rearranging.py` or a rule of its own.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .._jaxpr.interpreter import VALUE_CALLS, apply, interpret, result_type
from .._jaxpr.rearranging import REARRANGING, rearranged
from .._jaxpr.scalars import Scalar, boxed, constant, each
from .._xla.lanes import ANYWHERE
from .._xla.primitive import DEFINITIONS
from .._xla.products import Axes
from . import arrays, control, indexing
from .arrays import Complex, Stored, Value, literal
from .functions import FUNCTIONS
from .graph import BOOL, OPERATIONS, Graph
from .limits import CannotFuse

_MOST_FACTORS = 16
"""A power with a constant whole exponent up to this is written as a product."""

_RENAMED = {"add_any": "add", "le_to": "le", "lt_to": "lt", "prod": "mul", "sum": "add"}
_UNCHANGED = {
    "name",
    "pvary",
    "reshard",
    "spidec_hide_on_cpu",
    "spidec_materialize",
    "stop_gradient",
}
"""Primitives that return their operands."""
_CALLS = VALUE_CALLS | {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr",
}


class Scalariser:
    def __init__(self) -> None:
        self.graph = Graph()
        self._traces: dict[Any, Any] = {}

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        return interpret(program, inputs, self.rule, arrays.constant_array, _CALLS)

    def rule(self, equation: JaxprEqn, args: list[Value]) -> list[Value]:
        """The results of one equation. Its scalar operations are added to the graph."""

        def tidy(x: Any, variable: Any) -> Value:
            dtype: Any = getattr(variable.aval, "dtype", None)
            if isinstance(x, Stored):
                return x
            if arrays.is_narrow(dtype):
                return each(functools.partial(arrays.wrapped, self.graph, dtype), x)
            return boxed(x)

        results = self._results(equation, args)
        results = results if isinstance(results, list) else [results]
        return [tidy(*x) for x in zip(results, equation.outvars, strict=True)]

    def _results(self, equation: JaxprEqn, args: list[Value]) -> Any:
        """The rules that can leave an operand in memory. `_computed` has the others."""
        name, params, graph = equation.primitive.name, equation.params, self.graph
        load = functools.partial(arrays.loaded, graph)
        if name in _CALLS:
            return self.run(params[_CALLS[name]], args)
        if equation.primitive is ANYWHERE:
            return each(graph.highest, *args)
        if name in REARRANGING:
            if len(args) == 1 and isinstance(x := args[0], Stored):
                return [Stored(x.buffer, y) for y in rearranged(equation, [x.rows])]
            return rearranged(equation, [*map(load, args)])
        if name in _UNCHANGED:
            return args
        if name.startswith("scatter") and name != "scatter_apply":
            op = _RENAMED.get(name[8:], name[8:])
            combine = self._operation(op) if op else lambda old, new: new
            if params["update_jaxpr"] is None or op:
                return indexing.scatter(
                    graph, params, args[0], load(args[1]), load(args[2]), combine
                )
        if equation.primitive in DEFINITIONS:
            return self._traced(DEFINITIONS[equation.primitive], equation, args)
        match name:
            case "convert_element_type":
                dtype, before = params["new_dtype"], equation.invars[0].aval
                if getattr(before, "dtype", None) == dtype:
                    return args
                return each(
                    functools.partial(arrays.convert, graph, dtype), load(*args)
                )
            case "dynamic_slice":
                starts = arrays.flatten(graph, args[1:])
                return indexing.window(graph, args[0], starts, params["slice_sizes"])
            case "dynamic_update_slice":
                starts = arrays.flatten(graph, args[2:])
                return indexing.updated(graph, args[0], load(args[1]), starts)
            case "gather":
                return indexing.gather(graph, params, args[0], load(args[1]))
            case "while":
                return control.while_loop(graph, self.run, params, args)
            case "scan":
                return control.scan(graph, self.run, equation, args)
            case "cond" if "branches_platforms" not in params:
                which = load(args[0]).item()
                return control.cond(
                    graph, self.run, params["branches"], which, args[1:]
                )
            case "custom_linear_solve":
                lengths = params["const_lengths"]
                first = lengths.matvec + lengths.vecmat
                inputs = [*args[first : first + lengths.solve], *args[sum(lengths) :]]
                return self.run(params["jaxprs"].solve, inputs)
            case "call_hi_primitive":
                # Newer JAX keeps some functions whole until they are lowered.
                types = (x.aval for x in equation.invars)
                traced: Any = jax.jit(functools.partial(apply, equation)).trace(*types)
                return self.run(traced.lojax.jaxpr, args)
        return self._computed(equation, [*map(load, args)])

    def _computed(self, equation: JaxprEqn, args: list[np.ndarray]) -> Any:
        """The rules that need all their operands as scalars."""
        name, params, graph = equation.primitive.name, equation.params, self.graph
        name = _RENAMED.get(name, name)
        if name == "div" and result_type(equation).dtype.kind == "i":
            return each(self._quotient, *args)
        if name in OPERATIONS:
            return each(self._operation(name), *args)
        if name == "pow" and (whole := _whole_number(args[1])) is not None:
            power = functools.partial(FUNCTIONS["integer_pow"], y=whole)
            program = jax.make_jaxpr(power)(equation.invars[0].aval)
            (x,) = self.run(program, args[:1])
            return np.broadcast_to(arrays.loaded(graph, x), result_type(equation).shape)
        if name in FUNCTIONS:
            return self._traced(FUNCTIONS[name], equation, args)
        op = _RENAMED.get(name[7:], name[7:])
        if name.startswith("reduce_") and op in OPERATIONS:
            axes = params["axes"]
            return self._reduced(
                op, np.moveaxis(args[0], axes, range(len(axes))), equation
            )
        match name:
            case "not":
                return each(graph.invert, *args)
            case "select_n":
                which, result, *others = args
                for k, case in enumerate(others, 1):
                    chosen = each(functools.partial(self._equals, k), which)
                    result = arrays.where(graph, chosen, case, result)
                return result
            case "bitcast_convert_type":
                dtype = arrays.checked(params["new_dtype"])
                return each(lambda x: graph.bitcast(x, dtype), *args)
            case "optimization_barrier":
                return [each(graph.hidden, x) for x in args]
            case "complex":
                return each(Complex, *args)
            case "real" | "imag":
                return each(lambda z: getattr(z, name), *args)
            case "iota":
                places = np.indices(params["shape"])[params["dimension"]]
                return literal(places, params["dtype"])
            case "empty" | "empty2":
                like = result_type(equation)
                return literal(np.zeros(like.shape), like.dtype)
            case "pad":
                return _padded(args[0], args[1], params["padding_config"])
            case "dot_general":
                return self._product(equation, *args)
            case "custom_lin":
                raise CannotFuse("has only tangents, which f's jax.custom_vjp lacks")
        raise CannotFuse(f"has no {name!r} operation, which f uses")

    def _operation(self, op: str) -> Callable[..., Any]:
        return functools.partial(arrays.apply, self.graph, op)

    def _equals(self, k: int, x: Scalar) -> Scalar:
        return x if x.dtype == BOOL else self.graph.apply("eq", x, constant(k, x.dtype))

    def _quotient(self, x: Scalar, y: Scalar) -> Scalar:
        """Integer division towards zero, from the division of positive integers."""
        on = self.graph.apply
        size = on("div", on("abs", x), on("abs", y))
        negative = on("lt", on("xor", x, y), constant(0, x.dtype))
        return self.graph.select(negative, on("neg", size), size)

    def _traced(
        self, fn: Callable, equation: JaxprEqn, args: Sequence[Value]
    ) -> list[Value]:
        """Scalarise `fn`, which gets the equation's parameters that it names."""
        names = inspect.signature(fn).parameters
        params = {k: x for k, x in equation.params.items() if k in names}
        types = tuple(x.aval for x in equation.invars)
        if (key := (fn, types, *params.items())) not in self._traces:
            self._traces[key] = jax.make_jaxpr(functools.partial(fn, **params))(*types)
        return self.run(self._traces[key], args)

    def _reduced(self, op: str, terms: np.ndarray, equation: JaxprEqn) -> np.ndarray:
        """Reduce `terms` over the axes before those of the equation's result."""
        like = result_type(equation)
        if not terms.size:
            return literal(np.full(like.shape, op in ("and", "mul")), like.dtype)
        combine = functools.partial(each, self._operation(op))
        return boxed(functools.reduce(combine, terms.reshape(-1, *like.shape)))

    def _product(self, equation: JaxprEqn, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        axes, dtype = Axes.of(equation), result_type(equation).dtype
        convert = functools.partial(arrays.convert, self.graph, dtype)
        a, b = each(convert, a), each(convert, b)
        factors = axes.aligned(a, axes.a), axes.aligned(b, axes.b)
        terms = each(self._operation("mul"), *factors)
        return self._reduced("add", terms, equation)


def _whole_number(x: np.ndarray) -> int | None:
    values = {y.value if y.known else np.nan for y in x.flat}
    whole = len(values) == 1 and values <= {*range(-_MOST_FACTORS, _MOST_FACTORS + 1)}
    return int(values.pop()) if whole else None


def _padded(x: np.ndarray, fill: np.ndarray, config: Sequence[Any]) -> np.ndarray:
    for axis, (low, high, between) in enumerate(config):
        places = low + (between + 1) * np.arange(x.shape[axis])
        length = low + high + max(x.shape[axis] * (between + 1) - between, 0)
        inside = (places >= 0) & (places < length)
        old = np.moveaxis(x, axis, 0)
        new = np.full((length, *old.shape[1:]), fill[()], object)
        new[places[inside]] = old[inside]
        x = np.moveaxis(new, 0, axis)
    return x
