"""The state as scale * exp(exponent), which stays accurate below the float range."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.dense import apply
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status, Statuses, flag
from .._xla.exp import times_exp
from .._xla.fusion import materialize
from .._xla.lanes import Mask, Vector
from .quotients import log


class Rows(NamedTuple):
    """Saved states: rows of the solution's `ys` and `log_ys`."""

    y: Array
    log_if_tiny: Array
    """log y where y is too small for a float to carry; otherwise zero."""

    @property
    def log_y(self) -> Array:
        """log |y|."""
        return jnp.where(self.log_if_tiny == 0, _log_abs(self.y), self.log_if_tiny)


class Point(NamedTuple):
    """A state, y = scale * exp(exponent).

    The exponent is zero unless some y is too small for a float to carry. So ordinary
    values are stored exactly, and no step takes a logarithm.
    """

    scale: Vector
    exponent: Vector
    linear: Mask
    """The components that are stepped in y, not in log y."""
    leaving_zero: Mask
    """The components that are signed, or rising from zero. They get atol in full."""
    totals: Float[Array, "totals lanes"] | None
    """The values that A y must keep, if `conserve=A` is given."""
    offset: Vector | None = None
    """Added to y, and always zero in value. It carries a tangent of y that would be out
    of range as a tangent of `scale`."""

    @property
    def y(self) -> Vector:
        y = self.rescaled_by(0)
        return y if self.offset is None else y + self.offset

    def rescaled_by(self, rescaling: Vector | float) -> Vector:
        """y * exp(rescaling). Seldom run, so it uses `jnp.exp`, which is less code."""
        half = jnp.exp(
            clip(
                (self.exponent + rescaling) / 2,
                None,
                limits_of(self.scale).max_exponent,
            )
        )
        return self.scale * half * half

    @property
    def log_y(self) -> Vector:
        """log |y|."""
        log_y = _log_abs(self.scale) + self.exponent
        if self.offset is None:
            return log_y
        y = lax.stop_gradient(jnp.abs(self.rescaled_by(0)))
        return log_y + self.offset * (1 / jnp.maximum(y, limits_of(y).underflow_bound))

    @property
    def is_rescaled(self) -> Mask:
        return self.exponent != 0

    @property
    def row(self) -> Rows:
        return Rows(self.y, jnp.where(self.is_rescaled, self.log_y, 0))

    @property
    def for_switches(self) -> Vector:
        """y as switching functions read it: a component in log y is never zero."""
        return jnp.where(
            self.linear | (self.scale == 0), self.scale, above_zero(self.y)
        )

    def with_offset(self, offset: Vector) -> "Point":
        """Add `offset` to the scale, or store it apart for rescaled components."""
        rescaled = self.is_rescaled
        scale = self.scale + jnp.where(rescaled, 0, offset)
        return self._replace(scale=scale, offset=jnp.where(rescaled, offset, 0))

    def grown(self, e_folds: Array) -> Array:
        """scale * exp(e_folds), for the components in log y.

        Those in y keep their scale, since an overflow there would spoil a gradient.
        """
        return scaled(self.scale, jnp.where(self.linear, 0, e_folds))

    def added(self, increment: Array, signed: Mask | None) -> Array:
        """scale + increment, by `add_linear`.

        If the point has an `offset`, a sum just below zero keeps its tangent.
        """
        added, total = add_linear(self.scale, increment, signed), self.scale + increment
        if self.offset is None:
            return added
        return lax.stop_gradient(added) + (total - lax.stop_gradient(total))

    def moved(self, increment: Array, signed: Mask | None) -> "Point":
        """The point after `increment`, in y or in log y.

        Where the scale would underflow, the increment goes to the exponent instead.
        """
        grown = materialize(self.grown(increment))
        underflows = (grown < limits_of(grown).floor) & ~self.linear
        added = self.added(increment, signed)
        exponent = self.exponent + jnp.where(underflows, increment, 0)
        return self._replace(
            scale=jnp.where(
                self.linear, added, jnp.where(underflows, self.scale, grown)
            ),
            exponent=jnp.where(self.linear, 0, exponent),
        )


def point_at(model: Model, y: Vector) -> Point:
    """The point for a plain state, with zero and signed components stepped in y."""
    linear = y == 0 if model.signed is None else (y == 0) | model.signed
    totals = None if model.conserve is None else apply(model.conserve, y)
    return Point(
        scale=y,
        exponent=jnp.zeros_like(y),
        linear=linear,
        leaving_zero=linear,
        totals=totals,
    )


def point_after(
    model: Model,
    point: Point,
    y: Vector,
    stays_rescaled: Mask,
    changed: Array,
    offset: Vector | None,
) -> Point:
    """`point` after a dose or an event has set the state to `y` in the `changed` lanes.

    Components in `stays_rescaled` keep their scale and exponent, and take `offset`.
    """
    totals = point_at(model, y).totals
    return point._replace(
        offset=None if offset is None else jnp.where(stays_rescaled, offset, 0),
        scale=jnp.where(stays_rescaled, point.scale, y),
        exponent=jnp.where(stays_rescaled, point.exponent, 0),
        totals=None if totals is None else jnp.where(changed, totals, point.totals),  # pyright: ignore[reportArgumentType]
    )


def is_wrongly_negative(y: Array, signed: Mask | None) -> Array:
    """Where y is negative and the component is not signed."""
    return y < 0 if signed is None else (y < 0) & ~signed


def check_start(model: Model, y: Vector) -> Statuses:
    """Each component's status as an initial value: negative, not finite, or valid."""
    negative = is_wrongly_negative(y, model.signed)
    return flag(
        (negative, Status.NEGATIVE_START), (~jnp.isfinite(y), Status.NON_FINITE_START)
    )


def clip(x: Array, low: float | None, high: float) -> Array:
    """`jnp.clip` with a derivative of 1 on the bounds."""
    x = jnp.where(x > high, high, x)
    return x if low is None else jnp.where(x < low, low, x)


def add_linear(y: Array, increment: Array, signed: Mask | None) -> Array:
    """y + increment, with an undershoot below zero replaced by the remainder eps * y.

    An exact zero might be absorbing. Only a y that has underflowed goes to zero.
    """
    total, limits = y + increment, limits_of(y)
    remainder = jnp.where(y > limits.underflow_bound, limits.eps * y, 0)
    # Not `maximum`, whose derivative at an empty compartment is 1/2.
    return jnp.where(is_wrongly_negative(total, signed), remainder, total)


def _log_abs(x: Array) -> Array:
    return jnp.where(x == 0, -jnp.inf, log(jnp.where(x == 0, 1, jnp.abs(x))))


def scaled(scale: Array, exponent: Array) -> Array:
    """scale * exp(exponent), for any exponent."""
    bound = 2 * limits_of(scale).max_exponent
    return times_exp(scale, clip(exponent, -bound, bound))


def above_zero(y: Array) -> Array:
    """Raise a positive `y` that may have underflowed to a tiny normal number."""
    least = jnp.finfo(y.dtype).tiny / limits_of(y).eps
    return jnp.where(y < least, least, y)
