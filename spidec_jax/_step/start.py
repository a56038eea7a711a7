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
from .._xla.lanes import Lanes, Vector, largest, skipped_unless
from .history import History
from .linearity import Underflows, checked_rescalings
from .predictor import Predictor

_INHERITED_NOISE = 0.25
"""The share of `History.noise` that counts as an error in f's input. Rounding error
then passes to the components downstream, and dies out once its source does."""


class StepPlan(NamedTuple):
    """What an adaptive step knows beforehand."""

    h: Lanes
    """The step's approximate size, with its sign."""
    predictor: Predictor
    history: History


class Start(NamedTuple):
    """f and what follows from it at a step's start.

    Only `t`, `point` and `value` carry derivatives.
    """

    t: Lanes
    point: Point
    """The state, rescaled where it has underflowed. f is called at `point.scale`."""
    value: Vector
    """f, or g for a per-capita model."""
    growth: Vector
    """f / y, or zero where y is below `Limits.floor`."""
    drift: Vector
    """The time derivative of `point.exponent`, which keeps the scale in range."""
    noise: Vector
    """The rounding error of f."""
    underflows: Underflows

    @staticmethod
    def without_rates(t: Lanes, point: Point, drift: Vector) -> "Start":
        """Enough for `Equations` to linearise f, but not to take a step."""
        zero = jnp.zeros_like(point.scale)
        return Start(
            t=t,
            point=point,
            value=zero,
            growth=zero,
            drift=drift,
            noise=zero,
            underflows=Underflows.of(zero > 0, zero),
        )

    @property
    def y(self) -> Vector:
        """The state as f sees it. In a rescaled component, it is not `point.y`."""
        return self.point.scale


def start_at(
    model: Model, t: Lanes, point: Point, plan: StepPlan | None = None
) -> Start:
    """Rescale `point` and call f. With a `plan`, also bound the rounding error of f."""
    zero = jnp.zeros_like(point.scale)
    underflows = Underflows.of(zero > 0 if plan is None else plan.history.dropped, zero)
    needed = needs_rescaling(point) | underflows.dropped
    scale, exponent, drift, underflows = skipped_unless(
        needed,
        lambda: _rescaled(model, t, point, largest(needed), plan),
        (point.scale, point.exponent, zero, underflows),
    )
    point = point._replace(scale=scale, exponent=exponent)
    value, small = materialize(model(t, scale)), scale < limits_of(t).floor
    growth = jnp.where(
        small, 0, rate_in_coordinates(value, scale, small, model.per_capita)
    )
    noise = zero
    if plan is not None:
        fixed, *inputs = lax.stop_gradient((model, t, scale))
        inherited = _INHERITED_NOISE * plan.history.noise
        noise = materialize(fixed.rounding_error(*inputs, error=inherited))
    return Start(
        t=t,
        point=point,
        value=value,
        growth=lax.stop_gradient(growth),
        drift=drift,
        noise=noise,
        underflows=underflows,
    )


def _rescaled(
    model: Model,
    t: Lanes,
    point: Point,
    needed: Array,
    plan: StepPlan | None,
) -> tuple[Vector, Vector, Vector, Underflows]:
    """The scale, exponent, drift and `Underflows`, rescaled in the `needed` lanes."""
    model, t, fixed, plan = lax.stop_gradient((model, t, point, plan))
    rescalable = needed & (fixed.scale > 0) & (~fixed.linear | fixed.is_rescaled)
    log_y = jnp.log(jnp.where(rescalable, fixed.scale, 1)) + fixed.exponent
    if plan is None:
        rescaling = rescalings(jnp.where(rescalable, log_y, 0)[:, None])[:, 0]
        drift = jnp.zeros_like(rescaling)
        underflows = Underflows.of(drift > 0, drift)
    else:
        h, predictor = plan.h, plan.predictor
        # Find rescalings for the start and the predicted end. The drift interpolates
        # between them, which keeps the scale in range throughout the step.
        predicted = jnp.where(fixed.linear, 0, predictor.taylor[0] * predictor.ratio(h))
        ends = jnp.stack([log_y, log_y + predicted], 1)
        ends = materialize(jnp.where(rescalable[:, None], ends, 0))
        both, underflows = checked_rescalings(
            model, t, h, fixed, ends, plan.history.dropped, needed
        )
        rescaling = both[:, 0]
        drift = jnp.where((rescaling > 0) & (h != 0), (rescaling - both[:, 1]) / h, 0)
    point = rescaled(point, rescaling)
    return point.scale, point.exponent, drift, underflows
