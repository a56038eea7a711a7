"""The coordinates in which each component is stepped.

A step moves a component by an *increment*. In the log chart it multiplies y by
exp(increment); in the linear chart it adds the increment. Signed components are
always linear. Others are linear only while they are filling (see `switching`).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.exp import SMALL, bounded_exp, small_exp
from .._backend.fusion import materialize
from .._backend.lanes import LARGE, Mask, Vector, anywhere, largest
from .._backend.settings import solver_settings
from .._model.precision import limits_of
from .point import Point, add_linear, clip, in_range
from .quotients import inverse, ratio
from .troughs import lift_afresh, lift_into_range


class Chart(NamedTuple):
    """The neighbourhood of a step's starting point, as f sees it."""

    point: Point
    y: Vector
    """The point, with deep components lifted into range; see `troughs`."""
    lift: Vector
    signed: Mask | None

    @staticmethod
    def around(point: Point, signed: Mask | None) -> "Chart":
        return Chart(point, *lift_into_range(point), signed)

    @property
    def linear(self) -> Mask:
        return self.point.linear

    @property
    def filling(self) -> Mask:
        return self.linear if self.signed is None else self.linear & ~self.signed

    @property
    def lifted(self) -> Mask:
        return (self.lift > 0) | (self.point.exponent != 0)

    @property
    def liftable(self) -> Mask:
        """Beside a lifted component, any negligible one may be lifted within a step."""
        negligible = ~self.linear & (self.y < limits_of(self.y).negligible)
        return self.lifted | (largest(self.lifted) & negligible)

    def with_linear(self, linear: Mask) -> "Chart":
        return self._replace(point=self.point._replace(linear=linear))

    def stage_values(self, increment: Array, afresh: bool = False) -> Array:
        """The state at `increment`, kept inside the range where f / y is sound.

        The start's lift serves while coupled components move by a few e-folds, as in
        any stable explicit step. A longer step has them lifted `afresh`. That would
        make the sweeps a third slower to compile, and 3.5 times slower in a trough.
        """
        lift = self.lift
        if afresh:
            deep = self.lifted & ~self.linear
            increment = lift_afresh(self.point, self.y, deep, increment)
            lift = jnp.zeros_like(lift)
        return _displace(self.y, increment, lift, self.linear, self.signed)


def plain_reach(like: Array) -> float:
    """E-folds from 1. What starts within them and moves by as many needs no lift."""
    return -math.log(limits_of(like).deep) / 2


def plain_values(start: Point, increment: Array, signed: Mask | None) -> Array:
    """`Chart.stage_values`, for a step that stays within `plain_reach`."""
    return _displace(start.scale, increment, None, start.linear, signed)


@jax.custom_jvp
@solver_settings()
def _displace(
    y: Vector, increment: Array, lift: Vector | None, linear: Mask, signed: Mask | None
) -> Array:
    limits = limits_of(increment)
    if lift is None:
        grown = y * bounded_exp(clip(increment, -plain_reach(y), plain_reach(y)))
        return materialize(jnp.where(linear, add_linear(y, increment, signed), grown))

    def in_general() -> Array:
        # A lifted component may not rise to where it would matter, until it truly does.
        true, lifted = increment - lift, clip(increment, None, limits.gap / 2)
        rise, bound = jnp.where(lifted > true, lifted, true), limits.max_exponent
        grown = in_range(y * bounded_exp(clip(rise, -bound, bound)))
        return jnp.where(linear, add_linear(y, increment, signed), grown)

    if y.shape[-2] <= LARGE:
        return materialize(in_general())
    # A large state mostly creeps, all in log y, and then half the work gives the same.
    far = largest(jnp.abs(increment).reshape(-1, *increment.shape[-2:]) > SMALL)
    special = anywhere(far | linear | (lift > 0))
    return lax.cond(special, in_general, lambda: y * small_exp(increment))


@_displace.defjvp
@solver_settings()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The clips are safety nets, so they get no derivative of their own. That spares
    # reverse mode a mask for each of them.
    (y, increment, lift, linear, signed), (dy, d_increment, *_) = primals, tangents
    value = _displace(*primals)
    change = d_increment + dy * inverse(jnp.where(linear, 1, y))
    # But what has run out stays out: at its trace, the slope of a root is huge.
    emptied = (y > 0) & (y + increment < 0) & (signed is None or ~signed)
    tangent = jnp.where(linear, ~emptied, value) * change
    return value, materialize(tangent) if lift is None else tangent


def chart_rate(value: Array, y: Array, linear: Mask, per_capita: bool) -> Array:
    """The time derivative in the chart, from the model's `value` at `y`."""
    if per_capita:
        return value * jnp.where(linear, y, 1)
    return ratio(value, jnp.where(linear, 1, y))
