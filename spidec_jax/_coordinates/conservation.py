"""Projection onto the linear invariants A y that `conserve=A` declares.

The correction is multiplicative, so it changes no sign and leaves zeros at zero.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.dense import apply, invert
from .._model.precision import limits_of
from .._xla.lanes import Mask, Vector, largest
from .point import Point, clip

Weights = Float[Array, "totals size lanes"]

_NEWTON_STEPS = 6
"""Convergence is quadratic, so this many reduce a drift of order one to rounding."""
_MAX_RISE = 1.0
"""The most e-folds that y may rise in a Newton step, which overshoots exp upwards."""
_MAX_FALL = 8.0
"""The most e-folds that y may fall in a Newton step, which is safe downwards."""
_RIDGE_POWER = 2 / 3
"""The ridge is this power of eps: above rounding, and too small to slow Newton down."""
_SUM_ROUNDINGS = 100
"""The error that summing many terms of f can leave in a total, in units of eps."""
_MAX_IMBALANCE = 1e-4
"""Rounding cannot make a total's inflow and outflow differ by more than this share."""
_ESTIMATE_SAFETY = 10
"""The factor by which a step's true error may exceed its estimate."""


def restore_totals(point: Point, weights: Weights | None) -> Point:
    """Scale y by exp(Aᵀλ), with λ such that A y equals `point.totals` again."""
    if weights is None or point.totals is None:
        return point
    totals, limits = point.totals, limits_of(weights)
    identity = jnp.eye(len(weights), dtype=weights.dtype)[..., None]

    def newton_step(_: Array, y: Vector) -> Vector:
        gram = apply(weights, weights * jnp.abs(y))
        # Rows scaled to a unit diagonal keep derivatives in range for tiny totals,
        # and the ridge makes dependent or empty totals harmless.
        size = lax.stop_gradient((gram * identity).sum(axis=1)) + limits.underflow_bound
        gram = gram / size[:, None] + limits.eps**_RIDGE_POWER * identity
        multipliers = apply(invert(gram), (totals - apply(weights, y)) / size)
        exponent = apply(weights.swapaxes(0, 1), multipliers) * jnp.sign(y)
        return y * jnp.exp(clip(exponent, -_MAX_FALL, _MAX_RISE))

    y = lax.fori_loop(0, _NEWTON_STEPS, newton_step, point.y)
    return point._replace(scale=jnp.where(point.is_rescaled, point.scale, y))


def leaks(weights: Weights, change: Vector, end: Point, error: Vector) -> Mask:
    """The components of any declared total that the model itself does not conserve.

    `change` is h f at the step's start and `error` is in units of y. Both A f and the
    drift of A y must be significant: rounding in f can fool the test of A f, and a low
    error estimate the test of the drift.
    """
    y, size = end.y, jnp.abs(weights)
    rounding = _SUM_ROUNDINGS * limits_of(y).eps * apply(size, jnp.abs(y))
    in_model = jnp.abs(apply(weights, change)) > rounding + _MAX_IMBALANCE * apply(
        size, jnp.abs(change)
    )
    drift = jnp.abs(apply(weights, y) - jnp.asarray(end.totals))
    in_step = drift > rounding + _ESTIMATE_SAFETY * apply(size, error)
    return largest((in_model & in_step)[:, None] & (weights != 0))
