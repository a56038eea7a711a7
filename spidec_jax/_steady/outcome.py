"""Why there is no steady state, and what to tell the user."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

from .._model.status import MESSAGES, Report, Status


class Unsettled(enum.IntEnum):
    """Why a model has not settled. Negative, to share a field with a `Status`."""

    OSCILLATES = -1
    GROWS = -2
    UNSTABLE = -3
    STILL_MOVING = -4
    ON_SEPARATRIX = -5


_CAUSES = {
    Unsettled.OSCILLATES: (
        "the model oscillates, and {name} still swings at t = {time}. If that is "
        "damped, but only weakly, raise max_steps."
    ),
    Unsettled.GROWS: (
        "{name} grows without bound, as far as t = {time}. Give it an outflow, or "
        "leave it out if it only counts what has passed."
    ),
    Unsettled.UNSTABLE: (
        "at t = {time} the model rests on a state that is unstable, or that it would "
        "oscillate around. Start it to one side of that state."
    ),
    Unsettled.ON_SEPARATRIX: (
        "the start lies on a separatrix, which leads to an unstable state, so the "
        "solver's error would decide where the model ends. Start it to one side; or if "
        "it already is, lower rtol."
    ),
    Unsettled.STILL_MOVING: (
        "{name} still moves at t = {time}, or f changes after that. If it does settle, "
        "raise max_steps. If its slowest rates are lost in the rounding of the "
        "fastest, use float64: jax.config.update('jax_enable_x64', True)."
    ),
}

_raising = contextvars.ContextVar("raising", default=True)


@contextlib.contextmanager
def failures_as_nan() -> Iterator[None]:
    """In this context, `steady_state` acts as with `throw=False`."""
    token = _raising.set(False)
    try:
        yield
    finally:
        _raising.reset(token)


def may_raise() -> bool:
    """False within `failures_as_nan`."""
    return _raising.get()


class Outcome(Report):
    """A `Report` whose status may also be `Unsettled`."""

    @staticmethod
    def text(status: int, name: str, time: float) -> str:
        if status < 0:
            text = "No steady state: " + _CAUSES[Unsettled(status)]
        else:
            text = "No steady state was found. " + MESSAGES[Status(status)]
        return text.format(name=name, time=f"{time:.3g}")
