"""Sweeps that visit the nodes in turn, so that each sees the corrections before it.

They have the fixed point of the paper's sweeps, and come as near it in two as those do
in three or four. To Q r, a node adds the Adams-Bashforth integral of the changes that
the sweep has made to r so far.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._backend.fusion import materialize
from .._backend.lanes import Stages, Vector, anywhere
from .._backend.loops import repeat
from .._backend.rows import with_row
from .quadrature import Quadrature
from .rates import Rates

_SWEEPS = 2
_COLD_SWEEPS = 3
"""So many more make up for having nothing to predict from. They take the stiff
weights, with which repeated sweeps converge faster."""


class Swept(NamedTuple):
    rates: Rates
    seen: Vector
    """The increment at which f last saw the step's end."""
    shift: Vector
    response: Vector
    """How the last sweep changed that increment, and the rate there."""


def sweep_in_turn(
    rule: Quadrature,
    rate_at: Callable[[Array, Vector], Vector],
    guess: Rates,
    stiff: Bool[Array, " lanes"],
    cold: Bool[Array, " lanes"] | None,
) -> Swept:
    """`rate_at(m, increment)` is h times the chart's derivative at node m.

    In `stiff` lanes a change counts as it does in Q: less accurate, but more stable.
    """
    first, Q = guess.first, rule.matrix
    of_new = np.tril(Q[:, 1:], -1), rule.adams_bashforth
    # One more row keeps the last rate, which the sweep then overwrites in place.
    last = np.eye(rule.size + 1)[-1:]
    of_old = [np.vstack([Q - np.pad(x, ((0, 0), (1, 0))), last]) for x in of_new]
    new = jnp.asarray(np.stack(of_new, -1), first.dtype)

    def sweep(k: Array, carry: tuple[Stages, Vector, Vector, Vector]) -> tuple:
        rates, seen, *_ = carry
        as_in_Q = materialize(stiff | (k < 0))
        base = materialize(Rates(first, rates).through_either(as_in_Q, *of_old))
        active = cold is None or materialize(cold | (k >= 0))

        def visit(m: Array, carry: tuple[Stages, Vector]) -> tuple[Stages, Vector]:
            rates = carry[0]
            weights = [jnp.where(as_in_Q, *w) for w in materialize(new[m])[:-1]]
            terms = (w * rates[j] for j, w in enumerate(weights))
            increment = materialize(functools.reduce(jnp.add, terms, base[m]))
            rate = jnp.where(active, rate_at(m, increment), guess.rest[m])
            return with_row(rates, m, rate), increment

        return *repeat(rule.size, visit, (rates, seen)), seen, base[-1]

    start = guess.rest, first, first, first
    if cold is None:
        end = repeat(_SWEEPS, sweep, start)
    else:
        early = jnp.where(anywhere(cold), -_COLD_SWEEPS, 0)
        end = lax.fori_loop(early, _SWEEPS, sweep, start)
    rates, seen, seen_before, rate_before = end
    return Swept(Rates(first, rates), seen, seen - seen_before, rates[-1] - rate_before)
