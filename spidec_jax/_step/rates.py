"""The unknowns of a step: h times the derivative of y or of log y, at each node."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._xla.lanes import Stages, Vector
from .._xla.matmul import matmul
from .quadrature import Quadrature


class Rates(NamedTuple):
    """h f / y (or h f, in y) at the step's start and at the later nodes."""

    first: Vector
    rest: Stages

    @staticmethod
    def zero(rule: Quadrature, like: Vector) -> "Rates":
        return Rates(
            jnp.zeros_like(like), jnp.zeros((rule.size, *like.shape), like.dtype)
        )

    def in_y(self, y: Vector, states: Stages) -> "Rates":
        """Convert rates of log y to rates of y, given y at the start and the nodes."""
        return Rates(self.first * y, self.rest * states)

    def through(self, matrix: np.ndarray) -> Array:
        """`matrix @ rates`, for one of the quadrature's matrices."""
        later = matmul(matrix[..., 1:], self.rest)
        if not matrix[..., 0].any():
            return later
        return later + matrix[..., 0, None, None].astype(later.dtype) * self.first

    def through_either(
        self, condition: Array, if_true: np.ndarray, if_false: np.ndarray
    ) -> Array:
        """`through`, with the matrix chosen in each lane by `condition`."""
        matrices = (
            x[..., None, None].astype(self.first.dtype) for x in (if_true, if_false)
        )
        weights = jnp.where(condition, *matrices)
        terms = (weights[:, j + 1] * self.rest[j] for j in range(len(self.rest)))
        return functools.reduce(jnp.add, terms, weights[:, 0] * self.first)
