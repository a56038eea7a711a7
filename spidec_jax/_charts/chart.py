"""The coordinates in which each component is stepped.

A step moves a component by an *increment*. In the log chart it multiplies y by
exp(increment); in the linear chart it adds the increment. Signed components are
always linear. Others are linear only while they are filling (see `_switching`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.exp import SMALL, bounded_exp, small_exp, times_exp
from .._backend.fusion import once
from .._backend.lanes import LARGE, Mask, Vector, anywhere, largest
from .._model.precision import limits_of


class Point(NamedTuple):
    """A state, y = scale * exp(exponent).

    The exponent is zero unless y is too small for a float to carry. So ordinary
    values are stored exactly, and no step takes a logarithm.
    """

    scale: Vector
    exponent: Vector
    linear: Mask
    absolute: Mask
    """Signed, or linear since it was exactly zero: there atol applies in full."""
    totals: Float[Array, "totals lanes"] | None

    @property
    def y(self) -> Vector:
        return _times_exp(self.scale, self.exponent)

    @property
    def shallow(self) -> Vector:
        """y, with deep components read as zero."""
        return jnp.where(self.exponent == 0, self.scale, 0)

    @property
    def log_y(self) -> Vector:
        positive = self.scale > 0
        log = jnp.log(jnp.where(positive, self.scale, 1)) + self.exponent
        return jnp.where(positive, log, jnp.where(self.scale == 0, -jnp.inf, jnp.nan))

    def moved(self, increment: Array, signed: Mask | None) -> "Point":
        exponent = self.exponent + jnp.where(self.linear, 0, increment)
        y = _times_exp(self.scale, exponent)
        deep = (y < limits_of(y).deep) & ~self.linear
        scale = jnp.where(deep, self.scale, y)
        added = _add(self.shallow, increment, signed)
        return self._replace(
            scale=jnp.where(self.linear, added, scale),
            absolute=self.linear & self.absolute,
            exponent=jnp.where(deep, exponent, 0),
        )


class Chart(NamedTuple):
    """The neighbourhood of a step's starting point, as f sees it."""

    point: Point
    y: Vector
    """The point, with deep components lifted into range; see `_troughs`."""
    lift: Vector
    signed: Mask | None

    @property
    def linear(self) -> Mask:
        return self.point.linear

    @property
    def filling(self) -> Mask:
        return self.linear if self.signed is None else self.linear & ~self.signed

    @property
    def lifted(self) -> Mask:
        return (self.lift > 0) | (self.point.exponent != 0)

    def with_linear(self, linear: Mask) -> "Chart":
        return self._replace(point=self.point._replace(linear=linear))

    def visible(self, increment: Array) -> Array:
        """The state at `increment`, kept inside the range where f / y is sound."""
        return _displace(self.y, increment, self.lift, self.linear, self.signed)


@jax.custom_jvp
def _displace(
    y: Vector, increment: Array, lift: Vector, linear: Mask, signed: Mask | None
) -> Array:
    limits = limits_of(increment)

    def in_general() -> Array:
        # A lifted component may not rise to where it would matter, until it truly does.
        true, lifted = increment - lift, clip(increment, None, limits.gap / 2)
        rise, bound = jnp.where(lifted > true, lifted, true), limits.max_exponent
        grown = in_range(y * bounded_exp(clip(rise, -bound, bound)))
        return jnp.where(linear, _add(y, increment, signed), grown)

    if y.shape[-2] <= LARGE:
        return once(in_general())
    # A large state mostly creeps, all in log y, and then half the work gives the same.
    far = largest(jnp.abs(increment).reshape(-1, *increment.shape[-2:]) > SMALL)
    special = anywhere(far | linear | (lift > 0))
    return lax.cond(special, in_general, lambda: y * small_exp(increment))


@_displace.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The clips are safety nets, so they get no derivative of their own. That spares
    # reverse mode a mask for each of them.
    (y, _, _, linear, _), (dy, d_increment, *_) = primals, tangents
    value = _displace(*primals)
    change = d_increment + dy * _reciprocal(jnp.where(linear, 1, y))
    return value, jnp.where(linear, 1, value) * change


def chart_rate(value: Array, y: Array, linear: Mask, per_capita: bool) -> Array:
    """The time derivative in the chart, from the model's `value` at `y`."""
    if per_capita:
        return value * jnp.where(linear, y, 1)
    return value * _reciprocal(jnp.where(linear, 1, y))


def clip(x: Array, low: float | None, high: float) -> Array:
    """`jnp.clip` with a derivative of 1 on the bounds."""
    x = jnp.where(x > high, high, x)
    return x if low is None else jnp.where(x < low, low, x)


def _add(y: Array, increment: Array, signed: Mask | None) -> Array:
    """y + increment; an overshoot leaves a trace, since zero might be for good."""
    total, limits = y + increment, limits_of(y)
    trace = jnp.where(y > limits.deep, limits.eps * y, 0)
    # Not `maximum`, whose derivative at an empty compartment is 1/2.
    return jnp.where(
        total < 0 if signed is None else (total < 0) & ~signed, trace, total
    )


def in_range(y: Array) -> Array:
    return clip(y, limits_of(y).floor, limits_of(y).ceiling)


def _times_exp(scale: Array, exponent: Array) -> Array:
    bound = 2 * limits_of(scale).max_exponent
    return times_exp(scale, clip(exponent, -bound, bound))


@jax.custom_jvp
def _reciprocal(y: Array) -> Array:
    return 1 / y


@_reciprocal.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The usual rule squares y, which halves the range in which it is finite.
    inverse = _reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse
