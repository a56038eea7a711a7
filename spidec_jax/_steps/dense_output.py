"""The solution between the ends of a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.fusion import materialize
from .._backend.lanes import UNROLLED, Lanes, Mask, Stages, Vector, anywhere
from .._charts.conservation import Weights, restore_totals
from .._charts.point import Point, Rows, above_zero, add_linear, clip
from .._model.model import Model
from .._model.precision import limits_of
from .quadrature import Quadrature
from .rates import Rates


class DenseOutput(NamedTuple):
    """The solution within one step: a polynomial in y or in log y."""

    start: Point
    series: Stages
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
        return DenseOutput(start, series, model.signed, model.conserve)

    def at(self, tau: Lanes) -> Point:
        increment = self.increment_to(clip(tau, 0.0, 1.0))
        return restore_totals(self.start.moved(increment, self.signed), self.conserve)

    def y(self, tau: Lanes) -> Vector:
        """`at(tau).y`, for one exponential."""
        if self.conserve is not None:
            return self.at(tau).y
        start, increment = self.start, self.increment_to(clip(tau, 0.0, 1.0))
        added = add_linear(start.scale, increment, self.signed)
        return jnp.where(start.linear, added, start.grown(start.exponent + increment))

    def row(self, tau: Lanes) -> Rows:
        start, y = self.start, materialize(self.y(tau))
        deep = ~start.linear & (y < limits_of(y).deep)

        def log_y() -> Vector:
            increment = self.increment_to(clip(tau, 0.0, 1.0))
            return jnp.where(deep, start.log_y + increment, 0)

        return Rows(y, lax.cond(anywhere(deep), log_y, lambda: jnp.zeros_like(y)))

    def gauged(self, tau: Lanes, free: Mask | None) -> Vector:
        """y as switches read it, also a little past the end.

        What log y steps is never zero, and what is `free` may pass below it.
        """
        start, increment = self.start, self.increment_to(tau)
        in_y = start.scale + increment
        kept = in_y >= 0 if free is None else (in_y >= 0) | free
        grown = above_zero(start.grown(start.exponent + increment))
        return materialize(jnp.where(start.linear, jnp.where(kept, in_y, 0), grown))

    def increment_to(self, tau: Lanes) -> Vector:
        return increment_at(self.series, tau)

    def slopes_in_series(self, tau: Lanes) -> Float[Array, "terms lanes"]:
        """The derivative of the increment at `tau`, in each term of the series."""
        x = 2 * tau - 1
        slopes = [tau, tau * x]
        while len(slopes) < len(self.series):
            slopes.append(2 * x * slopes[-1] - slopes[-2])
        return materialize(jnp.stack(slopes[: len(self.series)]))


def increment_at(series: Stages, tau: Lanes) -> Vector:
    x = 2 * tau - 1

    def clenshaw(b: tuple[Vector, Vector], term: Vector) -> tuple[tuple, None]:
        return (term + 2 * x * b[0] - b[1], b[0]), None

    zero = jnp.zeros_like(series[0])
    (b0, b1), _ = lax.scan(
        clenshaw, (zero, zero), series, reverse=True, unroll=2 * UNROLLED
    )
    return materialize(tau * (b0 - x * b1))
