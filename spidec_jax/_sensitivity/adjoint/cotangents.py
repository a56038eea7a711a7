"""Cotangents: of the state in both its coordinates, and of trees."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._coordinates.point import clip
from ..._coordinates.quotients import ratio
from ..._model.precision import limits_of
from ..._xla.lanes import Mask, Vector


class Cotangent(NamedTuple):
    """The cotangents of log y and of y. For a tiny y, only one may be in range."""

    log: Vector
    y: Vector

    @staticmethod
    def of(w: Vector, additive: Mask | bool, y: Vector) -> "Cotangent":
        """From `w`, the cotangent of y where `additive` and of log y elsewhere."""
        limits = limits_of(y)
        of_y = ratio(w, jnp.where(additive, 1, jnp.maximum(y, limits.tiny)))
        of_y = clip(of_y, -limits.ceiling, limits.ceiling)
        return Cotangent(w * jnp.where(additive, y, 1), of_y)

    @staticmethod
    def of_row(
        y: Vector, to_y: Vector | None, to_log_if_tiny: Vector | None
    ) -> "Cotangent":
        """From the cotangents of the two fields of a saved row; see `Rows`."""
        zero = jnp.zeros_like(y)
        cotangent = Cotangent.of(zero if to_y is None else zero + to_y, True, y)
        if to_log_if_tiny is None:
            return cotangent
        return cotangent.plus(Cotangent.of(zero + to_log_if_tiny, False, y))

    def plus(self, other: "Cotangent") -> "Cotangent":
        return Cotangent(self.log + other.log, self.y + other.y)

    def pick(self, additive: Mask) -> Vector:
        return jnp.where(additive, self.y, self.log)


def zeros(tree: PyTree) -> PyTree:
    """The zero cotangent of `tree`."""
    return jax.tree.map(jnp.zeros_like, eqx.filter(tree, eqx.is_inexact_array))


def add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def add_to_rows(table: Array, row: Array, more: Array) -> Array:
    """The transpose of `take`."""
    lane = jnp.arange(len(row), dtype=row.dtype)
    return table.at[row, ..., lane].add(jnp.moveaxis(more, -1, 0), mode="clip")
