"""Spent components: negligible ones, in a step as short as time can resolve."""

import jax.numpy as jnp
from jax import lax

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, choose, largest
from .._charts.chart import Chart
from .._charts.switching import FirstStage
from .._model.model import Model
from .rates import Rates
from .scheme import Outcome

ABRUPT = 1e-3
"""A change of log y this large, in a step as short as time allows, is a singularity."""
_ENDING = 0.1
"""A fall this large in such a step is that of a component that runs out."""


def with_floods(
    chart: Chart, model: Model, stage0: FirstStage, h: Lanes, spent: Mask
) -> Chart:
    """The linear chart for a rise that no step is short enough to follow in log y."""
    flooded = spent & (h * stage0.per_capita_rate > 1) & (not model.per_capita)
    return chart.with_linear(chart.linear | flooded)


def past_singularity(
    outcome: Outcome,
    model: Model,
    stage0: FirstStage,
    chart: Chart,
    h: Lanes,
    spent: Mask,
) -> Outcome:
    """Euler's step, where a component runs out sooner than time can resolve.

    A scheme has no fixed point to find there, nor where the rate of a lifted component
    jumps as its neighbours move. The whole change counts as the error.
    """
    fading = ((h * stage0.per_capita_rate < -ABRUPT) | chart.lifted) & spent
    astray = ~outcome.chart.linear & ~((outcome.increment < 1) & (outcome.error < 1))
    stuck = materialize(largest(fading & (astray | ~outcome.converged)))
    change = h * stage0.rate(model, chart.linear)
    rates, increment, error = choose(
        stuck, (Rates(change, change), change, jnp.abs(change)), outcome[1:4]
    )
    chart = chart.with_linear(jnp.where(stuck, chart.linear, outcome.chart.linear))
    converged = outcome.converged | stuck
    return Outcome(chart, rates, increment, error, converged, outcome.newton)


def without_last_slopes(
    outcome: Outcome, stage0: FirstStage, h: Lanes, spent: Mask
) -> Outcome:
    """Where a component runs out, log y has no derivative, and that of y is nothing."""
    ending = spent & (h * stage0.per_capita_rate < -_ENDING)
    point = outcome.chart.point
    moving = point.scale, point.exponent, outcome.rates, outcome.increment
    scale, exponent, rates, increment = choose(
        ending, lax.stop_gradient(moving), moving
    )
    chart = outcome.chart._replace(point=point._replace(scale=scale, exponent=exponent))
    return outcome._replace(chart=chart, rates=rates, increment=increment)
