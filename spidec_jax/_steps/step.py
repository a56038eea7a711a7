"""What the explicit and the implicit step share: inputs, result and interpolant."""

import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.fusion import once
from .._backend.lanes import UNROLLED, Lanes, Mask, Stages, Vector, choose, largest
from .._backend.linalg import apply
from .._backend.matmul import mix
from .._charts.chart import Chart, Point, clip
from .._charts.conservation import Weights, leaks, restore_totals
from .._charts.switching import Flooding, Opening, choose_chart
from .._charts.troughs import with_exact_ratios
from .._model.model import Model
from .._model.precision import limits_of
from .._model.status import Status, flag
from .quadrature import Quadrature

Times = Float[Array, "nodes lanes"]
Trouble = Int[Array, "size lanes"]

MAX_LOG_ERROR = 0.01
"""Even far below atol, log y stays this accurate: the component may come back."""
ABRUPT = 1e-3
"""A change of log y this large, in a step as short as time allows, is a singularity."""


class Rates(NamedTuple):
    """h times the chart's derivative, at the step's start and at the later nodes."""

    first: Vector
    rest: Stages

    @staticmethod
    def zero(rule: Quadrature, like: Vector) -> "Rates":
        return Rates(
            jnp.zeros_like(like), jnp.zeros((rule.size, *like.shape), like.dtype)
        )

    def through(self, matrix: np.ndarray) -> Array:
        """Apply one of the quadrature's matrices."""
        later = mix(matrix[..., 1:], self.rest)
        if not matrix[..., 0].any():
            return later
        return later + matrix[..., 0, None, None].astype(later.dtype) * self.first


class History(NamedTuple):
    """The previous step, from which the next one is predicted."""

    rates: Rates
    stretch: Lanes
    """This step's size over the previous one's; zero if there is none to use."""

    def bend(self, rule: Quadrature, noise: Vector | None = None) -> Stages:
        """How far the old rate polynomial moves from its end value, at the nodes.

        Terms below `noise` are left out of the value, but not of its derivative.
        """
        if rule.predictor_degree == 0:
            return jnp.zeros_like(self.rates.rest)
        taylor = self.rates.through(rule.taylor[1:])
        degrees = range(1, rule.predictor_degree + 1)
        degree = lax.broadcasted_iota(jnp.int32, (len(degrees), 1, 1), 0) + 1
        power = self.stretch
        for least in degrees:
            power = power * jnp.where(degree >= least, self.stretch, 1)
        terms = taylor * power
        if noise is not None:
            terms -= lax.stop_gradient(jnp.where(jnp.abs(terms) < noise, terms, 0))
        return mix(rule.grid[1:, None] ** np.array(degrees), once(terms))


class Tolerance(NamedTuple):
    rtol: Lanes
    atol: Vector
    max_log_error: Lanes
    lookahead: Lanes
    """Steps of this size that will pass before the state is next looked at."""
    scale: Lanes
    """The most that looking ahead may expect of a component."""
    jitter: Lanes | None = None
    """The share of the step that rounding makes uncertain in the time that f sees."""

    @property
    def coarse(self) -> Array:
        """The step is about as short as time can resolve."""
        return jnp.isinf(self.max_log_error)

    def allowed(
        self, start: Point, increment: Vector, end: Vector, rate: Vector
    ) -> Vector:
        """The error a step may make, in the chart, given where it ends."""
        limits = limits_of(increment)
        y = start.shallow
        size = jnp.abs(y + increment)
        # Leaving zero as a high power of t, a component has the same relative error
        # however small the step. Measure it against what it is about to hold.
        surging = jnp.abs(rate) > 2.5 * size
        # Capped, or an iteration that diverges would raise its own tolerance.
        expected = jnp.minimum(jnp.abs(rate) * self.lookahead, self.scale)
        size = jnp.maximum(size, jnp.where(surging, expected, 0))
        capped = ~start.absolute & (self.max_log_error * size < self.atol)
        atol = jnp.where(capped, self.max_log_error * size, self.atol)
        linear = self.rtol * size + atol + limits.floor
        reach = jnp.maximum(y, end) + limits.deep
        log = self.rtol + jnp.minimum(self.atol / reach, self.max_log_error)
        log += 8 * limits.eps * (jnp.abs(start.exponent) + jnp.abs(increment))
        allowed = jnp.where(start.linear, linear, log)
        if self.jitter is None:
            return allowed
        # Capped, or the last steps before a pole could be any amount wrong. The cap
        # may not shrink with the step, because a stiff component's noise does not.
        cap = 1e-3 * jnp.maximum(jnp.abs(rate), jnp.where(start.linear, size, 1))
        return allowed + jnp.minimum(self.jitter * jnp.abs(rate), cap)


class Outcome(NamedTuple):
    """What a scheme makes of one step."""

    chart: Chart
    rates: Rates
    increment: Vector
    error: Vector
    """In the chart: relative for log components, absolute for linear ones."""
    converged: Bool[Array, " lanes"]


class Scheme(Protocol):
    @property
    def rule(self) -> Quadrature: ...
    @property
    def flooding(self) -> Flooding | None: ...
    @property
    def order(self) -> int: ...
    @property
    def error_order(self) -> int: ...
    @property
    def is_stiff(self) -> bool: ...

    def folds(self, size: int) -> bool:
        """Should a batch of states of this size be laid out in lanes?"""
        ...

    def __call__(
        self,
        model: Model,
        opening: Opening,
        chart: Chart,
        times: Times,
        h: Lanes,
        history: History | None,
        tolerance: Tolerance | None,
    ) -> Outcome: ...


class Segment(NamedTuple):
    """The solution within one step: a polynomial in the chart, mapped back."""

    start: Point
    series: Stages
    signed: Mask | None
    conserve: Weights | None

    @staticmethod
    def of(rule: Quadrature, model: Model, start: Point, rates: Rates) -> "Segment":
        series = once(rates.through(rule.mean_series))
        return Segment(start, series, model.signed, model.conserve)

    def at(self, tau: Lanes) -> Point:
        tau = clip(tau, 0.0, 1.0)
        x = 2 * tau - 1

        def clenshaw(b: tuple[Vector, Vector], term: Vector) -> tuple[tuple, None]:
            return (term + 2 * x * b[0] - b[1], b[0]), None

        zero = jnp.zeros_like(self.series[0])
        (b0, b1), _ = lax.scan(
            clenshaw, (zero, zero), self.series, reverse=True, unroll=2 * UNROLLED
        )
        point = self.start.moved(once(tau * (b0 - x * b1)), self.signed)
        return restore_totals(point, self.conserve)


class Step(NamedTuple):
    start: Point
    end: Point
    rates: Rates
    increment: Vector
    error: Vector
    dormant_rate: Vector
    """h df/dy of components that are empty and unfed: their derivatives move so."""
    trouble: Trouble

    @staticmethod
    def blank(rule: Quadrature, point: Point) -> "Step":
        """Values of the right shapes and types."""
        y = point.scale
        return Step(point, point, Rates.zero(rule, y), y, y, y, y.astype(jnp.int32))


def node_times(rule: Quadrature, t0: Lanes, t1: Lanes) -> Times:
    """The times of the nodes after the start, the last being exactly `t1`."""
    tau = rule.grid[1:, None].astype(t0.dtype)
    return jnp.where(tau == 1, t1, t0 + tau * (t1 - t0))


def take_step(
    scheme: Scheme,
    model: Model,
    opening: Opening,
    times: Times,
    h: Lanes,
    history: History | None = None,
    tolerance: Tolerance | None = None,
) -> Step:
    cold = None if history is None else history.stretch == 0
    chart, dormant_rate = choose_chart(model, opening, h, scheme.flooding, cold)
    outcome = scheme(model, opening, chart, times, h, history, tolerance)
    if tolerance is not None:
        outcome = _past_extinction(outcome, model, opening, h, tolerance)
    chart, rates, increment, error, converged = outcome
    start = chart.point._replace(absolute=chart.point.absolute & chart.linear)
    increment = once(increment)
    end = start.moved(increment, model.signed)
    if scheme.is_stiff:  # Explicit steps cannot take coupled components so deep.
        end = with_exact_ratios(start, increment, end)
    end = end._replace(scale=once(end.scale))

    slack = opening.slack
    undershoot = jnp.where(chart.filling, -(start.shallow + increment), 0)
    empty = chart.filling & (start.shallow <= limits_of(h).deep)
    # Rounding can leave f a hair below zero at an empty compartment.
    error = jnp.where(empty & (undershoot >= 0) & (error <= slack), 0, error)
    # A deep component gives up its value to be flooded, so the flood must be real.
    surfaced = end.scale > opening.y * math.exp(limits_of(h).gap)
    drained = h * opening.per_capita_rate < -limits_of(h).unbounded
    error = jnp.where(
        chart.lifted & chart.linear & ~surfaced & ~drained, jnp.inf, error
    )
    error = once(lax.stop_gradient(jnp.maximum(error, undershoot - slack)))

    change = h * opening.rate(model, jnp.ones_like(chart.linear))
    crossing = opening.chart.filling & (opening.y == 0) & (change < -slack)
    fatal = [(crossing, Status.CROSSES_ZERO)]
    fatal.append((jnp.isnan(opening.value), Status.UNDEFINED))
    if model.conserve is not None:
        amount = error * jnp.where(chart.linear, 1, jnp.maximum(opening.y, end.shallow))
        leaking = converged & leaks(model.conserve, change, end, amount)
        fatal.append((leaking, Status.NOT_CONSERVED))
        end = restore_totals(end, model.conserve)
    trouble = flag(
        (~converged, Status.NEWTON_FAILED),
        (~jnp.isfinite(increment) | jnp.isnan(end.scale), Status.NOT_FINITE),
        (jnp.abs(end.scale) > limits_of(h).ceiling, Status.BLOW_UP),
    )
    trouble = once(jnp.maximum(trouble, flag(*fatal)))
    return Step(start, end, rates, increment, error, dormant_rate, trouble)


def _past_extinction(
    outcome: Outcome, model: Model, opening: Opening, h: Lanes, tolerance: Tolerance
) -> Outcome:
    """Euler's step, where a component runs out sooner than time can resolve.

    A scheme has no fixed point to find there. The whole change counts as the error.
    """
    fading = (h * opening.per_capita_rate < -ABRUPT) & (opening.y <= tolerance.atol)
    astray = ~outcome.chart.linear & ~((outcome.increment < 1) & (outcome.error < 1))
    stuck = once(tolerance.coarse & largest(fading & (astray | ~outcome.converged)))
    change = h * opening.rate(model, outcome.chart.linear)
    euler = (Rates(change, change), change, jnp.abs(change))
    rates, increment, error = choose(
        stuck, euler, (outcome.rates, outcome.increment, outcome.error)
    )
    return Outcome(outcome.chart, rates, increment, error, outcome.converged | stuck)


def point_at(model: Model, y: Vector) -> Point:
    linear = y == 0 if model.signed is None else (y == 0) | model.signed
    totals = None if model.conserve is None else apply(model.conserve, y)
    return Point(y, jnp.zeros_like(y), linear, linear, totals)


def check_start(model: Model, y: Vector) -> Trouble:
    negative = y < 0 if model.signed is None else (y < 0) & ~model.signed
    return flag(
        (negative, Status.NEGATIVE_START), (~jnp.isfinite(y), Status.NON_FINITE_START)
    )
