"""Keeping Newton's Jacobian and its factors from step to step, as RADAU5 does."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._linalg.factors import cost_in_iterations
from ..._linalg.sparsity import Sparsity
from ..._xla.lanes import Lanes, Stages, largest
from ..equations import Equations
from .linearisation import Linearisation

_LEAST_COST = 3
"""A matrix that costs fewer iterations than this is made anew in each step, since an
old one takes one or two more."""
_USUAL, _SHARE, _MOST = 2, 0.3, 4
"""Iterations: with a new matrix, the share of its cost that an old one may add to
those, and the most in all."""
_SAME_SIZE = 0.02
"""Factors serve a step that is within this share of their own."""


class ReusedJacobian(NamedTuple):
    linearisation: Linearisation
    good: Bool[Array, " lanes"]
    """Newton converged well enough with it."""

    def serves(self, equations: Equations, guess: Stages) -> Array:
        steep = self.linearisation.is_steep(equations, guess)
        return self.good & ~largest(steep != self.linearisation.steep)


def is_worth_keeping(sparsity: Sparsity) -> bool:
    return cost_in_iterations(sparsity) >= _LEAST_COST


def most_iterations(sparsity: Sparsity) -> float:
    """After a step that took more, the matrix is made anew."""
    return min(_USUAL + _SHARE * cost_in_iterations(sparsity), _MOST)


def is_resized(linearisation: Linearisation, h: Lanes) -> Array:
    assert linearisation.h is not None
    return ~(jnp.abs(h / linearisation.h - 1) < _SAME_SIZE)
