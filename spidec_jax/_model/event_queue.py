"""The order in which events fire within one instant."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._xla.lanes import anywhere, first_index, largest, smallest
from .._xla.settings import solver_settings

State = TypeVar("State")

_MAX_REPEATS = 4
"""Events that may repeat get this many firings each, on average, in one instant."""


class Policy(NamedTuple):
    """When an event joins the queue, and when it leaves."""

    direction: int
    """+1 if only a rising condition triggers it, -1 a falling one, 0 either."""
    persistent: bool = True
    """Whether it still fires if its condition turns back while it waits."""
    repeats: bool = False
    """Whether it can be triggered again in the instant in which it fired."""
    has_rivals: bool = False
    """Whether it must join the queue together with others of the same instant. If not,
    it is crossed by itself, and so keeps the derivative of its own time."""


class Reading(NamedTuple):
    """What the queue needs to know of a state."""

    y: Float[Array, "size lanes"]
    signs: Array
    """The sign of each event's condition."""
    priorities: Float[Array, "events lanes"] | None


class _Queue(NamedTuple):
    signs: Array
    waiting: Bool[Array, "events lanes"]
    fired: Array
    """How often each event has fired."""
    since: Array
    """The round in which each event was triggered."""
    origins: Float[Array, "events size lanes"]
    """y when each event was triggered."""
    overflowed: Bool[Array, "events lanes"]
    """Where an event was triggered while it was already waiting."""


@solver_settings()
def run_queue(
    policies: Sequence[Policy],
    old_signs: Array,
    state: State,
    read: Callable[[State], Reading],
    fire: Callable[[State, Array, Array], State],
) -> tuple[State, Array, Array]:
    """Fire the events whose conditions have left `old_signs`, one at a time.

    The highest priority is first, then the earliest triggered, then the first listed.
    `fire(state, chosen, origins)` may trigger others. Returns the last state, how often
    each event fired, and the lanes in which the firings did not come to an end.
    """
    direction, persistent, repeats, _ = (
        np.array(x)[:, None] for x in zip(*policies, strict=True)
    )
    count = len(policies)

    def updated(queue: _Queue, now: Reading, round_: Any) -> _Queue:
        changed = (queue.signs != 0) & (now.signs != queue.signs)
        rising = direction.astype(np.int32) * queue.signs <= 0
        triggered = changed & rising & (repeats | (queue.fired == 0) & ~queue.waiting)
        waiting = queue.waiting & (persistent | ~changed)
        return queue._replace(
            signs=now.signs,
            waiting=waiting | triggered,
            since=jnp.where(triggered, round_, queue.since),
            origins=jnp.where(triggered[:, None], now.y[None], queue.origins),
            overflowed=queue.overflowed | (waiting & triggered),
        )

    def one_round(carry: tuple[State, _Queue], round_: Array) -> tuple[tuple, None]:
        state, queue = carry
        queue = updated(queue, now := read(state), round_)
        chosen = _next(queue, now)
        queue = queue._replace(
            waiting=queue.waiting & ~chosen, fired=queue.fired + chosen
        )
        state = lax.cond(
            anywhere(chosen), lambda: fire(state, chosen, queue.origins), lambda: state
        )
        return (state, queue), None

    none, zero = (jnp.zeros(old_signs.shape, x) for x in (bool, jnp.int32))
    y = read(state).y
    queue = _Queue(
        signs=old_signs,
        waiting=none,
        fired=zero,
        since=zero,
        origins=jnp.zeros((count, *y.shape), y.dtype),
        overflowed=none,
    )
    may_go_on = count > 1 and repeats.any()
    rounds = jnp.arange(count * (_MAX_REPEATS if may_go_on else 1), dtype=np.int32)
    (state, queue), _ = lax.scan(one_round, (state, queue), rounds)
    if may_go_on:
        queue = updated(queue, read(state), zero)
    return state, queue.fired, largest(queue.waiting | queue.overflowed)


def _next(queue: _Queue, now: Reading) -> Bool[Array, "events lanes"]:
    """The waiting event that fires next, as a mask."""
    best = queue.waiting
    if now.priorities is not None:
        priorities = jnp.where(best, lax.stop_gradient(now.priorities), -np.inf)
        best &= ~(priorities < largest(priorities))
    since = jnp.where(best, queue.since, np.iinfo(np.int32).max)
    index = lax.broadcasted_iota(jnp.int32, best.shape, 0)
    return index == first_index(best & (since == smallest(since)))
