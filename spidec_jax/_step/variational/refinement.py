"""Solving a step's linear equations by iteration, and directly where that fails."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._linalg.dense import solve_by_columns
from ..._model.precision import limits_of
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Stages, Vector, anywhere, largest, spread

Linear = Callable[[Stages], Stages]

MOST_ROUNDS = 30
"""Where the step can be shortened, that is quicker than more."""
_MOST_FIXED_ROUNDS = 100
"""Enough to reach rounding at the slowest contraction that Newton works with."""
_REFINED = 0.7
"""The share of the digits at which to stop."""
_STALLED = 0.9
"""An update this near the one before has stopped shrinking."""
_MOST_DENSE = 1000
"""Unknowns of a step, over all its nodes, whose whole matrix may be inverted."""


class Accuracy(NamedTuple):
    """Iterate until no component changes by `rtol` times its size plus `floor`."""

    rtol: Lanes
    floor: Vector


class Refined(NamedTuple):
    x: Stages
    converged: Bool[Array, " lanes"]
    rounds: Int[Array, " lanes"]


def refine(
    correction: Linear, x: Stages, accuracy: Accuracy | None, noisy: float
) -> Refined:
    """Add corrections to `x` until they vanish. With no `accuracy`, almost to rounding.

    It accepts the share `noisy` of the digits, once the updates stop shrinking.
    """
    eps, tiny = limits_of(x).eps, np.finfo(x.dtype).tiny
    rtol = eps**_REFINED if accuracy is None else accuracy.rtol
    most = _MOST_FIXED_ROUNDS if accuracy is None else MOST_ROUNDS

    def improve(carry: tuple[Stages, Lanes, Array, Array]) -> tuple:
        old, last_change, running, rounds = carry
        step = materialize(correction(old))
        new = materialize(jnp.where(running, old + step, old))
        # Component by component, since their units differ.
        size = largest(jnp.abs(new)) + tiny / eps
        size += eps * largest(size) if accuracy is None else accuracy.floor
        change = materialize(largest(largest(jnp.abs(step)) / size))
        change = jnp.where(running, change, last_change)
        at_noise = (change < eps**noisy) & (change > _STALLED * last_change)
        rounds += running.astype(rounds.dtype)
        return new, change, (change > rtol) & ~at_noise & (rounds < most), rounds

    far = jnp.full(x.shape[-1:], jnp.inf, x.dtype)
    x, change, _, rounds = lax.while_loop(
        lambda carry: anywhere(carry[2]),
        improve,
        (x, far, far > 0, jnp.zeros(far.shape, jnp.int32)),
    )
    return Refined(x, change <= jnp.maximum(rtol, eps**noisy), rounds)


def or_directly(found: Refined, operator: Linear, b: Stages) -> Stages:
    """The solution of `operator(x) = b`, for a step that cannot be shortened.

    Where the iteration failed it comes from the whole matrix; NaN if that is too large.
    """
    x, converged, _ = found
    unknowns, lanes = b.size // b.shape[-1], b.shape[-1]
    if unknowns > _MOST_DENSE:
        return jnp.where(converged, x, jnp.nan)

    def dense() -> Stages:
        units = jnp.eye(unknowns, dtype=b.dtype).reshape(unknowns, *b.shape[:-1], 1)
        columns = lax.map(operator, spread(units, lanes))
        exact = solve_by_columns(
            columns.reshape(unknowns, unknowns, lanes), b.reshape(unknowns, lanes)
        )
        return jnp.where(converged, x, exact.reshape(b.shape))

    # What a failed step was given is not finite, and nothing reads its result.
    wanted = ~converged & ~largest(largest(~jnp.isfinite(b)))
    return lax.cond(anywhere(wanted), dense, lambda: x)
