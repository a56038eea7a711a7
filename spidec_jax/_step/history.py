"""What one adaptive step hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._xla.lanes import Lanes, Mask, Vector


class History(NamedTuple):
    """None of it is differentiable."""

    peak: Vector
    age: Vector
    """The time since the component was zero."""
    noise: Vector
    """What rounding in f did to y in the last step, where that matters."""
    dropped: Mask
    """f is not linear in it, so it is left to underflow; see `linearity`."""
    lost: Lanes
    """How far a linear total may have drifted, in steps that `atol` let pass."""
    decay: Lanes
    """The rate of the fastest decay that the sweeps have seen."""
    matrix: Any
    """Newton's, if steps hand it on."""

    @staticmethod
    def at_start(y: Vector) -> "History":
        zero = jnp.zeros_like(y)
        none = jnp.zeros(y.shape, np.bool_)
        return History(
            lax.stop_gradient(jnp.abs(y)), zero, zero, none, zero[0], zero[0], None
        )
