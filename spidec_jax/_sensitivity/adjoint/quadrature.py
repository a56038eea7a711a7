"""What a substep adds to the gradient in the constants of f, and the error of that.

A term of f that is zero or tiny shows in neither y nor the adjoint, however rough it
is. So each constant's integral has its own error estimate.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._integrate.ivp import IVP
from ..._jaxpr.traced import for_each_lane
from ..._model.model import Model
from ..._model.precision import finite_or_zero, limits_of
from ..._model.sliding import Modes
from ..._step.quadrature import Quadrature
from ..._step.tolerance import SIGNED_FLOOR
from ..._step.variational.equation import generic_vector
from ..._xla.fusion import materialize
from ..._xla.lanes import (
    Lanes,
    Stages,
    Times,
    Vector,
    add_lane,
    drop_lane,
    largest,
    take,
    total,
)
from ..._xla.matmul import matmul
from .cotangents import add, add_to_rows
from .trajectory import StoredStep

RULE = Quadrature("radau", 5)
_ERROR_WEIGHT = 0.02
"""The error of an exponential over 2 e-folds, over its top Legendre term squared."""


def relative_error(
    top: Array, size: Array, floor: Array, jump: Array | int = 0
) -> Array:
    """Of what has this `top` Legendre term, and this `jump` at the substep's end."""
    size += limits_of(size).tiny / limits_of(size).eps
    error = (top / size) * (jnp.maximum(top, jump) / (size + floor))
    return _ERROR_WEIGHT * finite_or_zero(error)


class Constants(NamedTuple):
    """The inputs that f reads within a step, or their cotangents."""

    model: Model
    inflow: Vector | None
    delay: Lanes | None
    """Of the time that f is told, if any time can move. f may have no slope in t."""

    @staticmethod
    def of(inputs: IVP, step: StoredStep) -> "Constants":
        inflows = inputs.schedule.inflows
        inflow = None if inflows is None else take(inflows, step.passed)
        times = jax.tree.leaves(inputs.schedule._replace(amounts=None, inflows=None))
        delay = jnp.zeros_like(step.t0) if times or step.crossing is not None else None
        return Constants(inputs.model, inflow, delay)

    def added_to(self, total: IVP, step: StoredStep, direction: Lanes) -> IVP:
        origin, inflows = total.schedule.origin, total.schedule.inflows
        if inflows is not None and self.inflow is not None:
            inflows = add_to_rows(inflows, step.passed, self.inflow)
        if origin is not None and self.delay is not None:
            origin += direction * self.delay
        schedule = total.schedule._replace(origin=origin, inflows=inflows)
        return total._replace(model=add(total.model, self.model), schedule=schedule)


class Setting(NamedTuple):
    """What else the flows depend on."""

    fixed: Constants
    modes: Modes | None
    direction: Lanes
    h: Lanes


def _integrand(
    constants: Constants, setting: Setting, t: Array, y: Array, to_flow: Array
) -> Constants:
    """The cotangent of the constants, from that of h f at one point of one member."""
    (fixed, modes, direction, h), t, y = add_lane((setting, t, y))

    def flow(constants: Constants) -> Array:
        model, inflow = eqx.combine(add_lane(constants[:2]), fixed[:2])
        at = t if constants.delay is None else t + direction * constants.delay
        velocity = model.during(inflow, modes, True).velocity(at, y)
        return drop_lane(direction * h * velocity)

    return eqx.filter_vjp(flow, constants)[1](to_flow)[0]


class Integrals(NamedTuple):
    value: Constants
    top: Constants
    """The top Legendre term of the integrand."""
    size: Constants
    """The integrand a little off the solution, where it cannot cancel to noise."""

    @staticmethod
    def of(
        constants: Constants,
        setting: Setting,
        times: Times,
        ys: Stages,
        to_flows: Stages,
        least: Vector,
    ) -> "Integrals":
        """`least` is the size of a cotangent that is too small to matter."""
        weights, pattern = RULE.matrix[-1, 1:], generic_vector(least)
        off = lax.stop_gradient(ys[-1:]) * (1 + SIGNED_FLOOR * pattern)
        more = to_flows[-1:] / float(weights[-1]) + least * pattern
        points = zip((times, ys, to_flows), (times[-1:], off, more), strict=True)
        field = eqx.combine(constants.model, setting.fixed.model).field
        # Not by spreading the constants: what the lanes share stays one matrix.
        at_point = functools.partial(
            for_each_lane, _integrand, constants, setting, vectorises=field.vectorises
        )
        found = field.each(at_point, *(materialize(jnp.concatenate(x)) for x in points))
        found = jax.tree.map(materialize, found)
        top = RULE.top_terms[0, 1:] / weights
        return Integrals(
            value=jax.tree.map(lambda x: total(x[:-1]), found),
            top=jax.tree.map(lambda x: matmul(top, x[:-1]), found),
            size=jax.tree.map(lambda x: x[-1], found),
        )

    def error(
        self, constants: Constants, so_far: Constants, of_loss: Lanes, rtol: Lanes
    ) -> Lanes:
        """The largest relative one. `of_loss` is about the size of the loss."""

        def error(
            x: Array, so_far: Array, value: Array, top: Array, size: Array
        ) -> Lanes:
            so_far, value, top, size = map(jnp.abs, (so_far, value, top, size))
            # A change of x by its own size leaves the loss's rounding in the integral.
            eps = limits_of(of_loss).eps
            unit = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), eps**0.5))
            floor = SIGNED_FLOOR * so_far + eps / rtol * of_loss / unit
            size = jnp.maximum(jnp.maximum(value, top), size)
            errors = relative_error(top, size, floor)
            return (
                largest(errors.reshape(-1, errors.shape[-1])) if x.size else 0 * of_loss
            )

        trees = (x._replace(delay=None) for x in (constants, so_far, *self))
        errors = jax.tree.map(error, *lax.stop_gradient(list(trees)))
        return functools.reduce(jnp.maximum, jax.tree.leaves(errors), 0 * of_loss)
