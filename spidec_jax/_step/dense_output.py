"""The solution between the ends of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.conservation import Weights, restore_totals
from .._coordinates.point import Point, Rows, above_zero, clip, is_wrongly_negative
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import UNROLLED, Lanes, Mask, Stages, Times, Vector, anywhere
from .equations import states_at
from .quadrature import Quadrature
from .rates import Rates


class DenseOutput(NamedTuple):
    """The solution within one step: a polynomial in y or in log y."""

    start: Point
    series: Stages
    offsets: Stages | None
    """Zero. Its tangent is the series of a tangent in y, beside a value in log y."""
    signed: Mask | None
    conserve: Weights | None

    @staticmethod
    def of(
        rule: Quadrature, model: Model, start: Point, rates: Rates, shift: Array
    ) -> "DenseOutput":
        """`shift` is added to all the `rates`."""
        series = rates.through(rule.mean_series)
        constant = lax.broadcasted_iota(jnp.int32, (len(series), 1, 1), 0) == 0
        series = materialize(series + jnp.where(constant, shift, 0))
        offsets = None if start.offset is None else jnp.zeros_like(series)
        return DenseOutput(start, series, offsets, model.signed, model.conserve)

    def offset_at(self, tau: Lanes) -> Vector | float:
        if self.start.offset is None:
            return 0
        more = 0 if self.offsets is None else increment_at(self.offsets, tau)
        return self.start.offset + more

    def moved(self, tau: Lanes) -> Point:
        """The state there, before its totals are restored."""
        return self._moved(self.increment_to(tau), self.offset_at(tau))

    def y(self, tau: Lanes) -> Vector:
        """That of `moved` with its totals, for one exponential."""
        tau = clip(tau, 0.0, 1.0)
        return self._y(self.increment_to(tau), self.offset_at(tau))

    def row(self, tau: Lanes) -> Rows:
        start, tau = self.start, clip(tau, 0.0, 1.0)
        increment, offset = self.increment_to(tau), self.offset_at(tau)
        y = materialize(self._y(increment, offset))
        tiny = ~start.linear & (y < limits_of(y).underflow_bound)

        def log_y() -> Vector:
            log_y = start._replace(offset=None).log_y + increment
            return jnp.where(
                tiny, log_y + offset * (1 / limits_of(y).underflow_bound), 0
            )

        return Rows(y, lax.cond(anywhere(tiny), log_y, lambda: jnp.zeros_like(y)))

    def for_switches(self, tau: Lanes, free: Mask | None) -> Vector:
        """y as switches read it, also a little past the end.

        What log y steps is never zero, and what is `free` may pass below it.
        """
        start, increment = self.start, self.increment_to(tau)
        in_y = start.scale + increment
        kept = in_y >= 0 if free is None else (in_y >= 0) | free
        grown = above_zero(start.grown(start.exponent + increment))
        grown += self.offset_at(tau)
        return materialize(jnp.where(start.linear, jnp.where(kept, in_y, 0), grown))

    def increment_to(self, tau: Lanes) -> Vector:
        return increment_at(self.series, tau)

    def _moved(self, increment: Vector, offset: Vector | float) -> Point:
        point = self.start.moved(increment, self.signed)
        return point if point.offset is None else point.with_offset(jnp.asarray(offset))

    def _y(self, increment: Vector, offset: Vector | float) -> Vector:
        start = self.start
        if self.conserve is not None:
            return restore_totals(self._moved(increment, offset), self.conserve).y
        grown = start.grown(start.exponent + increment) + offset
        return jnp.where(start.linear, start.added(increment, self.signed), grown)


def increment_at(series: Stages, tau: Lanes) -> Vector:
    x = 2 * tau - 1

    def clenshaw(b: tuple[Vector, Vector], term: Vector) -> tuple[tuple, None]:
        return (term + 2 * x * b[0] - b[1], b[0]), None

    zero = jnp.zeros_like(series[0])
    (b0, b1), _ = lax.scan(
        clenshaw, (zero, zero), series, reverse=True, unroll=2 * UNROLLED
    )
    return materialize(tau * (b0 - x * b1))


class Samples(NamedTuple):
    """The solution at some points of a step."""

    increment: Stages
    y: Stages
    """As f sees it."""
    slope: Stages
    """Of the increment with the drift, over the whole step."""

    @staticmethod
    def of(dense: DenseOutput, drift: Vector, tau: Times) -> "Samples":
        def at(tau: Lanes) -> Samples:
            start, signed = dense.start, dense.signed
            whole, slope = jax.jvp(dense.increment_to, (tau,), (jnp.ones_like(tau),))
            increment = whole - tau * drift
            y = states_at(start, increment, start.linear, signed)
            # What has run out leaves a trace, at which the slope of a root is huge.
            gone = start.linear & is_wrongly_negative(start.scale + increment, signed)
            y += dense.offset_at(tau) - lax.stop_gradient(jnp.where(gone, y, 0))
            return Samples(increment, materialize(y), materialize(slope))

        return jax.vmap(at)(tau)
