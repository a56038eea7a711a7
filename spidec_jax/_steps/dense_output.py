"""The solution between the ends of a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.fusion import materialize
from .._backend.lanes import UNROLLED, Lanes, Mask, Stages, Vector
from .._charts.chart import plain_values
from .._charts.conservation import Weights, restore_totals
from .._charts.point import Point, above_zero, clip
from .._model.model import Model
from .quadrature import Quadrature
from .rates import Rates


class DenseOutput(NamedTuple):
    """The solution within one step: a polynomial in the chart, mapped back."""

    start: Point
    series: Stages
    signed: Mask | None
    conserve: Weights | None
    share: Lanes | None = None
    """The part of the step that was kept, if a switch can have cut it short."""

    @staticmethod
    def of(rule: Quadrature, model: Model, start: Point, rates: Rates) -> "DenseOutput":
        series = materialize(rates.through(rule.mean_series))
        return DenseOutput(start, series, model.signed, model.conserve)

    def at(self, tau: Lanes) -> Point:
        point = self.start.moved(self._increment(tau), self.signed)
        return restore_totals(point, self.conserve)

    def in_plain_step(self, tau: Lanes) -> Vector:
        """y itself, for less than `at` costs."""
        return plain_values(self.start, self._increment(tau), self.signed)

    def gauged(self, tau: Lanes, free: Mask | None) -> Vector:
        """y as switches read it, also a little past the end.

        What log y steps is never zero, and what is `free` may pass below it.
        """
        start, increment = self.start, self.increment_to(tau)
        y = start.moved(increment, self.signed).y
        in_y = start.shallow + increment
        kept = in_y >= 0 if free is None else (in_y >= 0) | free
        return jnp.where(start.linear, jnp.where(kept, in_y, 0), above_zero(y))

    def _increment(self, tau: Lanes) -> Vector:
        tau = clip(tau, 0.0, 1.0)
        return self.increment_to(tau if self.share is None else tau * self.share)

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
