"""The start of a step: the state as f sees it, f there, and its rounding error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.increment import rate_in_coordinates
from .._coordinates.point import Point
from .._coordinates.underflow import needs_rescaling, rescaled, rescalings
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Vector, anywhere, largest
from .history import History
from .linearity import Underflows, checked_rescalings
from .predictor import Predictor

_INHERITED = 0.25
"""The share of the last step's noise that f is taken to see. Noise so passes
downstream, and ends with its source."""


class StepPlan(NamedTuple):
    """What an adaptive step knows beforehand."""

    h: Lanes
    """About its signed size."""
    predictor: Predictor
    history: History


class Start(NamedTuple):
    t: Lanes
    point: Point
    """Its scale is what f sees."""
    value: Vector
    growth: Vector
    """f / y, or zero where y is not positive. It and the rest have no derivative."""
    drift: Vector
    """The rate at which the exponent moves, so that a lifted scale stays in range."""
    noise: Vector
    """The rounding error of f."""
    underflows: Underflows

    @staticmethod
    def without_rates(t: Lanes, point: Point, drift: Vector) -> "Start":
        """Enough for `Equations` to linearise f, but not to take a step."""
        zero = jnp.zeros_like(point.scale)
        return Start(t, point, zero, zero, drift, zero, Underflows.of(zero > 0, zero))

    @property
    def y(self) -> Vector:
        return self.point.scale


def start_at(
    model: Model, t: Lanes, point: Point, plan: StepPlan | None = None
) -> Start:
    zero = jnp.zeros_like(point.scale)
    underflows = Underflows.of(zero > 0 if plan is None else plan.history.dropped, zero)
    due = needs_rescaling(point) | underflows.dropped
    scale, exponent, drift, underflows = lax.cond(
        anywhere(due),
        lambda: _rescaled(model, t, point, largest(due), plan, underflows),
        lambda: (point.scale, point.exponent, zero, underflows),
    )
    point = point._replace(scale=scale, exponent=exponent)
    value, small = materialize(model(t, scale)), scale < limits_of(t).floor
    growth = jnp.where(
        small, 0, rate_in_coordinates(value, scale, small, model.per_capita)
    )
    noise = zero
    if plan is not None:
        fixed, *inputs = lax.stop_gradient((model, t, scale))
        inherited = _INHERITED * plan.history.noise
        noise = materialize(fixed.rounding_error(*inputs, error=inherited))
    return Start(t, point, value, lax.stop_gradient(growth), drift, noise, underflows)


def _rescaled(
    model: Model,
    t: Lanes,
    point: Point,
    due: Array,
    plan: StepPlan | None,
    underflows: Underflows,
) -> tuple[Vector, Vector, Vector, Underflows]:
    """The scale, the exponent and the drift, in the lanes where that is `due`."""
    model, t, fixed, plan = lax.stop_gradient((model, t, point, plan))
    free = due & (fixed.scale > 0) & (~fixed.linear | fixed.is_rescaled)
    log_y = jnp.log(jnp.where(free, fixed.scale, 1)) + fixed.exponent
    if plan is None:
        rescaling = rescalings(jnp.where(free, log_y, 0)[:, None])[:, 0]
        drift = jnp.zeros_like(rescaling)
    else:
        h, predictor, _ = plan
        # Lifts that suit both ends of the step also suit all between.
        ahead = jnp.where(fixed.linear, 0, predictor.taylor[0] * predictor.ratio(h))
        ends = materialize(jnp.stack([log_y, log_y + ahead], 1))

        def place(dropped: Array) -> Array:
            return rescalings(jnp.where((free & ~dropped)[:, None], ends, 0))

        both, underflows = checked_rescalings(model, t, h, fixed, underflows, place)
        rescaling = both[:, 0]
        drift = jnp.where((rescaling > 0) & (h != 0), (rescaling - both[:, 1]) / h, 0)
    point = rescaled(point, rescaling)
    return point.scale, point.exponent, drift, underflows
