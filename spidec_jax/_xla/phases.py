"""A seldom needed search that goes through phases, as nested loops or as one.

A CPU is quickest with a loop for each phase. On a GPU the host would decide each of
those, and each leaf of a carry costs a kernel to set up, even if no round follows. So
there it is one loop, which computes every phase and carries one array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .lanes import anywhere
from .loops import launches_are_costly

T = TypeVar("T")


def run_phases(
    phases: Sequence[Callable[[T], T]], phase_of: Callable[[T], Array], start: T
) -> T:
    """Advance each lane by `phases[phase_of(state)]`, until that is past the last.

    It has no derivative. The first leaf's type must hold any integers exactly.
    """

    def advanced(old: T, otherwise: T, k: int) -> T:
        due = phase_of(old) == k
        return jax.tree.map(
            lambda a, b, unchanged: b if a is unchanged else jnp.where(due, a, b),
            *(phases[k](old), otherwise, old),
        )

    def to_its_end(state: T, k: int) -> T:
        return lax.while_loop(
            lambda x: anywhere(phase_of(x) == k), lambda x: advanced(x, x, k), state
        )

    def in_turn(old: T) -> T:
        return functools.reduce(to_its_end, range(len(phases)), old)

    def at_once(old: T) -> T:
        advance = functools.partial(advanced, old)
        return functools.reduce(advance, range(len(phases)), old)

    def any_running(state: T) -> Array:
        return anywhere(phase_of(state) < len(phases))

    if launches_are_costly():
        return _packed_while(any_running, at_once, start)
    return lax.while_loop(any_running, in_turn, start)


def _packed_while(cond: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    leaves, structure = jax.tree.flatten(start)

    def pack(carry: T) -> Array:
        rows = (x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(carry))
        return jnp.concatenate([x.astype(leaves[0].dtype) for x in rows])

    def unpack(rows: Array) -> T:
        parts = lax.split(rows, [math.prod(x.shape[:-1]) for x in leaves])
        pairs = zip(parts, leaves, strict=True)
        return structure.unflatten(x.reshape(y.shape).astype(y.dtype) for x, y in pairs)

    return unpack(
        lax.while_loop(
            lambda rows: cond(unpack(rows)),
            lambda rows: pack(body(unpack(rows))),
            pack(start),
        )
    )
