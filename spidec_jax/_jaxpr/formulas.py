"""Reading a program as a graph of scalar formulas, and of the operations between them.

Every real number in it gets a label. Slices and stacks of numbers only move labels, and
chains of sums or of products become one formula each, which keeps their order.
"""

import collections
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .interpreter import ELEMENTWISE, interpret, result_type
from .rearranging import REARRANGING, rearranged

_LONGEST = 10_000
"""A longer array is a grid, whose few formulas are not worth a label for each entry."""


@dataclass(eq=False)
class Whole:
    """An input, a constant, or a result of an operation that stays as it is."""

    varies: bool
    """With t or y."""
    source: "Operation | None" = None
    constant: Any = None
    entries: np.ndarray | None = None


@dataclass(eq=False)
class Entry:
    """Of a flattened `Whole`."""

    whole: Whole
    index: int

    @property
    def varies(self) -> bool:
        return self.whole.varies


@dataclass(eq=False)
class Formula:
    equation: JaxprEqn
    operands: list["Scalar"]
    varies: bool
    weights: list[float] | None = None
    """If it is a sum."""
    is_product: bool = False
    divisor: "Scalar | None" = None

    @property
    def reads(self) -> list["Scalar"]:
        return self.operands if self.divisor is None else [*self.operands, self.divisor]


Scalar = Entry | Formula | float
Value = Whole | np.ndarray
"""The second is an array of `Scalar`."""


@dataclass(eq=False)
class Operation:
    equation: JaxprEqn
    operands: list[Value]
    results: list[Whole] = field(default_factory=list)


@dataclass(frozen=True)
class Graph:
    inputs: list[Whole]
    tasks: list[Formula | Operation]
    """In an order in which they can run."""
    outputs: list[Value]
    count: int
    """Of the scalar operations that the formulas stand for."""


def graph_of(jaxpr: Jaxpr) -> Graph:
    """Of a program whose last inputs are t and y."""
    types: list[Any] = [x.aval for x in jaxpr.invars]
    inputs = [Whole(k >= len(types) - 2) for k in range(len(types))]
    tasks: list[Formula | Operation] = []

    def rule(equation: JaxprEqn, values: list[Value]) -> list[Value]:
        results = _in_scalars(equation, values, types[-1].dtype, tasks)
        return _operation(equation, values, tasks) if results is None else results

    outputs = interpret(jaxpr, inputs, rule, lambda x: Whole(False, constant=x))
    count = sum(isinstance(x, Formula) for x in tasks)
    uses = collections.Counter(id(x) for task in tasks for x in sources(task))
    uses.update(id(x) for x in _sources_of(outputs))
    for task in tasks:
        if isinstance(task, Formula):
            _extend_chain(task, uses)
    return Graph(inputs, _needed(tasks, outputs), outputs, count)


def varies(x: Scalar | Value) -> bool:
    if isinstance(x, np.ndarray):
        return any(map(varies, x.flat))
    return isinstance(x, Whole | Entry | Formula) and x.varies


def sources(task: Formula | Operation) -> list[Formula | Operation]:
    return _sources_of(task.reads if isinstance(task, Formula) else task.operands)


def _sources_of(values: list) -> list[Formula | Operation]:
    flat = [y for x in values for y in (x.flat if isinstance(x, np.ndarray) else [x])]
    wholes = [x.whole if isinstance(x, Entry) else x for x in flat]
    found = [x.source if isinstance(x, Whole) else x for x in wholes]
    return [x for x in found if isinstance(x, Formula | Operation)]


def _operation(equation: JaxprEqn, values: list[Value], tasks: list) -> list[Value]:
    task, varying = Operation(equation, values), any(map(varies, values))
    task.results = [Whole(varying, task) for _ in equation.outvars]
    tasks.append(task)
    return list(task.results)


def _in_scalars(
    equation: JaxprEqn, values: list[Value], dtype: np.dtype, tasks: list
) -> list[Value] | None:
    """None for an operation on whole arrays, or on other types."""
    name, variables = equation.primitive.name, [*equation.invars, *equation.outvars]
    types: list[Any] = [x.aval for x in variables]
    if any(getattr(x, "size", 0) > _LONGEST for x in types):
        return None
    if name in ("scatter", "scatter-add") and types[0].dtype == dtype:
        return _with_entry(equation, values, tasks)
    if not values or any(getattr(x, "dtype", None) != dtype for x in types):
        return None
    if name == "convert_element_type":
        return values
    single = [x.size == 1 for x in types]
    if name in REARRANGING:
        pairs = zip(values, single, strict=False)
        loose = all(one or isinstance(x, np.ndarray) for x, one in pairs)
        joins = name != "broadcast_in_dim" and loose
        if not (joins or all(single[len(values) :])):
            return None
        return list(rearranged(equation, list(map(_labels, values, equation.invars))))
    if name not in ELEMENTWISE or not all(single):
        return None
    operands = [x.item() for x in map(_labels, values, equation.invars)]
    formula = _formula(equation, name, operands)
    # Among others it would get a tangent of zero, which an infinite slope makes NaN.
    if not (formula.varies or formula.weights or name == "mul"):
        return None
    tasks.append(formula)
    return [np.full(result_type(equation).shape, formula, object)]


def _labels(value: Value, var: Any) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    if value.constant is not None and var.aval.size == 1:
        return np.full(var.aval.shape, float(np.asarray(value.constant).item()), object)
    if value.entries is None:
        value.entries = np.array(
            [Entry(value, k) for k in range(var.aval.size)], object
        )
    return value.entries.reshape(var.aval.shape)


def _formula(equation: JaxprEqn, name: str, operands: list[Scalar]) -> Formula:
    formula = Formula(equation, operands, any(map(varies, operands)))
    formula.weights = {"add": [1.0, 1.0], "sub": [1.0, -1.0], "neg": [-1.0]}.get(name)
    if name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
        formula.operands, name = operands * 2, "mul"
    formula.is_product = name in ("mul", "div")
    if name == "div":
        formula.divisor = operands.pop()
    return formula


def _with_entry(
    equation: JaxprEqn, values: list[Value], tasks: list
) -> list[Value] | None:
    """`vector.at[k].set(x)` or `.add(x)`, for a constant k."""
    table, index, update = equation.invars
    types: list[Any] = [table.aval, index.aval, update.aval]
    k = _uniform(values[1])
    if [x.ndim for x in types] != [1, 1, 0] or k is None or not 0 <= k < types[0].size:
        return None
    if (fill := _uniform(values[0])) is None:
        labels = _labels(values[0], table).copy()
    else:
        labels = np.full(types[0].shape, float(fill), object)
    new = _labels(values[2], update).item()
    if equation.primitive.name == "scatter-add":
        tasks.append(new := _formula(equation, "add", [labels.item(k), new]))
    labels[k] = new
    return [labels]


def _uniform(value: Value) -> Any:
    """The constant that `value` is a broadcast of, if it is."""
    if not isinstance(value, Whole):
        return None
    if value.source is None:
        one = value.constant is not None and np.size(value.constant) == 1
        return np.asarray(value.constant).item() if one else None
    broadcast = value.source.equation.primitive.name == "broadcast_in_dim"
    return _uniform(value.source.operands[0]) if broadcast else None


def _extend_chain(formula: Formula, uses: collections.Counter) -> None:
    """Take in one operand of the same kind that nothing else reads."""
    own = {
        k: x
        for k, x in enumerate(formula.operands)
        if isinstance(x, Formula) and uses[id(x)] == 1
    }
    if formula.is_product:
        for k, x in own.items():
            if x.is_product and x.divisor is None:
                del formula.operands[k]
                formula.operands = x.operands + formula.operands
                return
    if (weights := formula.weights) is None:
        return
    for k, x in own.items():
        if x.is_product and x.divisor is None and len(x.operands) == 2:
            number, other = sorted(x.operands, key=lambda y: not isinstance(y, float))
            if isinstance(number, float) and number != 0:
                formula.operands[k], weights[k] = other, weights[k] * number
    for k, x in own.items():
        if x.weights is not None:
            sign = weights.pop(k)
            del formula.operands[k]
            formula.weights = [sign * weight for weight in x.weights] + weights
            formula.operands = x.operands + formula.operands
            return


def _needed(tasks: list, outputs: list[Value]) -> list:
    needed = set(_sources_of(outputs))
    for task in reversed(tasks):
        if task in needed:
            needed.update(sources(task))
    return [task for task in tasks if task in needed]
