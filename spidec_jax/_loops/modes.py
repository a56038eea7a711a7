"""Keeping steps short enough for the modes that only a derivative excites."""

import jax.numpy as jnp

from .._backend.lanes import Lanes, Vector, largest
from .._steps.gauss_seidel import MODE_MISS
from .._steps.spectrum import e_folds_within, fastest_rate
from .._steps.start import Start
from .controller import Controller
from .ivp import IVP
from .state import State
from .step_size import FORCED_SAMPLES, cold_reach

_STIFF_GROWTH = 1.5
"""Implicit steps that grow no faster resolve every mode until it has died."""
_MOST_E_FOLDS = 3.0
"""The quadrature integrates an exponential over so many to about 1e-6."""
_COLLOCATION_GAIN = 3.2
"""Sweeps run to convergence resolve a mode over that many times Taylor's e-folds."""
_MAX_STIFF_CUT = 1e-6
"""A mode this much faster than the step is damped out within it."""


def size_for_derivatives(
    controller: Controller, ivp: IVP, state: State, start: Start, h: Lanes
) -> tuple[Lanes, Vector]:
    """`h`, cut to resolve the fastest mode; and that mode's direction."""
    assert state.fastest_mode is not None
    rate, mode, _ = fastest_rate(ivp.model, start, state.fastest_mode)
    limit = _reach(controller, ivp, state) / rate
    if controller.scheme.is_stiff:
        grown = _STIFF_GROWTH * state.trajectory.predictor.h
        stride = jnp.minimum(grown, ivp.schedule.end / FORCED_SAMPLES)
        limit = jnp.maximum(limit, jnp.maximum(stride, _MAX_STIFF_CUT * h))
    # An inflow that is zero has a derivative all the same, which grows in log y as
    # fast as y declines.
    exact = ~start.point.linear & ~start.point.is_rescaled
    decline = -ivp.schedule.direction * start.growth
    decline = largest(jnp.where(exact & ivp.model.has_zero_constant, decline, 0))
    h = jnp.where(h * decline > _MOST_E_FOLDS, _MOST_E_FOLDS / decline, h)
    return jnp.minimum(h, limit), mode


def _reach(controller: Controller, ivp: IVP, state: State) -> Lanes:
    """The e-folds of a mode that a step resolves."""
    assert ivp.rtol is not None
    scheme = controller.scheme
    if scheme.is_stiff or not scheme.is_tuned:
        return jnp.minimum(e_folds_within(ivp.rtol, scheme.order), 1)
    if not controller.carries_derivatives:
        reach = _COLLOCATION_GAIN * e_folds_within(ivp.rtol, scheme.rule.num_nodes)
        return jnp.minimum(reach, _MOST_E_FOLDS)
    reach = jnp.minimum(e_folds_within(ivp.rtol / MODE_MISS, scheme.order), 1)
    return jnp.where(state.trajectory.predictor.h == 0, cold_reach(ivp), reach)
