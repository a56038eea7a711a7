"""Which components of a proportional model can be part of a linear total.

A total w·y that is constant, or only diluted, needs the interactions in w·f to cancel.
If each fᵢ has yᵢ as a factor, a component that is alone has no interactions. So the
parts of a total all have the same f / y when they are alone, and a component whose rate
is like no other's is in no total.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._xla.lanes import Mask, Stages, Vector, largest

MAX_TESTED = 8
"""The test calls f once for each component, and in a larger model finds few."""
_ALIKE = 0.01
"""Rates within this share of the fastest of each other nearly keep a total."""


def in_no_total(per_capita: Callable[[Stages], Stages], y: Vector) -> Mask:
    """The components that are in no total, from f / y at `y` and at each one alone."""
    identity = np.eye(len(y), dtype=bool)[..., None]
    amount = largest(jnp.abs(y))
    rates = per_capita(jnp.concatenate([jnp.where(identity, amount, 0), y[None]]))
    alone = jnp.where(identity, rates[:-1], 0).sum(axis=0)
    fastest = largest(jnp.abs(jnp.where(y > 0, rates[-1], 0)))
    differs = jnp.abs(alone - alone[:, None]) > _ALIKE * fastest
    return (differs | identity).all(axis=0)
