"""The explicit step: equation (3) of Pezzella (2026), in each component's chart."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import once
from .._backend.lanes import Lanes, Mask, Vector
from .._charts.chart import Chart, chart_rate
from .._charts.switching import Flooding, Opening, flooded
from .._model.model import Model
from .quadrature import Quadrature
from .step import History, Outcome, Rates, Times, Tolerance


class _Iterate(NamedTuple):
    rates: Rates
    linear: Mask
    """The chart that `rates` are in."""
    flooded: Mask
    before: Vector
    """The whole step's increment, one sweep earlier."""


@dataclass(frozen=True)
class Sweeps:
    rule: Quadrature
    num_sweeps: int
    tuned: bool
    """May depart from the paper, by flooding and by predicting from the last step."""

    @property
    def flooding(self) -> Flooding | None:
        return Flooding(0.25, 20.0) if self.tuned else None

    @property
    def order(self) -> int:
        return min(self.rule.order, self.num_sweeps + 1)

    @property
    def error_order(self) -> int:
        return min(self.rule.size, max(self.num_sweeps, 1)) + 1

    @property
    def is_stiff(self) -> bool:
        return False

    def folds(self, size: int) -> bool:
        return size <= 32

    def __call__(
        self,
        model: Model,
        opening: Opening,
        chart: Chart,
        times: Times,
        h: Lanes,
        history: History | None,
        tolerance: Tolerance | None,
    ) -> Outcome:
        rule, weights = self.rule, self.rule.matrix[-1]
        flooding = None if model.per_capita else self.flooding

        def sweep(_: Array | int, old: _Iterate) -> _Iterate:
            ys = chart.with_linear(old.linear).visible(old.rates.through(rule.matrix))
            values = model.at_nodes(times, ys)
            linear = old.flooded
            if flooding is not None:
                first = h * opening.per_capita_rate
                linear = once(linear | flooded(chart, first, h * values, ys, flooding))
            rates = Rates(
                h * opening.rate(model, linear),
                h * chart_rate(values, ys, linear, model.per_capita),
            )
            return _Iterate(rates, linear, linear, old.rates.through(weights))

        if history is None or tolerance is None or not self.tuned:
            count, linear, bend = self.num_sweeps, chart.linear, 0
        else:
            # The old polynomial is worth all but the last few sweeps. It is in the old
            # chart, so a component that has just stopped filling changes a sweep late.
            count = max(self.order - rule.predictor_degree, min(self.num_sweeps, 2))
            linear = chart.linear | opening.chart.linear
            bend = history.bend(rule, _noise(opening, tolerance))
            bend = jnp.where(linear == opening.chart.linear, bend, 0)
        first = once(h * opening.rate(model, linear))
        rest = jnp.broadcast_to(first + bend, (rule.size, *first.shape))
        predictor = _Iterate(Rates(first, rest), linear, chart.linear, first)

        last = lax.fori_loop(0, max(count, 1), sweep, predictor)
        # Sweeps agree whenever f / y depends on t alone, so quadrature counts too.
        error = jnp.maximum(
            jnp.abs(last.rates.through(weights) - last.before),
            jnp.abs(last.rates.through(rule.top_coefficient)) * self._top_weight,
        )
        if count == 0:  # That sweep was only for the estimate.
            last = predictor
        increment = last.rates.through(weights)
        converged = jnp.ones(h.shape, bool)
        return Outcome(
            chart.with_linear(last.linear), last.rates, increment, error, converged
        )

    @property
    def _top_weight(self) -> float:
        # The integral of that Legendre term peaks near 1 / (2 size + 1). Lobatto's
        # polynomial includes the term, so its error is in the next, smaller one.
        return (0.2 if self.rule.family == "lobatto" else 0.5) / (
            2 * self.rule.size + 1
        )


def _noise(opening: Opening, tolerance: Tolerance) -> Vector:
    """Terms this small are not worth predicting.

    Where stability limits the step they are all error, and extrapolating them would
    halve the longest stable step.
    """
    start, zero = lax.stop_gradient(opening.chart.point), jnp.zeros_like(opening.y)
    return once(4 * tolerance.allowed(start, zero, start.shallow, zero))
