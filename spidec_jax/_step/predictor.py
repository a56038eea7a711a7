"""Predicting a step's rates from those of the step before."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._xla.lanes import Lanes, Stages, Vector
from .quadrature import Quadrature
from .rates import Rates

_DEGREE = 4
"""A higher one would mostly extrapolate the last step's error."""


class Predictor(NamedTuple):
    taylor: Stages
    """Of the last step's rates about its end, in the coordinates of the next."""
    h: Lanes
    """That step's size. Zero at the start and after a jump: the step is then *cold*."""

    @staticmethod
    def cold(y: Vector) -> "Predictor":
        taylor = jnp.zeros((_DEGREE + 1, *y.shape), y.dtype)
        return Predictor(taylor, taylor[0, 0])

    @staticmethod
    def of(rule: Quadrature, rates: Rates, drift: Vector, h: Lanes) -> "Predictor":
        matrix = rule.taylor(min(_DEGREE, rule.num_nodes - 1))
        taylor = rates.through(np.pad(matrix, ((0, _DEGREE + 1 - len(matrix)), (0, 0))))
        constant = lax.broadcasted_iota(jnp.int32, (_DEGREE + 1, 1, 1), 0) == 0
        return Predictor(taylor + jnp.where(constant, drift, 0), h)

    def ended_if(self, jumped: Array) -> "Predictor":
        return self._replace(h=jnp.where(jumped, 0, self.h))

    def ratio(self, h: Lanes) -> Lanes:
        """Of a step of size `h` to the last; zero if it is cold."""
        return jnp.where(self.h > 0, jnp.abs(h) / self.h, 0)

    def trend(self, rule: Quadrature, ratio: Lanes) -> Stages:
        """How far the rates move from their value at the start, at the nodes."""
        x = rule.grid[1:, None, None].astype(ratio.dtype) * ratio
        trend = self.taylor[-1]
        for k in range(_DEGREE - 1, 0, -1):
            trend = self.taylor[k] + x * trend
        return ratio * x * trend
