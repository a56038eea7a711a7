"""Predicting a step's rates by polynomial extrapolation from the step before."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._xla.lanes import Lanes, Stages, Vector
from .quadrature import Quadrature
from .rates import Rates

_DEGREE = 4
"""A higher degree would mostly extrapolate the last step's error."""


class Predictor(NamedTuple):
    """A polynomial fit to the last step's rates."""

    taylor: Stages
    """Its Taylor coefficients at that step's end, in the next step's coordinates."""
    h: Lanes
    """The last step's size, or zero for no prediction: at the start or after a jump."""

    @staticmethod
    def cold(y: Vector) -> "Predictor":
        """A predictor that predicts nothing, for the first step."""
        taylor = jnp.zeros((_DEGREE + 1, *y.shape), y.dtype)
        return Predictor(taylor, taylor[0, 0])

    @staticmethod
    def of(rule: Quadrature, rates: Rates, drift: Vector, h: Lanes) -> "Predictor":
        matrix = rule.taylor(min(_DEGREE, rule.num_nodes - 1))
        taylor = rates.through(np.pad(matrix, ((0, _DEGREE + 1 - len(matrix)), (0, 0))))
        constant = lax.broadcasted_iota(jnp.int32, (_DEGREE + 1, 1, 1), 0) == 0
        return Predictor(taylor + jnp.where(constant, drift, 0), h)

    def reset_if(self, jumped: Array) -> "Predictor":
        """Discard the prediction in the lanes that have `jumped`."""
        return self._replace(h=jnp.where(jumped, 0, self.h))

    def ratio(self, h: Lanes) -> Lanes:
        """|h| over the last step's size; zero if there is no prediction."""
        return jnp.where(self.h > 0, jnp.abs(h) / self.h, 0)

    def trend(self, rule: Quadrature, ratio: Lanes) -> Stages:
        """The predicted rates at the nodes, less the rate at the start."""
        x = rule.grid[1:, None, None].astype(ratio.dtype) * ratio
        trend = self.taylor[-1]
        for k in range(_DEGREE - 1, 0, -1):
            trend = self.taylor[k] + x * trend
        return ratio * x * trend
