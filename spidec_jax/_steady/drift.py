"""Slow flows into a neutral sum, which the Jacobian cannot tell from rounding.

A bound on the rounding of f would hide a leak beside a far faster exchange. But that
exchange rounds alike on both its sides, and cancels in their sum.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .elimination import noise_level, product
from .linear import Linear
from .probes import scatter
from .problem import Field, State

_JITTER, _SHAKES = 256, 16
"""Roundings by which the state is moved to sample the noise of f, and how often."""
_SIGMAS = 4
"""A mean of so many standard deviations is a drift."""
_BLURRED = 0.7
"""Weights that are not round may err by this power of eps."""
_AT_REST, _ELSEWHERE = 6, 12
"""Samples of a slope at the root, and far from it. Noise would differ among them."""
_ALIKE = 1e-3
"""Slopes that differ by less than this share are the same."""
_BALANCED = 1e-5
"""Flows that cancel to this share are at rest."""


def drifts(field: Field, t: Array, y: State, linear: Linear) -> Bool[Array, ""]:
    """Does f change a neutral sum at the root `y`?"""
    terms = product(jnp.abs(linear.weights), linear.terms)
    flow = product(linear.weights, linear.value)
    evident = ~(jnp.abs(flow) <= limits_of(y).rounding * terms)
    hidden = _by_samples if field.adds_in_pairs else _by_slopes
    return (evident | hidden(field, t, y, linear.weights, terms)).any()


def _by_samples(
    field: Field, t: Array, y: State, weights: Array, terms: State
) -> Array:
    """With exact additions, all the rounding that is left is random."""
    shakes = _JITTER * limits_of(y).eps * (2 * scatter(y, _SHAKES, len(y)) - 1)
    states = y * (1 + jnp.vstack([shakes, -shakes]))
    parts = jax.vmap(field.with_absorbed, (None, 0))(t, states)
    value, missing = (product(finite_or_zero(x), weights.T) for x in parts)
    flows = value + missing
    # The weights are rounded too, and let through that share of f's residual.
    residual = jnp.abs(finite_or_zero(parts[0] + parts[1]).mean(axis=0))
    blur = limits_of(y).eps ** _BLURRED * product(jnp.abs(jnp.sign(weights)), residual)
    real = jnp.abs(flows.mean(axis=0)) > blur
    # Scaled, since the square of a faint flow underflows.
    flows /= jnp.maximum(jnp.abs(flows).max(axis=0), jnp.finfo(y.dtype).tiny)
    return real & (jnp.abs(flows.mean(axis=0)) > _SIGMAS * flows.std(axis=0))


def _by_slopes(field: Field, t: Array, y: State, weights: Array, terms: State) -> Array:
    """In reverse mode, a flux is weighted by its sum before its size comes in."""
    far = jnp.abs(y).max() * 10 ** (4 * scatter(y, _ELSEWHERE, len(y)) - 3)
    states = jnp.vstack([jnp.tile(y, (_AT_REST, 1)), far])
    factors = 1 + scatter(y, len(states), seed=1)

    def slopes_at(state: State, factor: Array) -> Array:
        pull_back = jax.vjp(functools.partial(field, t), state)[1]
        return jax.vmap(pull_back)(factor * weights)[0] / factor

    slopes = jax.vmap(slopes_at)(states, factors)
    here, rounding = slopes[0], limits_of(y).rounding
    faint = _SIGMAS * noise_level(y) * terms
    leaks = (jnp.abs(slopes[:_AT_REST] - here) < _ALIKE * jnp.abs(here)).all(axis=0)
    leaks &= (jnp.sign(slopes) == jnp.sign(here)).all(axis=0) & (y != 0)
    leak = product(jnp.where(leaks, here, 0), y)
    # An inflow that is lost beside the exchange shows in the empty model.
    empty = field(t, 0 * y)
    inflow = product(weights, empty)
    real = jnp.abs(inflow) > rounding * product(jnp.abs(weights), jnp.abs(empty))
    inflow = jnp.where(real & (jnp.abs(inflow) < faint), inflow, 0)
    whole = jnp.abs(inflow) + product(jnp.where(leaks, jnp.abs(here), 0), jnp.abs(y))
    return (jnp.abs(inflow + leak) > _BALANCED * whole) & (whole < faint)
