"""Repeating attempts until every lane has ended, the plain ones in a loop apart."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.lanes import anywhere, largest, only_if
from .._backend.loops import launches_are_dear
from .._model.status import Status
from . import full, handover, plain, scout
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


def _is_plain_next(only_warm: bool, now: March) -> Array:
    turn = now.rounds & (_FULL_PERIOD - 1) == _FULL_PERIOD - 1
    due = plain.due_in(now.state, only_warm)
    return anywhere(due) & ~(anywhere(now.state.running & ~due) & turn)


Note = Callable[[Controller, bool, State, March[T]], March[T]]


def march(controller: Controller, ivp: IVP, start: March[T], note: Note[T]) -> March[T]:
    """Go on from `start`, to the end.

    After each attempt, `note(by, was_plain, state_before, now)` updates the last two
    fields.
    """
    if controller.successor is not None:
        watch = functools.partial(handover.watched, controller.successor, ivp)
        now = _attempts(controller, ivp, start, note, watch, watch)
        now = now._replace(state=controller.last.taking_over(ivp, now.state))
        return _attempts(controller.last, ivp, now, note)
    if controller.scheme.is_stiff or not scout.may_scout(ivp, controller.max_steps):
        return _attempts(controller, ivp, start, note)

    def until_suspect(carry: tuple[March[T], Array]) -> tuple[March[T], Array]:
        now, due = carry
        most, began = controller.max_steps, now.state.running
        now = _attempts(
            controller, ivp, now, note, lambda _, x: scout.paused(ivp, most, due, x)
        )
        state = now.state
        paused = began & (largest(state.trouble) == Status.TOO_STIFF)
        free = paused & ~scout.is_out_of_reach(ivp, most, state, paused)
        state = state._replace(running=free, trouble=jnp.where(free, 0, state.trouble))
        return now._replace(state=state), 2 * state.attempts

    first = start, start.state.attempts + scout.FIRST_LOOK
    return lax.while_loop(lambda c: _goes_on(c[0]), until_suspect, first)[0]


def _goes_on(now: March) -> Array:
    return anywhere(now.state.running)


def _attempts(
    controller: Controller,
    ivp: IVP,
    start: March[T],
    note: Note[T],
    after_full: Callable[[State, State], State] = lambda old, new: new,
    after_plain: Callable[[State, State], State] = lambda old, new: new,
) -> March[T]:
    """Until no lane runs. The last two arguments may end some after an attempt."""

    def noted(plainly: bool, now: March[T], state: State) -> March[T]:
        state = (after_plain if plainly else after_full)(now.state, state)
        new = now._replace(rounds=now.rounds + 1, state=state)
        return note(controller, plainly, now.state, new)

    def plainly(only_warm: bool, now: March[T]) -> March[T]:
        state = plain.attempt(controller, ivp, now.state, now.saved, only_warm)
        return noted(True, now, state)

    def fully(now: March[T]) -> March[T]:
        state = full.attempt(controller, ivp, now.state, now.saved, taped=False)
        return noted(False, now, state)

    def both(now: March[T]) -> March[T]:
        # A step that leaves the cold lanes out has no branch. They wait their turn.
        only_warm = launches_are_dear()
        with jax.named_scope("plain_steps"):
            now = lax.while_loop(
                functools.partial(_is_plain_next, only_warm),
                functools.partial(plainly, only_warm),
                now,
            )
        if only_warm:
            cold = plain.due_in(now.state, False) & ~plain.due_in(now.state, True)
            now = only_if(anywhere(cold), functools.partial(plainly, False), now)
        return fully(now)

    with jax.named_scope("attempts"):  # For profiles, and for counting kernels.
        return lax.while_loop(
            _goes_on, both if controller.takes_plain_steps(ivp) else fully, start
        )
