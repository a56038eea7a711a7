"""Telling early that an explicit solve is too stiff for `max_steps`.

Short steps so far prove nothing, since a model can cease to be stiff. So a scout goes
ahead, by the first-order Runge-Kutta-Chebyshev method (Verwer, Hundsdorfer and
Sommeijer 1990), whose stable step grows with the square of its calls of f. It adds up
the e-folds of the fastest mode, of which no explicit step can span more than a few.
Whatever it cannot follow acquits the model.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Vector, anywhere, choose, largest
from .._backend.traced import Use
from .._charts.point import point_at
from .._model.flips import Place
from .._model.status import Status, flag
from .._steps.spectrum import fastest_rate
from .diagnosis import looks_stiff
from .ivp import IVP, Position, first_stage_at
from .margins import reading
from .state import State

FIRST_LOOK = 1024
"""Attempts. The scout costs about as many, so each later look waits twice as long."""
_MOST_E_FOLDS, _GAIN = 12.0, 1.5
"""A step spans no more than the first, or than the second times what it does now."""
_STRIDES, _MOST_STRIDES, _MOST_STAGES = 48, 200, 400
"""The scout's steps: those it aims to need, the most it takes, and their stages."""
_DAMPING, _MARGIN = 2.0, 1.5
"""Each leaves a quarter of a fast mode, and is stable to so many times its rate."""


class _Scout(NamedTuple):
    t: Lanes
    y: Vector
    h: Lanes
    rate: Lanes
    mode: Vector
    """The last stride, and the fastest mode where it began."""
    needed: Lanes
    """Explicit steps to come so far, at the least."""
    going: Array


def may_scout(ivp: IVP, max_steps: int) -> bool:
    field = ivp.model.field
    return max_steps > 2 * FIRST_LOOK and not (field.runs_python or field.effects)


def paused(ivp: IVP, max_steps: int, due: Array, state: State) -> State:
    """`state`, ended as too stiff in the lanes that the scout is to look at."""
    stop = ivp.schedule.next_stop(state.trajectory.position.passed)
    short = stop - state.t > (max_steps - state.attempts) * state.h
    suspect = state.running & (state.attempts >= due) & looks_stiff(state) & short
    return state._replace(
        running=state.running & ~suspect,
        trouble=jnp.maximum(state.trouble, flag((suspect, Status.TOO_STIFF))),
    )


def is_out_of_reach(ivp: IVP, max_steps: int, state: State, lanes: Array) -> Array:
    """Those of `lanes` that cannot come to their next stop in the steps left."""
    ivp, state = lax.stop_gradient((ivp, state))
    _, start, passed, modes = position = state.trajectory.position
    ivp = ivp.during(passed, modes, sliding=False)
    if modes is not None and modes.surface is not None:
        # Following the motion along a switch would add a third to the program.
        lanes &= ~largest(modes.surface > 0)
    field = ivp.model.field.for_use(Use.SELDOM)
    ivp = eqx.tree_at(lambda x: x.model.field, ivp, field)
    model = ivp.model
    stop, left = ivp.schedule.next_stop(passed), max_steps - state.attempts
    wanted = math.sqrt(_MOST_E_FOLDS * _MARGIN * max_steps / _STRIDES)
    table, reach = _chebyshev(min(math.ceil(wanted), _MOST_STAGES))
    table = jnp.asarray(table, state.h.dtype)

    def stride(carry: tuple[Array, _Scout]) -> tuple[Array, _Scout]:
        count, old = carry
        here = Position(old.t, point_at(model, old.y), passed)
        stage0 = first_stage_at(ivp, here, None, plain=True)
        rate, mode, _ = fastest_rate(model, stage0, old.mode, old.y != 0)
        span = jnp.maximum(_MOST_E_FOLDS, _GAIN * state.h * rate)
        needed = old.needed + old.h * jnp.minimum(rate, old.rate) / span
        # It steps in y, where a component's own decline is a mode too.
        bound = rate + largest(jnp.abs(stage0.per_capita_rate))
        h = jnp.minimum(2 * jnp.maximum(old.h, state.h), reach / (_MARGIN * bound))

        def stage(ys: tuple[Vector, Vector], row: Array) -> tuple[tuple, None]:
            t = ivp.schedule.user_time(old.t + row[0] * h, passed)
            slope = model.velocity(t, ys[0])
            change = (
                row[1] * (ys[0] - ys[1]) + row[2] * h * ivp.schedule.direction * slope
            )
            return (materialize(ys[0] + change), ys[0]), None

        y = lax.scan(stage, (old.y, old.y), table)[0][0]
        sound = jnp.isfinite(y) & (
            (y >= 0) | (model.signed is not None and model.signed)
        )
        going = ~largest(~sound) & (old.t + h < stop) & (needed <= left)
        if modes is not None:  # Past a switch the model is another.
            there = Place(ivp.schedule.user_time(old.t + h, passed), y)
            going &= ~largest(reading(ivp, position, there, False).differs)
        new = _Scout(old.t + h, y, h, rate, mode, needed, going)
        return count + 1, choose(old.going, new, old)

    zero, whole = jnp.zeros_like(state.h), ~largest(start.exponent != 0)
    first = _Scout(
        state.t, start.scale, zero, zero, 0 * start.scale, zero, lanes & whole
    )
    _, last = lax.while_loop(
        lambda carry: anywhere(carry[1].going) & (carry[0] < _MOST_STRIDES),
        stride,
        (jnp.int32(0), first),
    )
    return last.needed > left


def _chebyshev(stages: int) -> tuple[np.ndarray, float]:
    """Each stage's time and its weights of the last change and of f; and the reach."""
    w0 = 1 + _DAMPING / stages**2
    angle, j = math.acosh(w0), np.arange(stages + 1)
    T, slope = np.cosh(j * angle), j * np.sinh(j * angle) / math.sinh(angle)
    w1 = T[-1] / slope[-1]
    momentum = np.concatenate([[0], T[:-2] / T[2:]])
    push = w1 * np.where(j[1:] > 1, 2, 1) * T[:-1] / T[1:]
    return np.column_stack([(w1 * slope / T)[:-1], momentum, push]), float(2 * w0 / w1)
