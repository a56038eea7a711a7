"""The collocation equations of one step: u = Q r, where r is h u' at the nodes.

u is each component's increment. In log y the state is Y = y exp(u) and the rate is
r = h f(Y) / Y; in y they are Y = y + u and r = h f(Y).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.increment import apply_increment, rate_in_coordinates
from .._coordinates.point import Point, clip
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize, materialized
from .._xla.lanes import Lanes, Mask, Stages, Times, Vector
from .quadrature import Quadrature
from .rates import Rates
from .start import Start


class Equations(NamedTuple):
    """The maps from increments to states to rates, which a `Scheme` iterates."""

    model: Model
    start: Start
    linear: Mask
    """The components that are stepped in y."""
    times: Times
    """The times of the nodes after the start."""
    h: Lanes

    @property
    def y(self) -> Vector:
        return self.start.y

    @property
    def bounded(self) -> Mask:
        """The components that are stepped in y and may not go below zero."""
        signed = self.model.signed
        return self.linear if signed is None else self.linear & ~signed

    def predicted(self, guess: Stages) -> Stages:
        """`guess`, or zero where the coordinate has changed or y is zero.

        A guess would revive a depleted component whose f has a term such as sqrt(y).
        """
        return jnp.where(
            (self.linear == self.start.point.linear) & (self.y != 0), guess, 0
        )

    @property
    def drift(self) -> Vector:
        """The part of the change in log y that goes to `Point.exponent`, not to u."""
        return jnp.where(self.linear, 0, lax.stop_gradient(self.h) * self.start.drift)

    @property
    def first(self) -> Vector:
        """The rate at the start."""
        return self.rate_from(self.start.value, self.y)

    def states(self, increment: Array) -> Array:
        return states_at(self.start.point, increment, self.linear, self.model.signed)

    @materialized
    def values(self, states: Stages) -> Stages:
        return self.model.at_nodes(self.times, states)

    def rate_from(self, value: Array, y: Array) -> Array:
        """The rate r, from the model's `value` at the state `y`."""
        rate = rate_in_coordinates(value, y, self.linear, self.model.per_capita)
        return self.h * rate - self.drift

    def rate(self, t: Lanes, increment: Vector) -> Vector:
        y = self.states(increment)
        return self.rate_from(self.model(t, y), y)

    def slopes(self, rule: Quadrature, increments: Stages) -> Rates:
        """The rates of the polynomial that passes through `increments`."""
        first = self.first
        return Rates(first, materialize(Rates(first, increments).through(rule.inverse)))


def states_at(
    start: Point, increment: Array, linear: Mask, signed: Mask | None
) -> Array:
    """The state that f sees after `increment`.

    A rescaled component rises by at most `gap` / 2 e-folds, so it stays negligible.
    """
    max_rise, rescaled = limits_of(increment).gap / 2, start.is_rescaled & ~linear
    increment = jnp.where(rescaled, clip(increment, None, max_rise), increment)
    return materialize(apply_increment(start.scale, increment, linear, signed))
