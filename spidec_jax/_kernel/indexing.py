"""Reading and writing at an index that is known only when the kernel runs.

Mosaic has no load or store at each member's own row. So a short axis is a chain of
selections, and a long one is a loop over the rows that the block's members ask for.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .._jaxpr.scalars import Scalar, Scalars, boxed, constant, each
from .arrays import Stored, Value, index, literal, loaded, where
from .graph import BOOL, INDEX, Graph

_SHORT = 32
"""An axis up to this length is read by selections, which then cost less than a loop."""

Combine = Callable[[Any, Any], Any]
"""Makes the new entry from the old one and the update."""


def window(graph: Graph, x: Value, starts: Scalars, sizes: Sequence[int]) -> Value:
    """`lax.dynamic_slice`."""
    starts = _clipped(graph, x.shape, starts, sizes)
    x = _view(x, _known_part(starts, sizes))
    moving = [axis for axis, start in enumerate(starts) if not start.known]
    if len(moving) == 1 and x.shape[moving[0]] > _SHORT:
        rows = _as_stored(x)
        if rows and (steps := _strides(rows, moving[0], sizes)) is not None:
            return _read(graph, rows, starts[moving[0]], *steps)
    for axis in moving:
        x, length = loaded(graph, x), x.shape[axis] - sizes[axis] + 1
        options = [x.take(range(k, k + sizes[axis]), axis) for k in range(length)]
        x = options[0]
        for k, option in enumerate(options[1:], 1):
            x = where(graph, graph.apply("eq", starts[axis], index(k)), option, x)
    return x


def updated(
    graph: Graph,
    x: Value,
    update: np.ndarray,
    starts: Scalars,
    combine: Combine = lambda old, new: new,
    clip: bool = True,
) -> Value:
    """`lax.dynamic_update_slice`. Without `clip`, an update out of range is dropped."""
    sizes = update.shape
    valid = constant(True, BOOL) if clip else _fits(graph, x.shape, starts, sizes)
    starts = _clipped(graph, x.shape, starts, sizes)
    if isinstance(x, Stored) and x.buffer.written:
        (axis,) = (k for k, start in enumerate(starts) if not start.known)
        steps = _strides(_view(x, _known_part(starts, sizes)), axis, sizes)
        assert steps is not None
        _write(graph, x, starts[axis], *steps, valid, update, combine)
        return x
    x = loaded(graph, x).copy()
    places = (
        [int(start.value)] if start.known else range(length - size + 1)
        for start, length, size in zip(starts, x.shape, sizes, strict=True)
    )
    for place in itertools.product(*places):
        here = (
            graph.apply("eq", a, index(b)) for a, b in zip(starts, place, strict=True)
        )
        at = (*(slice(k, k + n) for k, n in zip(place, sizes, strict=True)), ...)
        mask = functools.reduce(functools.partial(graph.apply, "and"), here, valid)
        x[at] = where(graph, mask, each(combine, x[at], update), x[at])
    return x


def gather(graph: Graph, params: dict, x: Value, indices: np.ndarray) -> np.ndarray:
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    gone = *axes.collapsed_slice_dims, *axes.operand_batching_dims
    kept = [n for axis, n in enumerate(sizes) if axis not in gone]
    batching = axes.operand_batching_dims, axes.start_indices_batching_dims
    out = np.empty((*indices.shape[:-1], *kept), object)
    for at in np.ndindex(indices.shape[:-1]):
        starts = _starts(len(sizes), axes.start_index_map, *batching, indices, at)
        part = loaded(graph, window(graph, x, starts, sizes))
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and part.size:
            fill = literal(params["fill_value"], part.flat[0].dtype)
            part = where(graph, _fits(graph, x.shape, starts, sizes), part, fill)
        out[*at, ...] = part.reshape(kept)
    return np.moveaxis(out, range(indices.ndim - 1, out.ndim), axes.offset_dims)


def scatter(
    graph: Graph,
    params: dict,
    x: Value,
    indices: np.ndarray,
    updates: np.ndarray,
    combine: Combine,
) -> Value:
    axes, clip = params["dimension_numbers"], lax.GatherScatterMode.CLIP
    inner = axes.update_window_dims
    updates = np.moveaxis(updates, inner, range(-len(inner), 0))
    gone = *axes.inserted_window_dims, *axes.operand_batching_dims
    batching = axes.operand_batching_dims, axes.scatter_indices_batching_dims
    for at in np.ndindex(indices.shape[:-1]):
        mapped = axes.scatter_dims_to_operand_dims
        starts = _starts(len(x.shape), mapped, *batching, indices, at)
        update = np.expand_dims(updates[*at, ...], gone)
        x = updated(graph, x, update, starts, combine, params["mode"] == clip)
    return x


def _starts(
    rank: int,
    indexed: Sequence[int],
    batched: Sequence[int],
    batch_axes: Sequence[int],
    indices: np.ndarray,
    at: tuple[int, ...],
) -> Scalars:
    """The start index on each axis, for the window `at` of a gather or a scatter."""
    starts = dict(zip(indexed, indices[at], strict=True))
    starts |= {a: index(at[b]) for a, b in zip(batched, batch_axes, strict=True)}
    return [starts.get(axis, index(0)) for axis in range(rank)]


def _clipped(
    graph: Graph, shape: Sequence[int], starts: Scalars, sizes: Sequence[int]
) -> Scalars:
    def clipped(start: Scalar, room: int) -> Scalar:
        start = graph.apply("max", graph.convert(start, INDEX), index(0))
        return graph.apply("min", start, index(room)) if room else index(0)

    return list(map(clipped, starts, np.subtract(shape, sizes)))


def _fits(
    graph: Graph, shape: Sequence[int], starts: Scalars, sizes: Sequence[int]
) -> Scalar:
    fits = constant(True, BOOL)
    for a, b in zip(starts, _clipped(graph, shape, starts, sizes), strict=True):
        fits = graph.apply("and", fits, graph.apply("eq", graph.convert(a, INDEX), b))
    return fits


def _known_part(starts: Scalars, sizes: Sequence[int]) -> tuple:
    """An index that takes the window on the axes whose start is a constant."""
    pairs = zip(starts, sizes, strict=True)
    return *(
        slice(a.value, a.value + n) if a.known else slice(None) for a, n in pairs
    ), ...


def _view(x: Any, part: tuple) -> Any:
    return Stored(x.buffer, x.rows[part]) if isinstance(x, Stored) else x[part]


def _as_stored(x: Value) -> Stored | None:
    """`x` in memory, if it is there already or is constant; otherwise None."""
    if isinstance(x, Stored):
        return x
    if not (x.size and all(isinstance(y, Scalar) and y.known for y in x.flat)):
        return None
    contents = np.array([y.value for y in x.flat])
    return Stored.new(contents.dtype, x.shape, contents=contents)


def _strides(
    x: Stored, axis: int, sizes: Sequence[int]
) -> tuple[np.ndarray, int] | None:
    """The rows of the window at index 0, and their stride; None if that is uneven."""
    steps = np.unique(np.diff(x.rows, axis=axis))
    first = x.rows.take(range(sizes[axis]), axis)
    return (first, int(steps[0])) if len(steps) == 1 else None


def _each_index(
    graph: Graph,
    wanted: Scalar,
    first: np.ndarray,
    stride: int,
    body: Callable[[Scalar, Scalars, Scalars], Scalars],
    starts: Scalars,
) -> Scalars:
    """Loop from the least index that the block asks for to the greatest.

    `body(mask, rows, values)` gets the mask of the members that asked for this one.
    """
    low = graph.apply("neg", graph.highest(graph.apply("neg", wanted)))
    end = graph.apply("add", graph.highest(wanted), index(1))

    def visit(k: Scalar, values: Scalars) -> Scalars:
        offset = graph.apply("mul", k, index(stride))
        rows = [graph.apply("add", offset, index(row)) for row in first.flat]
        return body(graph.apply("eq", k, wanted), rows, values)

    return graph.count(low, end, visit, starts)


def _read(
    graph: Graph, x: Stored, wanted: Scalar, first: np.ndarray, stride: int
) -> np.ndarray:
    def read(mask: Scalar, rows: Scalars, values: Scalars) -> Scalars:
        pairs = zip(rows, values, strict=True)
        return [graph.select(mask, graph.load(x.buffer, a), b) for a, b in pairs]

    zeros = [constant(0, x.buffer.dtype)] * first.size
    values = _each_index(graph, wanted, first, stride, read, zeros)
    return boxed(values).reshape(first.shape)


def _write(
    graph: Graph,
    x: Stored,
    wanted: Scalar,
    first: np.ndarray,
    stride: int,
    valid: Scalar,
    update: np.ndarray,
    combine: Combine,
) -> None:
    def write(mask: Scalar, rows: Scalars, _: Scalars) -> Scalars:
        mask = graph.apply("and", mask, valid)
        for row, new in zip(rows, update.flat, strict=True):
            old = graph.load(x.buffer, row)
            graph.store(x.buffer, row, graph.select(mask, combine(old, new), old))
        return []

    _each_index(graph, wanted, first, stride, write, [])
