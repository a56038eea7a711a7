"""Conservation laws, and slow leaks, in the left null space of the Jacobian.

`find_totals` finds the null coordinates that f conserves at every state. `has_drift`
detects a flow into or out of one that is too slow for the Jacobian to resolve.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.precision import finite_or_zero, limits_of
from .linearisation import Linearisation
from .null_space import eliminate, product, rank_tolerance
from .problem import Field, Flags, State
from .sampling import uniform

_JITTER = 256
"""The most roundings by which the state is perturbed, to sample the error of f."""
_JITTER_PAIRS = 16
"""The number of those perturbations. Each is applied with both signs."""
_SIGMAS = 4
"""A mean flow of this many standard deviations is a drift."""
_WEIGHT_ERROR_POWER = 0.7
"""Null vectors that are not simple fractions may err by this power of eps."""
_SLOPES_AT_ROOT = 6
"""Samples of a slope at the root. Rounding error would differ among them."""
_SLOPES_ELSEWHERE = 12
"""Samples of a slope far from the root. A leak has the same sign at all of them."""
_SAME_SLOPE = 1e-3
"""Slopes whose relative difference is below this are the same."""
_BALANCED = 1e-5
"""An inflow and a leak that cancel to this fraction are in balance."""


class SampledRates(NamedTuple):
    """f and its terms at `sample_points`, as columns; zero where f is not finite."""

    values: Float[Array, "size points"]
    terms: Float[Array, "size points"]

    @staticmethod
    def of(field: Field, times: Array, states: Array) -> "SampledRates":
        values, terms = jax.vmap(field.with_terms)(times, states)
        defined = jnp.isfinite(terms).all(axis=1, keepdims=True)
        return SampledRates(*(jnp.where(defined, x, 0).T for x in (values, terms)))


class Totals(NamedTuple):
    conserved: Flags
    """The dependent rows that have a conservation law."""
    lost: State
    """What each total has lost since the start, through the errors of the solve."""


def find_totals(
    linear: Linearisation,
    rates: SampledRates,
    y0: State,
    y: State,
    peak: State,
    tolerance: Array,
) -> Totals:
    """The combinations of null coordinates that none of the sampled `rates` changes.

    A total must also have kept its initial value, to the relative `tolerance`.
    """
    eps, magnitudes = limits_of(y).eps, jnp.abs(linear.null)
    change, terms = product(linear.null, rates.values), product(magnitudes, rates.terms)
    # Small coordinates become pivots, so a total's error is corrected in a large one.
    level = product(magnitudes, jnp.abs(y) + eps * peak)
    level = jnp.maximum(level, eps * level.max())
    unit = jnp.where(terms.any(axis=0), terms.max(axis=0), 1)
    constant, mix, _ = eliminate(change / unit, terms / unit, level / level.max())
    weights = product(mix, linear.null)
    lost, size = product(weights, y0 - y), product(jnp.abs(weights), peak)
    conserved = constant & linear.dependent & (jnp.abs(lost) <= tolerance * size)
    ends = product(jnp.abs(weights), jnp.abs(y0) + jnp.abs(y))
    above_rounding = conserved & (jnp.abs(lost) > eps * ends)
    return Totals(conserved, jnp.where(above_rounding, lost, 0))


def has_drift(
    field: Field, t: Array, y: State, linear: Linearisation
) -> Bool[Array, ""]:
    """Does f change a null coordinate at the root `y`?

    A bound on the rounding error of f would hide a leak beside a far faster exchange.
    But that exchange rounds alike on both its sides, and so cancels in their sum.
    """
    terms = product(jnp.abs(linear.null), linear.terms)
    flow = product(linear.null, linear.value)
    evident = ~(jnp.abs(flow) <= limits_of(y).rounding * terms)
    if field.can_compensate:
        hidden = _drift_in_samples(field, t, y, linear.null)
    else:
        hidden = _drift_in_slopes(field, t, y, linear.null, terms)
    return (evident | hidden).any()


def _drift_in_samples(field: Field, t: Array, y: State, null: Array) -> Flags:
    """Test the mean flow near `y`. With exact additions, the error left is random."""
    jitter = _JITTER * limits_of(y).eps * (2 * uniform(y, _JITTER_PAIRS, len(y)) - 1)
    states = y * (1 + jnp.vstack([jitter, -jitter]))
    parts = jax.vmap(field.with_correction, (None, 0))(t, states)
    value, correction = (product(finite_or_zero(x), null.T) for x in parts)
    flows = value + correction
    # The error of the null vectors lets a fraction of f's residual through.
    residual = jnp.abs(finite_or_zero(parts[0] + parts[1]).mean(axis=0))
    weight_error = limits_of(y).eps ** _WEIGHT_ERROR_POWER
    bias = weight_error * product(jnp.abs(jnp.sign(null)), residual)
    above_bias = jnp.abs(flows.mean(axis=0)) > bias
    # The flows are normalised, since the square of a tiny one underflows.
    flows /= jnp.maximum(jnp.abs(flows).max(axis=0), jnp.finfo(y.dtype).tiny)
    return above_bias & (jnp.abs(flows.mean(axis=0)) > _SIGMAS * flows.std(axis=0))


def _drift_in_slopes(
    field: Field, t: Array, y: State, null: Array, terms: State
) -> Flags:
    """Look for a leak in `null @ J`, for an f whose additions cannot be compensated.

    Reverse mode sums a flux's weights before it multiplies by the flux's slope, so a
    fast exchange cancels before it can round the leak away.
    """
    far = jnp.abs(y).max() * 10 ** (4 * uniform(y, _SLOPES_ELSEWHERE, len(y)) - 3)
    states = jnp.vstack([jnp.tile(y, (_SLOPES_AT_ROOT, 1)), far])
    factors = 1 + uniform(y, len(states), seed=1)  # Each gives other rounding errors.

    def slopes_at(state: State, factor: Array) -> Array:
        pull_back = jax.vjp(functools.partial(field, t), state)[1]
        return jax.vmap(pull_back)(factor * null)[0] / factor

    slopes = jax.vmap(slopes_at)(states, factors)
    here, rounding = slopes[0], limits_of(y).rounding
    unresolved = _SIGMAS * rank_tolerance(y) * terms
    spread = jnp.abs(slopes[:_SLOPES_AT_ROOT] - here)
    leaks = (spread < _SAME_SLOPE * jnp.abs(here)).all(axis=0)
    leaks &= (jnp.sign(slopes) == jnp.sign(here)).all(axis=0) & (y != 0)
    leak = product(jnp.where(leaks, here, 0), y)
    # A constant inflow that is rounded away beside the exchange shows at y = 0.
    at_zero = field(t, 0 * y)
    inflow = product(null, at_zero)
    is_real = jnp.abs(inflow) > rounding * product(jnp.abs(null), jnp.abs(at_zero))
    inflow = jnp.where(is_real & (jnp.abs(inflow) < unresolved), inflow, 0)
    gross = jnp.abs(inflow) + product(jnp.where(leaks, jnp.abs(here), 0), jnp.abs(y))
    return (jnp.abs(inflow + leak) > _BALANCED * gross) & (gross < unresolved)
