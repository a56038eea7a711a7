"""Reuse of Newton's Jacobian and its factors from step to step, as in RADAU5."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._linalg.factors import cost_in_iterations
from ..._linalg.sparsity import Sparsity
from ..._xla.lanes import Lanes, Stages, largest
from ..equations import Equations
from .linearisation import Linearisation

_MIN_COST_FOR_REUSE = 3
"""A matrix that costs fewer iterations than this is recomputed in each step, since an
old one takes one or two more iterations."""
_FRESH_ITERATIONS = 2
"""The usual number of iterations with a new matrix."""
_EXTRA_COST_SHARE = 0.3
"""The share of a new matrix's cost that an old one may add in extra iterations."""
_MAX_REUSE_ITERATIONS = 4
"""No matrix is reused after a step of more iterations than this, however costly."""
_MAX_STEP_CHANGE = 0.02
"""Factors are reused while h is within this share of the h they were computed for."""


class ReusedJacobian(NamedTuple):
    """The linearisation that one step passes to the next."""

    linearisation: Linearisation
    reusable: Bool[Array, " lanes"]
    """Whether Newton converged quickly enough for it to be reused."""

    def is_usable(self, equations: Equations, guess: Stages) -> Array:
        """The lanes where it is `reusable`, and `guess` has the same steep
        components."""
        steep = self.linearisation.is_steep(equations, guess)
        return self.reusable & ~largest(steep != self.linearisation.steep)


def is_worth_reusing(sparsity: Sparsity) -> bool:
    return cost_in_iterations(sparsity) >= _MIN_COST_FOR_REUSE


def max_iterations_for_reuse(sparsity: Sparsity) -> float:
    """After a step with more iterations than this, the matrix is recomputed."""
    return min(
        _FRESH_ITERATIONS + _EXTRA_COST_SHARE * cost_in_iterations(sparsity),
        _MAX_REUSE_ITERATIONS,
    )


def is_resized(linearisation: Linearisation, h: Lanes) -> Array:
    """Whether `h` differs too much from the step size of the factors."""
    assert linearisation.h is not None
    return ~(jnp.abs(h / linearisation.h - 1) < _MAX_STEP_CHANGE)
