"""The paper's deferred-correction sweeps: equation (3) of Pezzella (2026).

With nodes τ, their integration matrix Q, and the rates r_m = h f(Y_m) / Y_m:

    predictor   Y_m = y exp(τ_m h f(y) / y)
    each sweep  Y_m = y exp(Σ_j Q_mj r_j)
    result      Y at the last node, τ = 1

`sweep` in `Sweeps.__call__` is that iteration. A component that is stepped in y takes
Y = y + Q r and r = h f(Y) instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._coordinates.choice import is_production_dominated
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.blocks import Workload
from .._xla.fusion import materialize
from .._xla.lanes import Mask, Stages, Vector
from .._xla.loops import repeat
from .equations import Equations
from .quadrature import FAMILIES, Quadrature
from .rates import Rates
from .scheme import Control, Outcome

_PRODUCTION_THRESHOLD = 0.25
"""Sweeps in log y converge slowly on inflow, from about this h f / y."""
_MIN_NODES_TO_EXTRAPOLATE = 4
"""It takes this many nodes after 0 to show how fast the Legendre terms decay."""
_EXTRAPOLATED_WEIGHT = 0.15
"""The error at a jump in the rates, over the extrapolated Legendre term."""


class _Iterate(NamedTuple):
    rates: Rates
    states: Stages
    linear: Mask
    previous_increment: Vector
    """The whole step's increment, one sweep earlier."""


@dataclass(frozen=True)
class Sweeps:
    """The `Scheme` of the paper: a predictor, then `num_sweeps` explicit sweeps."""

    rule: Quadrature
    num_sweeps: int
    leaves_log: bool
    """Whether production-dominated components are stepped in y, unlike in the paper."""

    @property
    def order(self) -> int:
        return min(self.rule.order, self.num_sweeps + 1)

    @property
    def error_order(self) -> int:
        return min(self.rule.size, max(self.num_sweeps, 1)) + 1

    @property
    def is_implicit(self) -> bool:
        return False

    @property
    def system(self) -> None:
        return None

    @property
    def is_tuned(self) -> bool:
        return False

    @property
    def production_threshold(self) -> float | None:
        return _PRODUCTION_THRESHOLD if self.leaves_log else None

    def workload(self, size: int) -> Workload:
        return Workload(size, lanes_allowed=True, has_matrix=False)

    def initial_matrix(self, model: Model, y: Vector) -> None:
        return None

    def __call__(self, equations: Equations, control: Control | None) -> Outcome:
        rule, Q, weights = self.rule, self.rule.matrix, self.rule.matrix[-1]
        model, start, h = equations.model, equations.start, equations.h

        def sweep(_: Array | int, old: _Iterate) -> _Iterate:
            """Equation (3): Y = y exp(Q r), and then r = h f(Y) / Y."""
            states = equations._replace(linear=old.linear).states(old.rates.through(Q))
            values, linear = equations.values(states), old.linear
            if self.leaves_log and not model.is_proportional:
                # Not in the paper: switch to y where inflow would overflow log y.
                linear |= is_production_dominated(
                    start.point, h * start.growth, h * values / states
                )
            now = equations._replace(linear=materialize(linear))
            rates = Rates(now.first, now.rate_from(values, states))
            return _Iterate(
                rates=rates,
                states=states,
                linear=now.linear,
                previous_increment=old.rates.through(weights),
            )

        # The predictor: every node starts with the rate at the step's start.
        first, stages = equations.first, (rule.size, *equations.y.shape)
        rest, states = (jnp.broadcast_to(x, stages) for x in (first, equations.y))
        guess = _Iterate(
            rates=Rates(first, rest),
            states=states,
            linear=equations.linear,
            previous_increment=first,
        )
        last = repeat(max(self.num_sweeps, 1), sweep, guess)
        # The last sweep's change estimates the error. That change is zero whenever
        # f / y depends on t alone, so the quadrature's own error counts too.
        error = jnp.maximum(
            jnp.abs(last.rates.through(weights) - last.previous_increment),
            quadrature_error(rule, model, last.rates),
        )
        if self.num_sweeps == 0:  # The one sweep served only the error estimate.
            last = guess
        increment = materialize(last.rates.through(weights))
        return Outcome(
            linear=last.linear,
            rates=last.rates,
            states=last.states,
            increment=increment,
            integral_of_f=last.rates.in_y(start.y, last.states).through(weights),
            error=error,
            stiffness=jnp.zeros_like(h),
            history=control and control.history,
        )


def quadrature_error(
    rule: Quadrature, model: Model, rates: Rates, weight: float = 1
) -> Vector:
    """The quadrature's error, from the top Legendre term of `rates` times `weight`."""
    weight *= FAMILIES[rule.family].error_weight / (2 * rule.size + 1)
    error = weight * jnp.abs(rates.through(rule.legendre[-1]))
    if model.may_have_pulses and rule.size >= _MIN_NODES_TO_EXTRAPOLATE:
        return jnp.maximum(
            error, _extrapolated_error(rates.through(rule.legendre[-4:-1]))
        )
    return error


def _extrapolated_error(coefficients: Stages) -> Vector:
    """The error from a Legendre term extrapolated from the three below the top one.

    The top coefficient vanishes for a feature of the opposite parity about mid-step.
    """
    sizes = jnp.abs(coefficients)
    total = sizes[0] + sizes[1] + sizes[2] + limits_of(sizes).floor
    return _EXTRAPOLATED_WEIGHT * sizes[2] * (sizes[2] / total)
