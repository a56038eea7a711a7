"""Dense output: the collocation polynomial of a step, at a fraction tau of the step."""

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
from .._xla.lanes import UNROLLED, Lanes, Mask, Stages, Times, Vector, skipped_unless
from .equations import states_at
from .quadrature import Quadrature
from .rates import Rates


class DenseOutput(NamedTuple):
    """The solution within one step: a polynomial in y or in log y."""

    start: Point
    series: Stages
    """Chebyshev coefficients of increment / tau, the mean rate over [0, tau]."""
    offsets: Stages | None
    """The series of `Point.offset`, always zero in value. It carries tangents that are
    taken in y while the value is stepped in log y."""
    signed: Mask | None
    conserve: Weights | None

    @staticmethod
    def of(
        rule: Quadrature, model: Model, start: Point, rates: Rates, shift: Array
    ) -> "DenseOutput":
        """The polynomial for `rates`, with the constant `shift` added to each."""
        series = rates.through(rule.mean_series)
        constant = lax.broadcasted_iota(jnp.int32, (len(series), 1, 1), 0) == 0
        series = materialize(series + jnp.where(constant, shift, 0))
        offsets = None if start.offset is None else jnp.zeros_like(series)
        return DenseOutput(
            start, series, offsets, signed=model.signed, conserve=model.conserve
        )

    def offset_at(self, tau: Lanes) -> Vector | float:
        if self.start.offset is None:
            return 0
        more = 0 if self.offsets is None else increment_at(self.offsets, tau)
        return self.start.offset + more

    def moved(self, tau: Lanes) -> Point:
        """The point at `tau`, before its totals are restored."""
        return self._moved(self.increment_to(tau), self.offset_at(tau))

    def y(self, tau: Lanes) -> Vector:
        """y at `tau` with its totals restored, in fewer exponentials than `moved`."""
        tau = clip(tau, 0.0, 1.0)
        return self._y(self.increment_to(tau), self.offset_at(tau))

    def row(self, tau: Lanes) -> Rows:
        """The state to save at `tau`."""
        start, tau = self.start, clip(tau, 0.0, 1.0)
        increment, offset = self.increment_to(tau), self.offset_at(tau)
        y = materialize(self._y(increment, offset))
        tiny = ~start.linear & (y < limits_of(y).underflow_bound)

        def log_y() -> Vector:
            log_y = start._replace(offset=None).log_y + increment
            return jnp.where(
                tiny, log_y + offset * (1 / limits_of(y).underflow_bound), 0
            )

        return Rows(y, skipped_unless(tiny, log_y, jnp.zeros_like(y)))

    def for_switches(self, tau: Lanes, free: Mask | None) -> Vector:
        """y as switching functions read it. `tau` may be a little past 1.

        A component in log y is never zero, and only those in `free` may be negative.
        """
        start, increment = self.start, self.increment_to(tau)
        in_y = start.scale + increment
        valid = in_y >= 0 if free is None else (in_y >= 0) | free
        grown = above_zero(start.grown(start.exponent + increment))
        grown += self.offset_at(tau)
        return materialize(jnp.where(start.linear, jnp.where(valid, in_y, 0), grown))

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
    """tau times the Chebyshev `series` on [0, 1], by Clenshaw's recurrence."""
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
    """The state as f sees it, so rescaled where it has underflowed."""
    slope: Stages
    """The derivative in tau of the increment, with the drift included."""

    @staticmethod
    def of(dense: DenseOutput, drift: Vector, tau: Times) -> "Samples":
        def at(tau: Lanes) -> Samples:
            start, signed = dense.start, dense.signed
            whole, slope = jax.jvp(dense.increment_to, (tau,), (jnp.ones_like(tau),))
            increment = whole - tau * drift
            y = states_at(start, increment, start.linear, signed)
            # Remove the remainder that `add_linear` leaves of a depleted component: a
            # term such as sqrt(y) has a huge slope there.
            depleted = start.linear & is_wrongly_negative(
                start.scale + increment, signed
            )
            y += dense.offset_at(tau) - lax.stop_gradient(jnp.where(depleted, y, 0))
            return Samples(increment, materialize(y), materialize(slope))

        return jax.vmap(at)(tau)
