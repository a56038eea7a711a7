"""Closing in on the time at which something first holds, by the Illinois method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, anywhere, choose, largest

_PATIENCE, _MOST_ROUNDS = 10, 160
"""After the first, every other round bisects. That closes any bracket by the second."""


class _Bracket(NamedTuple):
    low: Lanes
    at_low: Lanes
    high: Lanes
    at_high: Lanes
    past: Array
    exact: Array
    moved_high: Array


def first_root_in_bracket(
    gap_at: Callable[[Lanes], tuple[Lanes, Array, Array]],
    low: tuple[Lanes, Lanes],
    high: tuple[Lanes, Lanes, Array, Array],
    tolerance: Lanes,
    wanted: Array,
) -> tuple[Lanes, Array]:
    """The far end of the last bracket, and what is past there.

    `gap_at` gives a value that falls through zero, a mask of what is past, and whether
    that is only just so. `low` and `high` are times, each with those results.
    """

    def is_open(x: _Bracket) -> Array:
        return wanted & ~x.exact & (x.high - x.low > tolerance)

    def narrow(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, x = carry
        pace = (x.high - x.low) / (x.at_low - x.at_high)
        # From the nearer end, the root of t - c comes out as c itself.
        nearer = jnp.abs(x.at_low) < jnp.abs(x.at_high)
        t = jnp.where(nearer, x.low + pace * x.at_low, x.high + pace * x.at_high)
        t = jnp.where(t <= x.low, x.low + tolerance, t)
        t = jnp.where(t >= x.high, x.high - tolerance, t)
        usable = (t > x.low) & (t < x.high) & ((count < _PATIENCE) | (count & 1 == 0))
        t = materialize(jnp.where(usable, t, (x.low + x.high) / 2))
        gap, past, exact = gap_at(t)
        moves_high = materialize(largest(past))
        again = (moves_high == x.moved_high) & (count > 0)
        at_low, at_high = (jnp.where(again, g / 2, g) for g in (x.at_low, x.at_high))
        new = choose(
            moves_high,
            _Bracket(x.low, at_low, t, gap, past, exact, moves_high),
            _Bracket(t, gap, x.high, at_high, x.past, x.exact, moves_high),
        )
        return count + 1, choose(is_open(x), new, x)

    _, last = lax.while_loop(
        lambda carry: anywhere(is_open(carry[1])) & (carry[0] < _MOST_ROUNDS),
        narrow,
        (jnp.int32(0), _Bracket(*low, *high, jnp.zeros_like(wanted))),
    )
    return last.high, last.past
