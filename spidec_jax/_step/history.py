"""What one adaptive step hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._xla.lanes import Lanes, Mask, Vector


class History(NamedTuple):
    """What the steps so far have shown. No field is differentiated."""

    peak: Vector
    """Each component's largest |y| so far."""
    age: Vector
    """The time since the component left zero."""
    noise: Vector
    """The error in y from rounding in f in the last step; zero where it is ordinary."""
    dropped: Mask
    """The components left to underflow, as f is not linear in them; see `linearity`."""
    lost: Lanes
    """A bound on the drift of linear totals, summed over the uncorrected steps."""
    decay: Lanes
    """The rate -λ of the fastest decay that the Gauss-Seidel sweeps have seen."""
    matrix: Any
    """Newton's matrix, if it is reused between steps; otherwise None."""

    @staticmethod
    def at_start(y: Vector) -> "History":
        zero = jnp.zeros_like(y)
        none = jnp.zeros(y.shape, np.bool_)
        return History(
            peak=lax.stop_gradient(jnp.abs(y)),
            age=zero,
            noise=zero,
            dropped=none,
            lost=zero[0],
            decay=zero[0],
            matrix=None,
        )
