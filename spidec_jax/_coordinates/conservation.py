"""Keeping linear totals, by a correction that changes no sign and fills no zero."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.dense import apply, invert
from .._model.precision import limits_of
from .._xla.lanes import Mask, Vector, largest
from .point import Point, clip

Weights = Float[Array, "totals size lanes"]

_NEWTON_STEPS = 6
"""Converging quadratically, enough to take a drift of order one down to rounding."""
_CORRECTION = -8.0, 1.0
"""E-folds in one such step. Newton overshoots on exp upwards, not downwards."""
_RIDGE = 2 / 3
"""As a power of eps: above rounding, and too small to slow Newton down."""
_SUM_ROUNDINGS = 100
"""What summing many terms of f can leave in a total, in units of eps."""
_IMBALANCE = 1e-4
"""Flows into and out of a total that differ by this share are no rounding."""
_ESTIMATE_MARGIN = 10
"""How far the step's error estimate may fall short of its error."""


def restore_totals(point: Point, weights: Weights | None) -> Point:
    """Scale y by exp(Aᵀλ), with λ such that A y equals `point.totals` again."""
    if weights is None or point.totals is None:
        return point
    totals, limits = point.totals, limits_of(weights)
    identity = jnp.eye(len(weights), dtype=weights.dtype)[..., None]

    def correct(_: Array, y: Vector) -> Vector:
        gram = apply(weights, weights * jnp.abs(y))
        # Rows scaled to a unit diagonal keep derivatives in range for tiny totals,
        # and the ridge makes dependent or empty totals harmless.
        size = lax.stop_gradient((gram * identity).sum(axis=1)) + limits.underflow_bound
        gram = gram / size[:, None] + limits.eps**_RIDGE * identity
        multipliers = apply(invert(gram), (totals - apply(weights, y)) / size)
        exponent = apply(weights.swapaxes(0, 1), multipliers) * jnp.sign(y)
        return y * jnp.exp(clip(exponent, *_CORRECTION))

    y = lax.fori_loop(0, _NEWTON_STEPS, correct, point.y)
    return point._replace(scale=jnp.where(point.is_rescaled, point.scale, y))


def leaks(weights: Weights, change: Vector, end: Point, error: Vector) -> Mask:
    """Components of a total that the model itself does not conserve.

    `change` is h f at the step's start and `error` is in units of y. Rounding in f
    can fool the first test, and a low error estimate the second, but not both.
    """
    y, size = end.y, jnp.abs(weights)
    rounding = _SUM_ROUNDINGS * limits_of(y).eps * apply(size, jnp.abs(y))
    in_model = jnp.abs(apply(weights, change)) > rounding + _IMBALANCE * apply(
        size, jnp.abs(change)
    )
    drift = jnp.abs(apply(weights, y) - jnp.asarray(end.totals))
    in_step = drift > rounding + _ESTIMATE_MARGIN * apply(size, error)
    return largest((in_model & in_step)[:, None] & (weights != 0))
