"""Times and states, away from the solution, at which to sample f."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.precision import limits_of
from .problem import Flags, Problem, State

_LATER_TIMES = 96
"""Sample times between the present and `last_time`, closer together at first."""
_EXTRA_POINTS = 32
"""Sample points beyond the one for each component that a full rank needs."""
_DECADES = 4
"""Samples reach this far below the peaks, so that no one reaction masks the others."""


def last_time(like: Array) -> float:
    """The time at which a search gives up. Linear growth has not overflowed by then."""
    return limits_of(like).ceiling ** (1 / 3 if like.dtype == np.float64 else 0.85)


def uniform(like: Array, *shape: int, seed: int = 0) -> Array:
    """Pseudo-random numbers between 0 and 1, which are the same on every call."""
    return jnp.asarray(np.random.default_rng(seed).random(shape), like.dtype)


def _switch_times(problem: Problem) -> Float[Array, " times"]:
    """Just after `jump_ts`, and after each number in f, in case that is a time."""
    y0, listed = problem.y0, problem.options.jump_ts
    times = problem.field.numbers(y0.dtype)
    if listed is not None:
        times = jnp.concatenate([times, listed.astype(y0.dtype)])
    return jnp.abs(times) * (1 + limits_of(y0).rounding)


def later_times(problem: Problem, t: Array) -> Float[Array, " times"]:
    """Times from `t`, which comes first, to `last_time`; and later switch times."""
    end = jnp.asarray(last_time(t), t.dtype)
    fractions = jnp.linspace(0, 1, _LATER_TIMES, dtype=t.dtype) ** 2
    spread = jnp.exp(jnp.log(t) + fractions * (jnp.log(end) - jnp.log(t)))
    switches = _switch_times(problem)
    return jnp.append(spread, jnp.where((switches > t) & (switches < end), switches, t))


def sample_points(
    problem: Problem, t: Array, peak: State, clamped: Flags
) -> tuple[Float[Array, " points"], Float[Array, "points size"]]:
    """Random times up to `t` and states up to `peak`, with `clamped` components zero.

    If f reads t, there is also a point at each time at which it might switch.
    """
    times = t * uniform(t, len(peak) + _EXTRA_POINTS) ** 8
    if problem.field.reads_time:
        switches = _switch_times(problem)
        times = jnp.append(times, jnp.where(switches < last_time(t), switches, t))
    draw = uniform(t, len(times), len(peak), seed=1)
    states = typical_size(peak) * 10 ** (-_DECADES * draw**2)
    flipped = problem.signed & (uniform(t, *states.shape, seed=2) < 0.5)
    return times, jnp.where(clamped, 0, jnp.where(flipped, -states, states))


def typical_size(peak: State) -> State:
    """Each component's peak. Where that is zero, the largest peak, or else 1."""
    return jnp.where(peak > 0, peak, jnp.where(peak.max() > 0, peak.max(), 1))
