"""Batching with the batch as the fastest axis.

Every array inside the solver ends in a *lane* axis: one lane for each member of a
batch, or a single lane that all members share. `jax.vmap` alone would put the batch
first and leave XLA to vectorise over two or three components, which is several
times slower. `call` turns a mapped axis into lanes instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import batching
from jaxtyping import Array, Bool, Float, PyTree, Shaped

from .fusion import materialize, unfused
from .loops import launches_are_costly
from .primitive import compiles_for_one_accelerator, define

T = TypeVar("T")

Lanes = Float[Array, "lanes"]
Vector = Float[Array, "size lanes"]
Mask = Bool[Array, "size lanes"]
Times = Float[Array, "nodes lanes"]
Stages = Float[Array, "nodes size lanes"]

UNROLLED = 8
"""Axes up to this length are unrolled, so that XLA fuses across them."""
_MAX_SLICES = 32
"""The maximum number of slices that one kernel of a reduction combines."""
LARGE = 512
"""Above this length, isolating an operation by `unfused` gains more than its `cond`
costs."""


def add_lane(tree: T) -> T:
    return jax.tree.map(lambda x: x[..., None], tree)


def drop_lane(tree: T) -> T:
    return jax.tree.map(lambda x: x[..., 0], tree)


def count_lanes(tree: PyTree) -> int:
    shapes = {x.shape[-1:] for x in jax.tree.leaves(tree)}
    return cast(int, jnp.broadcast_shapes(*shapes)[0])


def spread(tree: T, lanes: int) -> T:
    """Broadcast the last axis of each leaf to `lanes`."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), tree)


def own_layout(tree: T) -> T:
    """`tree`, with its layout in an accelerator's memory cut off from its source's.

    XLA would carry the caller's layout, with the batch first, into a loop, and then
    transpose in each round. A flat array has only one layout, so it passes none on.
    (`with_layout_constraint` cannot be exported.) Lanes that are split over devices are
    left alone, since flattening would gather them.
    """

    def through_flat(x: Array) -> Array:
        if x.ndim < 2 or x.shape[-1] == 1:
            return x
        return materialize(x.ravel()).reshape(x.shape)

    return jax.tree.map(through_flat, tree) if compiles_for_one_accelerator() else tree


def choose(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def largest(x: Shaped[Array, "rows *rest"]) -> Shaped[Array, "*rest"]:
    """The maximum over the first axis: for masks, `any`."""
    if len(x) <= UNROLLED or jnp.issubdtype(x.dtype, jnp.floating):
        return _reduce_by_slices(lax.max, x)
    # For a long mask, XLA's reduction is slower but is one kernel.
    return unfused(lambda: x).max(axis=0) if len(x) > LARGE else x.max(axis=0)


def smallest(x: Shaped[Array, "rows *rest"]) -> Shaped[Array, "*rest"]:
    return row_by_row(lax.min, x) if len(x) <= UNROLLED else -largest(-x)


def first_index(mask: Bool[Array, "rows *rest"]) -> Array:
    """The index of the first true row, or `len(mask)` if there is none."""
    index = lax.broadcasted_iota(jnp.int32, mask.shape, 0)
    return smallest(jnp.where(mask, index, len(mask)))


def total(x: Shaped[Array, "rows *rest"]) -> Shaped[Array, "*rest"]:
    """The sum over the first axis."""
    return _reduce_by_slices(lax.add, x)


def concatenated(parts: list[Array], axis: int) -> Array:
    """`jnp.concatenate`, but by `where` for a few rows, which always vectorises."""
    axis %= parts[0].ndim
    length = sum(x.shape[axis] for x in parts)
    if len(parts) == 1 or not 0 < length <= UNROLLED:
        return jnp.concatenate(parts, axis)
    rows = [lax.index_in_dim(x, k, axis) for x in parts for k in range(x.shape[axis])]
    shape = length, *[1] * (parts[0].ndim - axis - 1)
    index, joined = lax.broadcasted_iota(jnp.int32, shape, 0), rows[0]
    for position, row in enumerate(rows[1:], 1):
        joined = jnp.where(index == position, row, joined)
    return joined


def row_by_row(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """An unrolled reduction over the first axis."""
    # Drop the axis only at the end. XLA would otherwise move each row's reshape past
    # the sum, and rerun all its passes for every row.
    return functools.reduce(combine, [x[row : row + 1] for row in range(len(x))])[0]


def _reduce_by_slices(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduce the first axis. XLA's own reduction does not vectorise along others."""
    if len(x) <= UNROLLED:
        return row_by_row(combine, x)
    # With one lane, each slice must be wide enough to fill the vector units.
    min_width = UNROLLED if x.shape[-1] == 1 else 1
    x, width = materialize(x), max(-(-len(x) // _MAX_SLICES), min_width)
    whole, rest = divmod(len(x), width)
    parts = [x[k * width : (k + 1) * width] for k in range(whole)]
    if rest:  # The last slice overlaps the previous one. Only a sum must mask that.
        new = lax.broadcasted_iota(jnp.int32, parts[0].shape, 0) >= width - rest
        parts.append(
            x[-width:] if combine is lax.max else jnp.where(new, x[-width:], 0)
        )
    while len(parts) > 1:
        parts = [*parts[2:], combine(*parts[:2])]
    return materialize(
        _reduce_by_slices(combine, materialize(parts[0]) if width > 1 else parts[0])
    )


def before_transposing(compute: Callable[[], T], like: T) -> T:
    """`compute()`, not fused with a later transpose, which would not vectorise."""
    return compute() if count_lanes(like) == 1 else unfused(compute, like)


def take(table: Shaped[Array, "rows *rest"], index: Array) -> Shaped[Array, "*rest"]:
    """Each lane's own row of `table`; rows past the end read as the last."""
    index = index.reshape((1,) * (table.ndim - 1) + index.shape)
    return jnp.take_along_axis(table, index, axis=0, mode="clip")[0]


def anywhere(mask: Array) -> Bool[Array, ""]:
    """`any`, taken over the axes of every enclosing `vmap` too.

    The result is the same for the whole batch, so a `cond` on it stays a real branch
    and a loop on it needs no mask.
    """
    return ANYWHERE.bind(mask.any())


def skipped_unless(mask: Array, compute: Callable[[], T], result: T) -> T:
    """`compute()`, which must equal `result` if `mask` holds nowhere.

    It is then skipped, unless the host would have to decide that.
    """
    if launches_are_costly():
        return compute()
    return lax.cond(anywhere(mask), compute, lambda: result)


def _over_batch(
    _: Any, operands: Sequence[Array], axes: Sequence[int | None]
) -> tuple[Array, None]:
    return anywhere(*operands), None


ANYWHERE = define("spidec_anywhere", lambda x: x, lambda x: x)
batching.fancy_primitive_batchers[ANYWHERE] = _over_batch
