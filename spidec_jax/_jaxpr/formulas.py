"""Reading f as scalar formulas, among the array operations that stay as they are.

A chain of additions becomes one sum and a chain of multiplications one product, in
their original order, so that `vectorise` can run many formulas of one kind at once.
The `Scalar` nodes made here are:

    "load"      `value` is an `ArrayValue` and a flat index into it
    "sum"       `value` holds a weight for each of `args`
    "product"   of `args`
    "quotient"  the product of `args[:-1]`, over `args[-1]`
    "apply"     `value` is the equation of any other elementwise operation
"""

import collections
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .interpreter import ELEMENTWISE, interpret, result_type
from .rearranging import REARRANGING, rearranged
from .scalars import Scalar, constant, each, reachable

_LONGEST_ARRAY = 10_000
"""A longer array is a grid, which is not worth a node for each entry."""

_WEIGHTS = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,)}


@dataclass(eq=False)
class ArrayValue:
    """An input, a constant, or a result of an `ArrayOperation`."""

    source: "ArrayOperation | None" = None
    constant: Any = None
    loads: np.ndarray | None = None
    """A node for each entry, made when a formula first reads one."""


Value = ArrayValue | np.ndarray
"""A whole array, or a NumPy array of `Scalar`."""


@dataclass(eq=False)
class ArrayOperation:
    """An equation that is not split into scalars."""

    equation: JaxprEqn
    operands: list[Value]
    results: list[ArrayValue] = field(default_factory=list)


Task = Scalar | ArrayOperation


class Formulas:
    """The graph of a jaxpr whose last two inputs are t and y."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.dtype: np.dtype = jaxpr.invars[-1].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
        self.inputs = [ArrayValue() for _ in jaxpr.invars]
        self._varying: set[ArrayValue | Scalar] = set(self.inputs[-2:])
        self.tasks: list[Task] = []
        """The formulas and array operations, each after those that it reads."""
        self.outputs: list[Value] = interpret(
            jaxpr, self.inputs, self._rule, lambda x: ArrayValue(constant=x)
        )
        self.count = sum(isinstance(x, Scalar) for x in self.tasks)
        """The number of scalar operations in the jaxpr as written."""
        last = _producers(self.outputs)
        uses = collections.Counter(x for task in self.tasks for x in sources(task))
        uses.update(last)
        for task in self.tasks:
            if isinstance(task, Scalar):
                _extend_chain(task, uses)
        needed = reachable(last, sources)
        self.tasks = [task for task in self.tasks if task in needed]

    def varies(self, x: Scalar | Value) -> bool:
        """Does it depend on t or y?"""
        if isinstance(x, np.ndarray):
            return any(map(self.varies, x.flat))
        if isinstance(x, Scalar) and x.op == "load":
            return self.varies(x.value[0])
        return x in self._varying

    def _rule(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        if (results := self._in_scalars(equation, values)) is not None:
            return results
        task = ArrayOperation(equation, values)
        task.results = [ArrayValue(task) for _ in equation.outvars]
        if any(map(self.varies, values)):
            self._varying.update(task.results)
        self.tasks.append(task)
        return list(task.results)

    def _in_scalars(
        self, equation: JaxprEqn, values: list[Value]
    ) -> list[Value] | None:
        """The results as scalars; None for an operation on arrays or on other types."""
        name = equation.primitive.name
        types: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
        if any(getattr(x, "size", 0) > _LONGEST_ARRAY for x in types):
            return None
        if name in ("scatter", "scatter-add") and types[0].dtype == self.dtype:
            return self._with_entry(equation, values)
        if not values or any(getattr(x, "dtype", None) != self.dtype for x in types):
            return None
        if name == "convert_element_type":
            return values
        single = [x.size == 1 for x in types]
        if name in REARRANGING:
            pairs = zip(values, single, strict=False)
            split = all(one or isinstance(x, np.ndarray) for x, one in pairs)
            joins_scalars = name != "broadcast_in_dim" and split
            if not (joins_scalars or all(single[len(values) :])):
                return None
            return list(rearranged(equation, [*map(_scalars, values, equation.invars)]))
        if name not in ELEMENTWISE or not all(single):
            return None
        # Grouped with others, an operation on constants would get a zero tangent. An
        # infinite slope would turn that into NaN, so only sums and products may be.
        if not (any(map(self.varies, values)) or name in _WEIGHTS or name == "mul"):
            return None
        args = tuple(x.item() for x in map(_scalars, values, equation.invars))
        formula = self._formula(equation, name, args)
        return [np.full(result_type(equation).shape, formula, object)]

    def _formula(
        self, equation: JaxprEqn, name: str, args: tuple[Scalar, ...]
    ) -> Scalar:
        if name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
            name, args = "mul", args * 2
        if name in _WEIGHTS:
            formula = Scalar("sum", self.dtype, args, _WEIGHTS[name])
        elif name in ("mul", "div"):
            formula = Scalar(
                "product" if name == "mul" else "quotient", self.dtype, args
            )
        else:
            formula = Scalar("apply", self.dtype, args, equation)
        if any(map(self.varies, args)):
            self._varying.add(formula)
        self.tasks.append(formula)
        return formula

    def _with_entry(
        self, equation: JaxprEqn, values: list[Value]
    ) -> list[Value] | None:
        """`vector.at[k].set(x)` or `.add(x)`, if k is a constant within range."""
        vector, _, update = equation.invars
        types: list[Any] = [x.aval for x in equation.invars]
        k, ranks = _uniform(values[1]), [x.ndim for x in types]
        if ranks != [1, 1, 0] or k is None or not 0 <= k < types[0].size:
            return None
        if (fill := _uniform(values[0])) is None:
            entries = _scalars(values[0], vector).copy()
        else:
            entries = np.full(types[0].shape, constant(fill, self.dtype), object)
        new = _scalars(values[2], update).item()
        if equation.primitive.name == "scatter-add":
            new = self._formula(equation, "add", (entries.item(k), new))
        entries[k] = new
        return [entries]


def sources(task: Task) -> list[Task]:
    """The tasks whose results `task` reads."""
    return _producers(task.args if isinstance(task, Scalar) else task.operands)


def _producers(values: Any) -> list[Task]:
    def producer(x: Scalar | ArrayValue) -> Task | None:
        if isinstance(x, ArrayValue):
            return x.source
        return None if x.known else producer(x.value[0]) if x.op == "load" else x

    flat = (y for x in values for y in (x.flat if isinstance(x, np.ndarray) else [x]))
    return [x for x in map(producer, flat) if x is not None]


def _scalars(value: Value, variable: Any) -> np.ndarray:
    """The entries of `value`, which has the type of the jaxpr's `variable`."""
    like = variable.aval
    if isinstance(value, np.ndarray):
        return value
    if value.constant is not None and like.size == 1:
        return np.full(like.shape, constant(value.constant, like.dtype), object)
    if value.loads is None:
        value.loads = each(
            lambda k: Scalar("load", like.dtype, value=(value, k)), np.arange(like.size)
        )
    return value.loads.reshape(like.shape)


def _uniform(value: Value) -> Any:
    """The number that `value` is a broadcast of; None if it is no such constant."""
    if not isinstance(value, ArrayValue):
        return None
    if value.source is None:
        one = value.constant is not None and np.size(value.constant) == 1
        return np.asarray(value.constant).item() if one else None
    broadcast = value.source.equation.primitive.name == "broadcast_in_dim"
    return _uniform(value.source.operands[0]) if broadcast else None


def _extend_chain(formula: Scalar, uses: collections.Counter) -> None:
    """Merge into a sum or product one operand of its kind that nothing else reads."""
    args = list(formula.args)
    unshared = {k: x for k, x in enumerate(args) if uses[x] == 1}
    if formula.op in ("product", "quotient"):
        factors = len(args) - (formula.op == "quotient")
        for k, x in unshared.items():
            if x.op == "product" and k < factors:
                formula.args = (*x.args, *args[:k], *args[k + 1 :])
                return
    if formula.op != "sum":
        return
    weights = list(formula.value)
    for k, x in unshared.items():  # A term c * x becomes x, with weight c.
        if x.op == "product" and len(x.args) == 2:
            number, other = sorted(x.args, key=lambda y: not y.known)
            if number.known and number.value != 0:
                args[k], weights[k] = other, weights[k] * float(number.value)
    for k, x in unshared.items():
        if x.op == "sum":
            sign = weights.pop(k)
            del args[k]
            args, weights = [*x.args, *args], [*(sign * w for w in x.value), *weights]
            break
    formula.args, formula.value = tuple(args), tuple(weights)
