"""Predicting a step's rates from those of the step before."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Stages, Vector
from .._backend.matmul import matmul
from .quadrature import Quadrature
from .rates import Rates
from .reuse import Kept


class Predictor(NamedTuple):
    """The previous step, from which the next one is predicted."""

    rates: Rates
    step_ratio: Lanes
    """This step's size over the previous one's; zero if there is none to use."""
    error: Vector
    """Its error estimates, scaled so that the worst just meets its tolerance."""
    matrix: Kept | None = None

    @staticmethod
    def of(rates: Rates, error: Vector, last_h: Lanes, h: Lanes) -> "Predictor":
        known = last_h > 0
        # In units of the last step: the slope of a quotient squares its denominator.
        unit = lax.stop_gradient(jnp.where(known, last_h, 1))
        ratio = (h / unit) / jnp.where(known, last_h / unit, 1)
        return Predictor(rates, materialize(jnp.where(known, ratio, 0)), error)

    def extrapolate(self, rule: Quadrature, noise: Vector | None = None) -> Stages:
        """How far the old rate polynomial moves from its end value, at the nodes.

        Terms below `noise` are left out of the value, but not of its derivative.
        """
        if rule.predictor_degree == 0:
            return jnp.zeros_like(self.rates.rest)
        taylor = self.rates.through(rule.taylor(rule.predictor_degree)[1:])
        terms = self._in_this_step(taylor)
        if noise is not None:
            terms -= lax.stop_gradient(jnp.where(jnp.abs(terms) < noise, terms, 0))
        return matmul(_powers(rule, len(terms)), materialize(terms))

    def smoothed(
        self, rule: Quadrature, degree: int, lower: Array
    ) -> tuple[Stages, Stages]:
        """`extrapolate` and its integral, by a fit of `degree`, or one `lower`."""
        full = rule.taylor(degree)[1:]
        less = np.pad(rule.taylor(degree - 1)[1:], ((0, 1), (0, 0)))
        taylor = self.rates.through_either(lower, less, full)
        terms, powers = materialize(self._in_this_step(taylor)), _powers(rule, degree)
        integrals = powers * rule.grid[1:, None] / np.arange(2, degree + 2)
        return matmul(powers, terms), matmul(integrals, terms)

    def _in_this_step(self, taylor: Array) -> Array:
        """Taylor coefficients from the first, in the new step's units of time."""
        degree = lax.broadcasted_iota(jnp.int32, (len(taylor), 1, 1), 0) + 1
        power = self.step_ratio
        for least in range(1, len(taylor) + 1):
            power = power * jnp.where(degree >= least, self.step_ratio, 1)
        return taylor * power


def _powers(rule: Quadrature, degree: int) -> np.ndarray:
    return rule.grid[1:, None] ** np.arange(1, degree + 1)
