"""The Illinois method (modified regula falsi), safeguarded by bisection."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, anywhere, choose, largest

_ITERATIONS_BEFORE_BISECTION = 10
"""After this many iterations, every other one bisects."""
_MAX_ITERATIONS = 160
"""Enough for those bisections to close any bracket."""


class _Bracket(NamedTuple):
    low: Lanes
    at_low: Lanes
    high: Lanes
    at_high: Lanes
    past: Array
    """The switches that are past their roots at `high`."""
    exact: Array
    """Whether `high` is a root to within rounding."""
    moved_high: Array
    """Whether the last iteration replaced `high`, not `low`."""


def first_root_in_bracket(
    residual_at: Callable[[Lanes], tuple[Lanes, Array, Array]],
    low: tuple[Lanes, Lanes],
    high: tuple[Lanes, Lanes, Array, Array],
    tolerance: Lanes,
    wanted: Array,
) -> tuple[Lanes, Array]:
    """The upper end of the final bracket, and the switches past their roots there.

    `residual_at(t)` returns a value that falls through zero, the mask of switches that
    are past their roots, and whether `t` is a root to within rounding. `high` is a time
    with those three results, and `low` a time with the value.
    """

    def is_open(x: _Bracket) -> Array:
        return wanted & ~x.exact & (x.high - x.low > tolerance)

    def narrow(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, x = carry
        inverse_slope = (x.high - x.low) / (x.at_low - x.at_high)
        # Interpolating from the nearer end gives the root of t - c as exactly c.
        nearer = jnp.abs(x.at_low) < jnp.abs(x.at_high)
        t = jnp.where(
            nearer, x.low + inverse_slope * x.at_low, x.high + inverse_slope * x.at_high
        )
        t = jnp.where(t <= x.low, x.low + tolerance, t)
        t = jnp.where(t >= x.high, x.high - tolerance, t)
        usable = (t > x.low) & (t < x.high)
        usable &= (count < _ITERATIONS_BEFORE_BISECTION) | (count & 1 == 0)
        t = materialize(jnp.where(usable, t, (x.low + x.high) / 2))
        residual, past, exact = residual_at(t)
        moves_high = materialize(largest(past))
        # The Illinois rule: halve the residual at an end that stays twice in a row.
        same_end = (moves_high == x.moved_high) & (count > 0)
        at_low, at_high = (jnp.where(same_end, g / 2, g) for g in (x.at_low, x.at_high))
        halved = x._replace(at_low=at_low, at_high=at_high, moved_high=moves_high)
        new = choose(
            moves_high,
            halved._replace(high=t, at_high=residual, past=past, exact=exact),
            halved._replace(low=t, at_low=residual),
        )
        return count + 1, choose(is_open(x), new, x)

    _, last = lax.while_loop(
        lambda carry: anywhere(is_open(carry[1])) & (carry[0] < _MAX_ITERATIONS),
        narrow,
        (jnp.int32(0), _Bracket(*low, *high, jnp.zeros_like(wanted))),
    )
    return last.high, last.past
