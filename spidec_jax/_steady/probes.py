"""Times and states, off the solution, at which to look at f."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.precision import limits_of
from .problem import Flags, Problem, State

_LATER = 96
"""Times between now and the last, closer together at first."""
_SPARE = 32
"""Probes beyond the one for each component that a full rank needs."""
_DECADES = 4
"""Probes reach this far below the peaks, so that no one reaction masks the others."""


def last_time(like: Array) -> float:
    """Where the search ends. Linear growth is still in range there."""
    return limits_of(like).ceiling ** (1 / 3 if like.dtype == np.float64 else 0.85)


def scatter(like: Array, *shape: int, seed: int = 0) -> Array:
    """Numbers between 0 and 1 with no pattern, and the same on every call."""
    return jnp.asarray(np.random.default_rng(seed).random(shape), like.dtype)


def _switch_times(problem: Problem) -> Float[Array, " times"]:
    """Just after each time at which f might change. Most are not times at all."""
    y0, listed = problem.y0, problem.options.jump_ts
    times = problem.field.numbers(y0.dtype)
    if listed is not None:
        times = jnp.concatenate([times, listed.astype(y0.dtype)])
    return jnp.abs(times) * (1 + limits_of(y0).rounding)


def later_times(problem: Problem, t: Array) -> Float[Array, " times"]:
    end = jnp.asarray(last_time(t), t.dtype)
    shares = jnp.linspace(0, 1, _LATER, dtype=t.dtype) ** 2
    spread = jnp.exp(jnp.log(t) + shares * (jnp.log(end) - jnp.log(t)))
    switches = _switch_times(problem)
    return jnp.append(spread, jnp.where((switches > t) & (switches < end), switches, t))


def probes(
    problem: Problem, t: Array, peak: State, held: Flags
) -> tuple[Float[Array, " probes"], Float[Array, "probes size"]]:
    """Over the times and the levels that the solution has been through."""
    times = t * scatter(t, len(peak) + _SPARE) ** 8
    if problem.field.reads_time:
        switches = _switch_times(problem)
        times = jnp.append(times, jnp.where(switches < last_time(t), switches, t))
    draw = scatter(t, len(times), len(peak), seed=1)
    states = typical(peak) * 10 ** (-_DECADES * draw**2)
    flipped = problem.signed & (scatter(t, *states.shape, seed=2) < 0.5)
    return times, jnp.where(held, 0, jnp.where(flipped, -states, states))


def typical(peak: State) -> State:
    """The peaks, with the largest for a component that has had none."""
    return jnp.where(peak > 0, peak, jnp.where(peak.max() > 0, peak.max(), 1))
