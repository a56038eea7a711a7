"""Calling f on a flat state, in forms that XLA fuses and vectorises."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.interpreters import ad
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._xla.fusion import unfused
from .._xla.lanes import (
    LARGE,
    UNROLLED,
    Lanes,
    Stages,
    Vector,
    add_lane,
    concatenated,
    count_lanes,
    drop_lane,
)
from .._xla.primitive import define, map_along
from .._xla.settings import solver_settings
from .traced import Traced


def evaluate(field: Traced, t: Lanes, y: Vector) -> Vector:
    """f(t, y), as one flat array."""
    size = len(y)
    if size > UNROLLED or count_lanes((field, t, y)) != 1:
        return _evaluated(lambda: field(t, y), y.shape)
    # Small models are mostly written as a stack of scalar formulas. Handing them
    # separate components lets XLA cancel that stack, which it cannot vectorise.
    rows = [_row_p.bind(y, index=index, size=size)[0] for index in range(size)]
    leaves = drop_lane(field(t, add_lane(jnp.stack(rows))))
    return concatenated([x[None, None] for leaf in leaves for x in leaf.ravel()], 0)


def evaluate_at_nodes(field: Traced, times: Array, ys: Stages) -> Stages:
    """f at several times and states, which lie along a first axis."""
    if ys.shape[1] <= UNROLLED:
        return field.each(functools.partial(evaluate, field), times, ys)
    return _evaluated(lambda: field.each(field.__call__, times, ys), ys.shape)


def evaluate_slopes(field: Traced, t: Lanes, y: Vector, directions: Stages) -> Stages:
    """The Jacobian's product with each of the `directions`, which lie along a first
    axis."""
    if field.formulas and field.vectorises and count_lanes((field, t, y)) == 1:
        # As lanes, the directions make whole vectors of the compact form's gathers.
        leaves = unfused(lambda: field.tangent()(t, y, directions[..., 0].T))
        return joined(leaves, (len(y), len(directions))).T[..., None]

    def along(direction: Vector) -> Vector:
        return jax.jvp(functools.partial(evaluate, field, t), (y,), (direction,))[1]

    return jax.vmap(along)(directions)


def _evaluated(compute: Callable[[], list[Array]], shape: tuple[int, ...]) -> Array:
    # Fused with a loop over the flat state, a stencil no longer vectorises.
    return joined(unfused(compute) if shape[-2] > LARGE else compute(), shape)


def joined(leaves: list[Array], shape: tuple[int, ...]) -> Array:
    """The leaves of a state as one flat array of this shape."""
    parts = [leaf.reshape(*shape[:-2], -1, leaf.shape[-1]) for leaf in leaves]
    return jnp.broadcast_to(concatenated(parts, -2), shape)


def _row(x: Array, *, index: int, size: int) -> Array:
    """One row, as a primitive, so that its transpose can be `_place_row`."""
    return lax.index_in_dim(x, index, x.ndim - 2, keepdims=False)


def _row_type(x: ShapedArray, **_: int) -> ShapedArray:
    spec = x.sharding.spec
    sharding = x.sharding.update(spec=PartitionSpec(*spec[:-2], *spec[-1:]))
    return x.update(shape=(*x.shape[:-2], x.shape[-1]), sharding=sharding)


@solver_settings()
def _place_row(row: Array, _: object, *, index: int, size: int) -> list[Array]:
    """The transpose of `_row` as a selection. JAX's own is a padding, which is slow."""
    here = lax.broadcasted_iota(jnp.int32, (size, 1), 0) == index
    return [jnp.where(here, row[..., None, :], 0)]


_row_p = define("spidec_row", _row, _row_type)
ad.deflinear2(_row_p, _place_row)
map_along(_row_p, 0)
