"""Telling that stability, not accuracy, is what limits the explicit steps."""

import jax.numpy as jnp
from jaxtyping import Array

from .._step.scheme import Outcome
from .controller import Controller
from .ivp import IVP
from .state import State
from .step_size import LIMITED
from .tangent_error import TangentError

_RUN = 10
"""By so many, the recent attempts that stability limited must outnumber the others."""
_WORTHWHILE = 200
"""Fewer explicit steps to the next stop cost less than an implicit solver's start."""


def counted(
    controller: Controller,
    state: State,
    outcome: Outcome,
    tangents: TangentError | None,
) -> Array:
    """`State.stiff_steps` after an attempt."""
    if controller.scheme.is_stiff:
        return state.stiff_steps
    limited = outcome.stiffness > LIMITED
    if tangents is not None:
        limited |= tangents.is_stiff
    count = jnp.clip(state.stiff_steps + jnp.where(limited, 1, -1), 0, 2 * _RUN)
    return jnp.where(state.running, count.astype(jnp.int32), state.stiff_steps)


def looks_stiff(state: State) -> Array:
    return state.stiff_steps >= _RUN


def should_switch_method(ivp: IVP, state: State) -> Array:
    """Would the implicit solver reach the next stop sooner?"""
    (t, _, passed, _), predictor, _ = state.trajectory
    far = ivp.schedule.next_stop(passed) - t > _WORTHWHILE * predictor.h
    return looks_stiff(state) & far & (predictor.h > 0)
