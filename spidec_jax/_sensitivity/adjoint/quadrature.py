"""The adjoint's quadrature: a substep's share of the gradient in f's constants.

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
"""The collocation rule of the adjoint's substeps."""
_ERROR_WEIGHT = 0.02
"""The error for an exponential over 2 e-folds, over its top Legendre term squared."""


def relative_error(
    top: Array, size: Array, floor: Array, jump: Array | int = 0
) -> Array:
    """A substep's relative error, from its `top` Legendre term and its end's `jump`."""
    size += limits_of(size).tiny / limits_of(size).eps
    error = (top / size) * (jnp.maximum(top, jump) / (size + floor))
    return _ERROR_WEIGHT * finite_or_zero(error)


class Constants(NamedTuple):
    """The inputs that f reads within a step, or their cotangents."""

    model: Model
    inflow: Vector | None
    delay: Lanes | None
    """A zero shift of the time given to f; None if no time can move, because f may not
    be differentiable in t."""

    @staticmethod
    def of(inputs: IVP, step: StoredStep) -> "Constants":
        inflows = inputs.schedule.inflows
        inflow = None if inflows is None else take(inflows, step.passed)
        times = jax.tree.leaves(inputs.schedule._replace(amounts=None, inflows=None))
        delay = jnp.zeros_like(step.t0) if times or step.crossing is not None else None
        return Constants(inputs.model, inflow, delay)

    def added_to(self, total: IVP, step: StoredStep, direction: Lanes) -> IVP:
        """Add these cotangents to `total`, the cotangent of the whole `IVP`."""
        origin, inflows = total.schedule.origin, total.schedule.inflows
        if inflows is not None and self.inflow is not None:
            inflows = add_to_rows(inflows, step.passed, self.inflow)
        if origin is not None and self.delay is not None:
            origin += direction * self.delay
        schedule = total.schedule._replace(origin=origin, inflows=inflows)
        return total._replace(model=add(total.model, self.model), schedule=schedule)


class Setting(NamedTuple):
    """The arguments of h f, besides t and y, that are not differentiated."""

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
    """A substep's integrals for the cotangents of `Constants`, with error terms."""

    value: Constants
    top: Constants
    """The top Legendre term of the integrand."""
    size: Constants
    """The integrand slightly off the solution, where it cannot cancel to rounding."""

    @staticmethod
    def of(
        constants: Constants,
        setting: Setting,
        times: Times,
        ys: Stages,
        to_flows: Stages,
        negligible: Vector,
    ) -> "Integrals":
        """Integrate over the nodes. A cotangent below `negligible` does not matter."""
        weights, pattern = RULE.matrix[-1, 1:], generic_vector(negligible)
        y_perturbed = lax.stop_gradient(ys[-1:]) * (1 + SIGNED_FLOOR * pattern)
        to_flow_perturbed = to_flows[-1:] / float(weights[-1]) + negligible * pattern
        points = zip(
            (times, ys, to_flows),
            (times[-1:], y_perturbed, to_flow_perturbed),
            strict=True,
        )
        field = eqx.combine(constants.model, setting.fixed.model).field
        # The constants are not broadcast to the lanes: a shared matrix stays shared.
        at_point = functools.partial(
            for_each_lane, _integrand, constants, setting, vectorises=field.vectorises
        )
        integrands = field.each(
            at_point, *(materialize(jnp.concatenate(x)) for x in points)
        )
        integrands = jax.tree.map(materialize, integrands)
        top = RULE.top_terms[0, 1:] / weights
        return Integrals(
            value=jax.tree.map(lambda x: total(x[:-1]), integrands),
            top=jax.tree.map(lambda x: matmul(top, x[:-1]), integrands),
            size=jax.tree.map(lambda x: x[-1], integrands),
        )

    def error(
        self, constants: Constants, so_far: Constants, loss_size: Lanes, rtol: Lanes
    ) -> Lanes:
        """The largest relative error of any constant; `loss_size` scales the floor."""

        def error(
            x: Array, so_far: Array, value: Array, top: Array, size: Array
        ) -> Lanes:
            so_far, value, top, size = map(jnp.abs, (so_far, value, top, size))
            # Ignore errors that, times a change of x by its own size, are below the
            # rounding error of the loss.
            eps = limits_of(loss_size).eps
            unit = jnp.where(x == 0, 1, jnp.maximum(jnp.abs(x), eps**0.5))
            floor = SIGNED_FLOOR * so_far + eps / rtol * loss_size / unit
            size = jnp.maximum(jnp.maximum(value, top), size)
            errors = relative_error(top, size, floor)
            return (
                largest(errors.reshape(-1, errors.shape[-1]))
                if x.size
                else 0 * loss_size
            )

        trees = (x._replace(delay=None) for x in (constants, so_far, *self))
        errors = jax.tree.map(error, *lax.stop_gradient(list(trees)))
        return functools.reduce(jnp.maximum, jax.tree.leaves(errors), 0 * loss_size)
