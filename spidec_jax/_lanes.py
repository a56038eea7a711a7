"""Batching with the batch as the fastest axis.

Every array inside the solver ends in a *lane* axis: one lane for each member of a
batch, or a single lane that all members share. `jax.vmap` alone would put the batch
first and leave XLA to vectorise over two or three components, which is several
times slower. `_fold` turns a mapped axis into lanes instead.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.interpreters import ad, batching
from jaxtyping import Array, Bool, Float, PyTree, Shaped

from ._primitive import define

T = TypeVar("T")
U = TypeVar("U")

Lanes = Float[Array, "lanes"]
Vector = Float[Array, "size lanes"]
Mask = Bool[Array, "size lanes"]
Stages = Float[Array, "nodes size lanes"]

UNROLLED = 8
"""Axes up to this length are written out, so that XLA fuses across them."""
LARGE = 512
"""Past this length, keeping operations apart gains more than the branch costs."""


def add_lane(tree: T) -> T:
    return jax.tree.map(lambda x: x[..., None], tree)


def drop_lane(tree: T) -> T:
    return jax.tree.map(lambda x: x[..., 0], tree)


def count_lanes(tree: PyTree) -> int:
    return max(x.shape[-1] for x in jax.tree.leaves(tree))


def spread(tree: T, lanes: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), tree)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def apart(compute: Callable[[], T], like: T | None = None) -> T:
    """`compute()`, fused and scheduled with nothing around it.

    XLA's CPU runtime runs a block of kernels several times faster if all its buffers
    are small. `like`, a value of the result's type, saves tracing `compute` twice.
    """

    def never() -> T:
        if like is not None:
            return like
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.cond(lax.optimization_barrier(jnp.array(True)), compute, never)


def largest(x: Shaped[Array, "rows *rest"]) -> Shaped[Array, "*rest"]:
    """The maximum over the first axis: for masks, `any`."""
    if len(x) > UNROLLED:
        return apart(lambda: x).max(axis=0) if len(x) > LARGE else x.max(axis=0)
    return functools.reduce(lax.max, [x[row] for row in range(len(x))])


def stack(rows: list[Array]) -> Array:
    """`jnp.stack` by selection, which XLA vectorises; for a few rows."""
    index = lax.broadcasted_iota(jnp.int32, (len(rows), 1), 0)
    stacked = rows[0][None]
    for position, row in enumerate(rows[1:], 1):
        stacked = jnp.where(index == position, row, stacked)
    return stacked


def unstack(x: Vector) -> list[Lanes]:
    """`list(x)`, whose transpose is a selection too, and not a padding."""
    return [_row_p.bind(x, index=index, size=len(x)) for index in range(len(x))]


def _row(x: Array, *, index: int, size: int) -> Array:
    return lax.index_in_dim(x, index, x.ndim - 2, keepdims=False)


def _place_row(row: Array, _: object, *, index: int, size: int) -> list[Array]:
    here = lax.broadcasted_iota(jnp.int32, (size, 1), 0) == index
    return [jnp.where(here, row[..., None, :], 0)]


_row_p = define(
    "spidec_row", _row, lambda x, **_: x.update(shape=(*x.shape[:-2], x.shape[-1]))
)
ad.deflinear2(_row_p, _place_row)
batching.primitive_batchers[_row_p] = lambda xs, axes, **where: (
    _row_p.bind(jnp.moveaxis(xs[0], axes[0], 0), **where),
    0,
)


def take(table: Shaped[Array, "rows *rest"], index: Array) -> Shaped[Array, "*rest"]:
    """Each lane's own row of `table`; rows past the end read as the last."""
    index = index.reshape((1,) * (table.ndim - 1) + index.shape)
    return jnp.take_along_axis(table, index, axis=0, mode="clip")[0]


@custom_vmap
def anywhere(mask: Array) -> Bool[Array, ""]:
    """`any`, over mapped axes too, so that a `cond` on it stays a real branch."""
    return mask.any()


anywhere.def_vmap(lambda size, batched, mask: (anywhere(mask), False))


def differentiated_as(
    primal: Callable[[T], U], other: Callable[[T], U]
) -> Callable[[T], U]:
    @eqx.filter_custom_jvp
    def run(inputs: T) -> U:
        return primal(inputs)

    run.def_jvp(functools.partial(eqx.filter_jvp, other))
    return run


def guard_derivative(
    primal: Callable[[T], U],
    plain: Callable[[T], U],
    is_sound: Callable[[U], Bool[Array, " lanes"]],
) -> Callable[[T], U]:
    """`primal`, differentiated as its equal `plain` in the lanes that are sound.

    Other lanes get a zero derivative. Masking the *input* tangents is what keeps
    their NaNs out of a shared parameter's gradient.
    """

    @eqx.filter_custom_jvp
    def run(inputs: T) -> U:
        return primal(inputs)

    @run.def_jvp
    def _(primals: tuple[T], tangents: tuple[T]) -> tuple[U, U]:
        out = run(*primals)
        sound = is_sound(out)
        mask = functools.partial(jax.tree.map, lambda x: jnp.where(sound, x, 0))
        return out, mask(eqx.filter_jvp(plain, primals, mask(tangents))[1])

    return run
