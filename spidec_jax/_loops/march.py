"""Repeating attempts until every lane has ended, the plain ones in a loop apart."""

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


def _is_plain_next(rounds: Array, state: State) -> Array:
    turn = rounds & (_FULL_PERIOD - 1) == _FULL_PERIOD - 1
    waiting = anywhere(state.running & ~state.plain)
    return anywhere(state.running & state.plain) & ~(waiting & turn)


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

    def noted(plainly: bool, now: March[T], state: State) -> March[T]:
        return note(
            plainly, now.state, now._replace(rounds=now.rounds + 1, state=state)
        )

    def plainly(now: March[T]) -> March[T]:
        return noted(True, now, plain.attempt(controller, ivp, now.state, now.saved))

    def fully(now: March[T]) -> March[T]:
        return noted(False, now, controller.attempt(ivp, now.state, now.saved, False))

    def both(now: March[T]) -> March[T]:
        now = lax.while_loop(lambda now: _is_plain_next(*now[:2]), plainly, now)
        return fully(now)

    return lax.while_loop(
        goes_on, both if controller.takes_plain_steps(ivp) else fully, start
    )
