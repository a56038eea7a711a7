"""Repeating attempts until every lane has ended, the plain ones in a loop apart."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jax import lax
from jaxtyping import Array

from .._backend.lanes import anywhere
from . import plain
from .control import Controller
from .ivp import IVP
from .state import State

T = TypeVar("T")

_FULL_PERIOD = 4
"""While other lanes take plain steps, those that need a full attempt get one in so
many. It costs about as much as the plain ones between."""


class March(NamedTuple, Generic[T]):
    rounds: Array
    """The attempts of either kind so far."""
    state: State
    saved: Array
    """How many rows each lane has passed."""
    record: T


def _is_full_next(rounds: Array, state: State) -> Array:
    """Whether the attempt after so many `rounds` is a full one, if there is any."""
    waiting = anywhere(state.running & ~state.plain)
    turn = rounds & (_FULL_PERIOD - 1) == _FULL_PERIOD - 1
    return waiting & (turn | ~anywhere(state.running & state.plain))


def march(
    controller: Controller,
    ivp: IVP,
    start: March[T],
    note: Callable[[bool, State, March[T]], March[T]],
) -> March[T]:
    """Go on from `start`, to the end.

    After each attempt, `note(was_plain, state_before, now)` updates the last two
    fields.
    """

    def goes_on(now: March[T]) -> Array:
        return anywhere(now.state.running)

    def attempt(plainly: bool, now: March[T]) -> March[T]:
        if plainly:
            state = plain.attempt(controller, ivp, now.state, now.saved)
        else:
            state = controller.attempt(ivp, now.state, now.saved, controller.retraced)
        return note(
            plainly, now.state, now._replace(rounds=now.rounds + 1, state=state)
        )

    def repeat(plainly: bool, now: March[T]) -> March[T]:
        return lax.while_loop(
            lambda now: goes_on(now) & (_is_full_next(*now[:2]) != plainly),
            functools.partial(attempt, plainly),
            now,
        )

    if not controller.takes_plain_steps(ivp):
        return lax.while_loop(goes_on, functools.partial(attempt, False), start)
    return lax.while_loop(goes_on, lambda now: repeat(False, repeat(True, now)), start)
