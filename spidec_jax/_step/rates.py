"""The unknowns of a step: the derivative in the chart, at each node."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._xla.lanes import Stages, Vector
from .._xla.matmul import matmul
from .quadrature import Quadrature


class Rates(NamedTuple):
    """h times the chart's derivative, at the step's start and at the later nodes."""

    first: Vector
    rest: Stages

    @staticmethod
    def zero(rule: Quadrature, like: Vector) -> "Rates":
        return Rates(
            jnp.zeros_like(like), jnp.zeros((rule.size, *like.shape), like.dtype)
        )

    def times(self, y: Vector, states: Stages) -> "Rates":
        """From log y to y."""
        return Rates(self.first * y, self.rest * states)

    def through(self, matrix: np.ndarray) -> Array:
        """Apply one of the quadrature's matrices."""
        later = matmul(matrix[..., 1:], self.rest)
        if not matrix[..., 0].any():
            return later
        return later + matrix[..., 0, None, None].astype(later.dtype) * self.first

    def through_either(
        self, lanes: Array, these: np.ndarray, others: np.ndarray
    ) -> Array:
        """`through` one matrix in `lanes`, and through another in the others."""
        matrices = (
            x[..., None, None].astype(self.first.dtype) for x in (these, others)
        )
        weights = jnp.where(lanes, *matrices)
        terms = (weights[:, j + 1] * self.rest[j] for j in range(len(self.rest)))
        return functools.reduce(jnp.add, terms, weights[:, 0] * self.first)
