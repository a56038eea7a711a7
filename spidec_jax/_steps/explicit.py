"""The explicit step: equation (3) of Pezzella (2026), in each component's chart."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.blocks import Workload
from .._backend.lanes import Lanes, Mask, Stages, Times, Vector
from .._backend.loops import repeat
from .._charts.chart import Chart, chart_rate
from .._charts.switching import FirstStage, Flooding, with_flooded
from .._model.model import Model
from .._model.precision import limits_of
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .scheme import Outcome, Response
from .tolerance import Tolerance

FLOODING = Flooding(at_start=0.25, within_step=20.0)
"""Sweeps in log y converge slowly on inflow, and overflow at a few tens."""
_LEAST_SWEEPS = 2
"""After a predictor: the error estimate compares the last two."""
_TOP_WEIGHT = {"radau": 0.5, "lobatto": 0.2}
"""The error over the peak of the top Legendre term's integral. Lobatto's polynomial
includes that term, so its error is in the next, smaller one."""
_LEAST_FOR_BUMPS, _BUMP_WEIGHT = 4, 0.15
"""Nodes that show how the Legendre terms fall, and a jump's error over the next one."""
_NOISE = 4
"""Terms within this many errors are not worth predicting. Where stability limits
the step they are all error, and extrapolating them would halve the longest step."""


class _Iterate(NamedTuple):
    rates: Rates
    linear: Mask
    """The chart that `rates` are in."""
    next_linear: Mask
    before: Vector
    """The whole step's increment, one sweep earlier."""


@dataclass(frozen=True)
class Sweeps:
    rule: Quadrature
    num_sweeps: int
    tuned: bool
    """May depart from the paper, by flooding and by predicting from the last step."""
    has_plain_steps: bool = False
    """From an ordinary state, an adaptive solve may `take_plain_step` instead."""

    @property
    def flooding(self) -> Flooding | None:
        return FLOODING if self.tuned else None

    @property
    def order(self) -> int:
        return min(self.rule.order, self.num_sweeps + 1)

    @property
    def error_order(self) -> int:
        return min(self.rule.size, max(self.num_sweeps, 1)) + 1

    @property
    def is_stiff(self) -> bool:
        return False

    def workload(self, size: int) -> Workload:
        return Workload(size, lanes_allowed=True, has_matrix=False)

    def kept_matrix(self, model: Model, y: Vector) -> None:
        return None

    def __call__(
        self,
        model: Model,
        stage0: FirstStage,
        chart: Chart,
        times: Times,
        h: Lanes,
        predictor: Predictor | None,
        tolerance: Tolerance | None,
    ) -> tuple[Outcome, Response]:
        rule, Q, weights = self.rule, self.rule.matrix, self.rule.matrix[-1]
        flooding = None if model.per_capita else self.flooding

        def sweep(_: Array | int, old: _Iterate) -> _Iterate:
            """Equation (3): Y = y exp(Q r), and then r = h f(Y) / Y."""
            states = chart.with_linear(old.linear).stage_values(old.rates.through(Q))
            values = model.at_nodes(times, states)
            linear = old.next_linear
            if flooding is not None:
                linear = with_flooded(linear, stage0, h, values, states, flooding)
            rates = Rates(
                h * stage0.rate(model, linear),
                h * chart_rate(values, states, linear, model.per_capita),
            )
            return _Iterate(rates, linear, linear, old.rates.through(weights))

        count, guess = self._predict(model, stage0, chart, h, predictor)
        last = repeat(max(count, 1), sweep, guess)
        # Sweeps agree whenever f / y depends on t alone, so quadrature counts too.
        error = jnp.maximum(
            jnp.abs(last.rates.through(weights) - last.before),
            quadrature_error(rule, model, last.rates),
        )
        if count == 0:  # That sweep was only for the estimate.
            last = guess
        increment = last.rates.through(weights)
        converged = jnp.ones(h.shape, bool)
        chart = chart.with_linear(last.linear)
        return Outcome(chart, last.rates, increment, error, converged), _respond

    def _predict(
        self,
        model: Model,
        stage0: FirstStage,
        chart: Chart,
        h: Lanes,
        predictor: Predictor | None,
    ) -> tuple[int, _Iterate]:
        """The sweeps to take, and the rates to start from: the paper's are constant."""
        rule, count, linear, trend = self.rule, self.num_sweeps, chart.linear, 0
        if predictor is not None and self.tuned:
            # The old polynomial is worth all but the last few sweeps. It is in the old
            # chart, so a component that has just stopped filling changes a sweep late.
            count = max(self.order - rule.predictor_degree, min(count, _LEAST_SWEEPS))
            linear = chart.linear | stage0.chart.linear
            trend = predictor.extrapolate(rule, _NOISE * predictor.error)
            trend = jnp.where(linear == stage0.chart.linear, trend, 0)
        first = stage0.change(model, linear, h)
        rest = jnp.broadcast_to(first + trend, (rule.size, *first.shape))
        return count, _Iterate(Rates(first, rest), linear, chart.linear, first)


def quadrature_error(
    rule: Quadrature, model: Model, rates: Rates, weight: float = 1
) -> Vector:
    """What the nodes cannot resolve. `weight` scales the top Legendre term."""
    weight *= _TOP_WEIGHT[rule.family] / (2 * rule.size + 1)
    error = weight * jnp.abs(rates.through(rule.legendre[-1]))
    if model.has_features and rule.size >= _LEAST_FOR_BUMPS:
        return jnp.maximum(error, _bump(rates.through(rule.legendre[-4:-1])))
    return error


def _respond(change: Vector) -> Vector:
    """Euler's method over half the step, which is as stable as the sweeps."""
    return change / 2


def _bump(coefficients: Stages) -> Vector:
    """The next Legendre term, from the three below the top one.

    The top one is blind to a feature that is symmetric the other way.
    """
    sizes = jnp.abs(coefficients)
    total = sizes[0] + sizes[1] + sizes[2] + limits_of(sizes).floor
    return _BUMP_WEIGHT * sizes[2] * (sizes[2] / total)
