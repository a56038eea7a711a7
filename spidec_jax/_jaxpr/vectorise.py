"""Running many scalar formulas as a few operations on arrays.

XLA compiles a kernel for each component of such an f, at each place that calls it, and
copies every shared flux into each. Here all the formulas of one kind whose operands are
ready run as one operation, on operands that are gathered by constant indices.
"""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._xla.fusion import materialize
from .._xla.sparse_product import SparseMatrix, sparse_product
from .formulas import (
    Entry,
    Formula,
    Graph,
    Operation,
    Scalar,
    Value,
    Whole,
    sources,
    varies,
)
from .interpreter import apply

Stage = list[Formula] | Operation


def stages_of(graph: Graph) -> list[Stage]:
    """Few groups of formulas, by always serving the longest chain that is left."""
    before = {task: set(sources(task)) for task in graph.tasks}
    after: dict[Any, list] = {task: [] for task in graph.tasks}
    depth = dict.fromkeys(graph.tasks, 0)
    for task in reversed(graph.tasks):
        for source in before[task]:
            after[source].append(task)
            depth[source] = max(depth[source], depth[task] + 1)
    ready, stages = [task for task in graph.tasks if not before[task]], []
    while ready:
        first = max(ready, key=lambda x: (isinstance(x, Operation), depth[x]))
        kind = _kind(first)
        group = [task for task in ready if _kind(task) == kind]
        ready = [task for task in ready if _kind(task) != kind]
        stages.append(first if isinstance(first, Operation) else group)
        for task in group:
            for user in after[task]:
                before[user].remove(task)
                if not before[user]:
                    ready.append(user)
    return stages


def _kind(task: Formula | Operation) -> Hashable:
    """Constants stay apart from what varies, so that they get no tangent."""
    if isinstance(task, Operation):
        return task
    if task.weights is not None:
        return "sum", task.varies
    if task.is_product:
        return "product", task.varies, task.divisor is not None and varies(task.divisor)
    params = tuple(task.equation.params.items())
    return task.equation.primitive, params, tuple(map(varies, task.operands))


def run_stages(graph: Graph, stages: list[Stage], *inputs: Array) -> list[Array]:
    known = _Known(dict(zip(graph.inputs, inputs, strict=True)), inputs[-1].dtype)
    for stage in stages:
        if isinstance(stage, Operation):
            results = apply(stage.equation, *map(known.array, stage.operands))
            known.arrays.update(zip(stage.results, results, strict=True))
        else:
            block = Whole(stage[0].varies)
            known.arrays[block] = materialize(_evaluated(known, stage))
            known.places.update((x, Entry(block, k)) for k, x in enumerate(stage))
    return list(map(known.array, graph.outputs))


class _Known:
    """The values that have been computed."""

    def __init__(self, arrays: dict[Whole, Array], dtype: np.dtype) -> None:
        self.arrays, self.dtype = arrays, dtype
        self.places: dict[Formula, Entry] = {}

    def array(self, value: Value) -> Array:
        if isinstance(value, Whole):
            return self.arrays[value] if value.constant is None else value.constant
        return self.columns([list(value.flat)])[0].reshape(value.shape)

    def columns(self, columns: Sequence[Sequence[Scalar]]) -> list[Array]:
        """A vector for each, all from one pool."""
        pool, index = self.pool([x for column in columns for x in column])
        picked = sparse_product(SparseMatrix.selecting(index, len(pool)), pool)
        return jnp.split(picked, len(columns))

    def pool(self, scalars: Sequence[Scalar]) -> tuple[Array, np.ndarray]:
        """One vector that holds all of `scalars`, and where each of them is."""
        entries = [self.places[x] if isinstance(x, Formula) else x for x in scalars]
        wholes = dict.fromkeys(x.whole for x in entries if isinstance(x, Entry))
        numbers = list(dict.fromkeys(x for x in entries if isinstance(x, float)))
        parts = [jnp.ravel(self.array(x)) for x in wholes]
        starts = np.cumsum([len(numbers), *map(len, parts)])
        start = dict(zip(wholes, starts, strict=False))
        number = {x: k for k, x in enumerate(numbers)}
        index = [
            start[x.whole] + x.index if isinstance(x, Entry) else number[float(x)]
            for x in entries
        ]
        if numbers:
            # As a product, since an array would be one more input of the program.
            rows = np.arange(len(numbers))
            matrix = SparseMatrix((len(rows), 1), rows, 0 * rows, np.array(numbers))
            parts = [sparse_product(matrix, jnp.ones(1, self.dtype)), *parts]
        pool = materialize(jnp.concatenate(parts)) if len(parts) > 1 else parts[0]
        return pool, np.array(index)


def _evaluated(known: _Known, group: list[Formula]) -> Array:
    first = group[0]
    if first.weights is not None:
        pool, column = known.pool([x for formula in group for x in formula.operands])
        row = np.repeat(np.arange(len(group)), [len(x.operands) for x in group])
        weights = np.concatenate([x.weights or [] for x in group])
        matrix = SparseMatrix((len(group), len(pool)), row, column, weights)
        return sparse_product(matrix, pool)
    width = max(len(x.operands) for x in group)
    rows = [x.operands + [1.0] * (width - len(x.operands)) for x in group]
    columns = list(zip(*rows, strict=True))
    if not first.is_product:
        return apply(first.equation, *(known.columns([x])[0] for x in columns))[0]
    product = functools.reduce(operator.mul, known.columns(columns))
    if all(x.divisor is None for x in group):
        return product
    divisors = [1.0 if x.divisor is None else x.divisor for x in group]
    return product / known.columns([divisors])[0]
