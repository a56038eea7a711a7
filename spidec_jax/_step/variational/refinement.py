"""Iterative refinement for a step's linear equations, with a dense fallback."""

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

MAX_ITERATIONS = 30
"""The iteration limit under error control. Beyond it, a shorter step is cheaper."""
_MAX_FIXED_ITERATIONS = 100
"""Enough to reach rounding at the slowest contraction that Newton works with."""
_FIXED_RTOL_EXPONENT = 0.7
"""With no `Accuracy`, stop at a relative update of this power of eps."""
_STALLED_CONTRACTION = 0.9
"""The iteration has stalled if an update exceeds this share of the one before."""
_MAX_DENSE_UNKNOWNS = 1000
"""The most unknowns, over all of a step's nodes, for the dense fallback."""


class Accuracy(NamedTuple):
    """Iterate until no component changes by more than `rtol` * (size + `floor`)."""

    rtol: Lanes
    floor: Vector


class Refined(NamedTuple):
    """The result of `refine`."""

    x: Stages
    converged: Bool[Array, " lanes"]
    iterations: Int[Array, " lanes"]


def refine(
    correction: Linear, x: Stages, accuracy: Accuracy | None, stall_exponent: float
) -> Refined:
    """Add corrections to `x` until they vanish. With no `accuracy`, almost to rounding.

    An iteration that stalls is accepted if its relative update is below
    `eps**stall_exponent`.
    """
    eps, tiny = limits_of(x).eps, np.finfo(x.dtype).tiny
    rtol = eps**_FIXED_RTOL_EXPONENT if accuracy is None else accuracy.rtol
    max_iterations = _MAX_FIXED_ITERATIONS if accuracy is None else MAX_ITERATIONS

    def improve(carry: tuple[Stages, Lanes, Array, Array]) -> tuple:
        old, last_change, running, iterations = carry
        step = materialize(correction(old))
        new = materialize(jnp.where(running, old + step, old))
        # Component by component, since their units differ.
        size = largest(jnp.abs(new)) + tiny / eps
        size += eps * largest(size) if accuracy is None else accuracy.floor
        change = materialize(largest(largest(jnp.abs(step)) / size))
        change = jnp.where(running, change, last_change)
        stalled = (change < eps**stall_exponent) & (
            change > _STALLED_CONTRACTION * last_change
        )
        iterations += running.astype(iterations.dtype)
        return (
            new,
            change,
            (change > rtol) & ~stalled & (iterations < max_iterations),
            iterations,
        )

    infinite = jnp.full(x.shape[-1:], jnp.inf, x.dtype)
    x, change, _, iterations = lax.while_loop(
        lambda carry: anywhere(carry[2]),
        improve,
        (x, infinite, infinite > 0, jnp.zeros(infinite.shape, jnp.int32)),
    )
    return Refined(x, change <= jnp.maximum(rtol, eps**stall_exponent), iterations)


def with_dense_fallback(refined: Refined, operator: Linear, b: Stages) -> Stages:
    """The solution of `operator(x) = b`, for a step that cannot be shortened.

    Lanes where the iteration failed get a dense solve, or NaN if the system is too
    large.
    """
    x, converged, _ = refined
    unknowns, lanes = b.size // b.shape[-1], b.shape[-1]
    if unknowns > _MAX_DENSE_UNKNOWNS:
        return jnp.where(converged, x, jnp.nan)

    def dense() -> Stages:
        units = jnp.eye(unknowns, dtype=b.dtype).reshape(unknowns, *b.shape[:-1], 1)
        columns = lax.map(operator, spread(units, lanes))
        exact = solve_by_columns(
            columns.reshape(unknowns, unknowns, lanes), b.reshape(unknowns, lanes)
        )
        return jnp.where(converged, x, exact.reshape(b.shape))

    # A failed step has a non-finite `b`, and nothing reads its result.
    needs_dense = ~converged & ~largest(largest(~jnp.isfinite(b)))
    return lax.cond(anywhere(needs_dense), dense, lambda: x)
