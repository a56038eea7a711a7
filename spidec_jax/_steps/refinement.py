"""Solving a step's linear equations by iterating on Newton's approximate inverse."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Stages, anywhere, choose, largest
from .._model.precision import limits_of

Linear = Callable[[Stages], Stages]

NOISY = 0.3
"""The share of the digits to accept once the updates stop shrinking."""
_MAX_REFINEMENTS = 100
"""Enough to reach rounding at the slowest contraction that Newton works with."""
_STALLED = 0.9
"""An update this near the one before has stopped shrinking."""


class _Iterate(NamedTuple):
    x: Stages
    change: Lanes
    residual: Lanes
    running: Array


def refine(
    approximate: Linear, operator: Linear, b: Stages, enough: Lanes | float
) -> tuple[Stages, Array, Lanes]:
    """Solve `operator(x) = b`, until no component changes by a share of `enough`.

    Also gives the lanes in which that converged, and the size of the last residual.
    """
    eps = limits_of(b).eps

    def improve(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        count, old = carry
        residual = b - operator(old.x)
        step = materialize(approximate(residual))
        # Lane by lane and component by component, since their units differ.
        size = largest(jnp.abs(old.x + step))
        size += eps * largest(size) + np.finfo(b.dtype).tiny / eps
        change = largest(largest(jnp.abs(step)) / size)
        at_noise = (change < eps**NOISY) & (change > _STALLED * old.change)
        left, running = largest(largest(jnp.abs(residual))), change > enough
        new = _Iterate(old.x + step, change, left, running & ~at_noise)
        return count + 1, choose(old.running, new, old)

    far = jnp.full(b.shape[-1:], jnp.inf, b.dtype)
    _, end = lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < _MAX_REFINEMENTS),
        improve,
        (jnp.int32(0), _Iterate(jnp.zeros_like(b), far, far, far > 0)),
    )
    return end.x, end.change <= jnp.maximum(enough, eps**NOISY), end.residual
