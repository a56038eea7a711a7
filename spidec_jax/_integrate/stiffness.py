"""Stiffness detection: is it stability, not accuracy, that limits explicit steps?"""

import jax.numpy as jnp
from jaxtyping import Array

from .._step.scheme import Outcome
from .controller import Controller
from .ivp import IVP
from .state import State
from .step_size import STABILITY_LIMITED
from .tangent_error import TangentError

_STIFF_COUNT = 10
"""A model looks stiff once the recent stability-limited attempts outnumber the others
by this many."""
_MIN_STEPS_LEFT = 200
"""Fewer explicit steps than this to the next stop cost less than starting the implicit
solver."""


def count_stiff_steps(
    controller: Controller,
    state: State,
    outcome: Outcome,
    tangents: TangentError | None,
) -> Array:
    """`State.stiff_steps` after an attempt."""
    if controller.scheme.is_implicit:
        return state.stiff_steps
    limited = outcome.stiffness > STABILITY_LIMITED
    if tangents is not None:
        limited |= tangents.is_stiff
    count = jnp.clip(state.stiff_steps + jnp.where(limited, 1, -1), 0, 2 * _STIFF_COUNT)
    return jnp.where(state.running, count.astype(jnp.int32), state.stiff_steps)


def looks_stiff(state: State) -> Array:
    return state.stiff_steps >= _STIFF_COUNT


def should_switch_method(ivp: IVP, state: State) -> Array:
    """Would the implicit solver reach the next stop sooner?"""
    position, predictor = state.trajectory.position, state.trajectory.predictor
    remaining = ivp.schedule.next_stop(position.passed) - position.t
    far = remaining > _MIN_STEPS_LEFT * predictor.h
    return looks_stiff(state) & far & (predictor.h > 0)
