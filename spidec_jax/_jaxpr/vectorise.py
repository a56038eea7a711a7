"""The compact form of f: many scalar formulas, run as a few operations on arrays.

XLA compiles a kernel for each component of such an f, at each place that calls it, and
copies every shared flux into each. Here all the formulas of one kind whose operands are
ready run as one *stage*, on operands that are gathered by constant indices.
"""

import functools
import operator
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._xla.fusion import materialize
from .._xla.sparse_product import SparseMatrix, sparse_product
from .formulas import ArrayOperation, ArrayValue, Formulas, Task, Value, sources
from .interpreter import apply
from .scalars import Scalar, Scalars, constant

Stage = Scalars | ArrayOperation


def stages_of(graph: Formulas) -> list[Stage]:
    """List scheduling: the kind that heads the longest remaining chain runs next."""
    before = {task: set(sources(task)) for task in graph.tasks}
    after: dict[Task, list] = {task: [] for task in graph.tasks}
    depth = dict.fromkeys(graph.tasks, 0)
    for task in reversed(graph.tasks):
        for source in before[task]:
            after[source].append(task)
            depth[source] = max(depth[source], depth[task] + 1)
    kinds = {task: _kind(graph, task) for task in graph.tasks}
    ready, stages = [task for task in graph.tasks if not before[task]], []
    while ready:
        first = max(ready, key=lambda x: (isinstance(x, ArrayOperation), depth[x]))
        group = [task for task in ready if kinds[task] == kinds[first]]
        ready = [task for task in ready if kinds[task] != kinds[first]]
        stages.append(first if isinstance(first, ArrayOperation) else group)
        for task in group:
            for user in after[task]:
                before[user].remove(task)
                if not before[user]:
                    ready.append(user)
    return stages


def _kind(graph: Formulas, task: Task) -> Hashable:
    """Tasks of one kind can share a stage. Constants stay apart, to get no tangent."""
    if isinstance(task, ArrayOperation):
        return task
    if task.op == "sum":
        return "sum", graph.varies(task)
    if task.op == "apply":
        params = tuple(task.value.params.items())
        return task.value.primitive, params, tuple(map(graph.varies, task.args))
    divides = task.op == "quotient" and graph.varies(task.args[-1])
    return "product", graph.varies(task), divides


def run_stages(graph: Formulas, stages: list[Stage], *inputs: Array) -> list[Array]:
    """The results of the jaxpr that `graph` was read from."""
    computed = _Computed(dict(zip(graph.inputs, inputs, strict=True)), graph.dtype)
    for stage in stages:
        if isinstance(stage, ArrayOperation):
            results = apply(stage.equation, *map(computed.array, stage.operands))
            computed.arrays.update(zip(stage.results, results, strict=True))
        else:
            vector = ArrayValue()
            computed.arrays[vector] = materialize(_run_stage(computed, stage))
            computed.places.update((x, (vector, k)) for k, x in enumerate(stage))
    return list(map(computed.array, graph.outputs))


class _Computed:
    """The arrays that have been computed, and where each formula lies in them."""

    def __init__(self, arrays: dict[ArrayValue, Array], dtype: np.dtype) -> None:
        self.arrays, self.dtype = arrays, dtype
        self.places: dict[Scalar, tuple[ArrayValue, int]] = {}

    def array(self, value: Value) -> Array:
        if isinstance(value, ArrayValue):
            return self.arrays[value] if value.constant is None else value.constant
        return self.columns([list(value.flat)])[0].reshape(value.shape)

    def columns(self, columns: Sequence[Sequence[Scalar]]) -> list[Array]:
        """A vector for each column of scalars, all from one gather."""
        pool, index = self.pool([x for column in columns for x in column])
        picked = sparse_product(SparseMatrix.selecting(index, len(pool)), pool)
        return jnp.split(picked, len(columns))

    def pool(self, scalars: Sequence[Scalar]) -> tuple[Array, np.ndarray]:
        """One vector that holds all of `scalars`, and the index of each in it."""
        places = {
            x: x.value if x.op == "load" else self.places[x]
            for x in scalars
            if not x.known
        }
        arrays = dict.fromkeys(array for array, _ in places.values())
        numbers = list(dict.fromkeys(x for x in scalars if x.known))
        parts = [jnp.ravel(self.array(x)) for x in arrays]
        starts = np.cumsum([len(numbers), *map(len, parts)])
        start = dict(zip(arrays, starts, strict=False))
        index = {x: k for k, x in enumerate(numbers)}
        index |= {x: start[array] + k for x, (array, k) in places.items()}
        if numbers:
            # As a product with 1, since an array would be one more input of the jaxpr.
            rows = np.arange(len(numbers))
            values = np.array([x.value for x in numbers], float)
            matrix = SparseMatrix((len(rows), 1), rows, 0 * rows, values)
            parts = [sparse_product(matrix, jnp.ones(1, self.dtype)), *parts]
        pool = materialize(jnp.concatenate(parts)) if len(parts) > 1 else parts[0]
        return pool, np.array([index[x] for x in scalars])


def _run_stage(computed: _Computed, stage: Scalars) -> Array:
    first, one = stage[0], constant(1, computed.dtype)
    if first.op == "sum":
        pool, column = computed.pool([x for formula in stage for x in formula.args])
        row = np.repeat(np.arange(len(stage)), [len(x.args) for x in stage])
        weights = np.concatenate([x.value for x in stage])
        matrix = SparseMatrix((len(stage), len(pool)), row, column, weights)
        return sparse_product(matrix, pool)
    if first.op == "apply":
        columns = zip(*(x.args for x in stage), strict=True)
        return apply(first.value, *(computed.columns([x])[0] for x in columns))[0]
    factors = [x.args[:-1] if x.op == "quotient" else x.args for x in stage]
    width = max(map(len, factors))
    columns = zip(*(x + (one,) * (width - len(x)) for x in factors), strict=True)
    product = functools.reduce(operator.mul, computed.columns(list(columns)))
    if all(x.op == "product" for x in stage):
        return product
    divisors = [x.args[-1] if x.op == "quotient" else one for x in stage]
    return product / computed.columns([divisors])[0]
