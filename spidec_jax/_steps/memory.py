"""What a caller that keeps its own loop carries from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._backend.lanes import Lanes, Vector, largest
from .._backend.packing import Packed
from .._charts.balances import Balances
from .._charts.history import History
from .._charts.point import Point, point_at
from .._model.model import Model
from .._model.precision import limits_of
from .disturbance import Disturbance
from .rates import Rates
from .scheme import Scheme, has_plain_steps

_LONGER = 1.001
"""A step this much longer than all before shows that the caller adapts them. Until
then they are full ones, as in a solve with fixed steps."""


class Past(NamedTuple):
    """The last step, to predict from."""

    rates: Rates
    h: Lanes
    """Zero if the next does not continue it."""
    longest: Lanes
    adapted: Bool[Array, " lanes"]

    def adapts(self, h: Lanes) -> Array:
        longer = (self.longest > 0) & (jnp.abs(h) > _LONGER * self.longest)
        return self.adapted | longer

    def after(self, rates: Rates, h: Lanes) -> "Past":
        longest = jnp.maximum(self.longest, jnp.abs(lax.stop_gradient(h)))
        return Past(rates, jnp.abs(h), longest, self.adapts(h))


class Memory(NamedTuple):
    point: Point
    history: History
    disturbance: Disturbance
    past: Past | None
    """None if no step is plain."""

    @staticmethod
    def at_start(scheme: Scheme, model: Model, t: Lanes, y: Vector) -> "Memory":
        history = History.at_start(y, Balances.of(model, t, y).drained)
        zero, past = jnp.zeros_like(t), None
        if has_plain_steps(scheme, model):
            past = Past(Rates.zero(scheme.rule, y), zero, zero, zero > 0)
        return Memory(point_at(model, y), history, Disturbance.at_start(y), past)

    def packed(self) -> "Packed[Memory]":
        """As the caller carries it."""
        return Packed.of(self, _moving)

    def resumed(self, model: Model, y: Vector, last: Vector, jumped: Array) -> "Memory":
        """The same, but for what the caller has changed from `last` to `y`."""
        carried, fresh, past = self.point, point_at(model, y), self.past
        same = jnp.abs(last - y) <= 4 * limits_of(y).eps * jnp.abs(y)
        deep, changed = same & (carried.exponent != 0), largest(~same)
        totals = fresh.totals
        if totals is not None and carried.totals is not None:
            totals += lax.stop_gradient(jnp.where(changed, 0, carried.totals - totals))
        point = Point(
            jnp.where(deep, carried.scale, y),
            jnp.where(deep, carried.exponent, 0),
            jnp.where(same, carried.linear, fresh.linear),
            jnp.where(same, carried.absolute, fresh.absolute),
            totals,
        )
        if past is not None:
            past = past._replace(h=jnp.where(changed | jumped, 0, past.h))
        return Memory(point, self.history.reaching(y, ~same), self.disturbance, past)


def _moving(memory: Memory) -> tuple:
    point, past = memory.point, memory.past
    return point.scale, point.exponent, point.totals, past and (past.rates, past.h)
