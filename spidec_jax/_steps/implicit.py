"""The implicit step: the paper's collocation map, its first guess and its error."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from .._backend.blocks import Workload
from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Stages, Times, Vector, largest
from .._backend.loops import for_few
from .._backend.matmul import matmul
from .._charts.chart import Chart
from .._charts.switching import FirstStage, Flooding
from .._model.model import Model
from .._model.precision import limits_of
from .collocation import Equations, Linearisation
from .newton import FLOODING, iterate, keep_sign
from .newton_system import NewtonSystem
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .refinement import Linear
from .reuse import Effort, Kept, is_worth_keeping, most_iterations
from .root import as_root
from .scheme import Outcome, Response
from .tolerance import Tolerance

_MIDDLE_WEIGHT, _START_WEIGHT = 0.3, 0.1
"""A defect changes sign at each node, so only about this share of it adds up."""
_TAME = 2
"""Extrapolating far magnifies noise. Past this many slopes, keep to the last slope."""


@dataclass(frozen=True)
class Collocation:
    rule: Quadrature
    system: NewtonSystem

    @property
    def flooding(self) -> Flooding:
        return FLOODING

    @property
    def order(self) -> int:
        return self.rule.order

    @property
    def error_order(self) -> int:
        return self.rule.num_nodes + 1

    @property
    def is_stiff(self) -> bool:
        return True

    @property
    def has_plain_steps(self) -> bool:
        return False

    def workload(self, size: int) -> Workload:
        direct = self.system.has_matrix
        return Workload(size, lanes_allowed=direct, has_matrix=direct)

    def kept_matrix(self, model: Model, y: Vector) -> Kept | None:
        system, sparsity = self.system, model.sparsity
        if not (system.has_matrix and is_worth_keeping(sparsity)):
            return None
        no = jnp.zeros(y.shape, bool)
        return Kept(Linearisation.blank(system, sparsity, y), no, no[0])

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
        rule, equations = self.rule, Equations(model, stage0, chart, times, h)
        frozen, predictor, tolerance = lax.stop_gradient(
            (equations, predictor, tolerance)
        )
        guess = self._guess(frozen, predictor)
        kept = None if predictor is None else predictor.matrix
        root, linearisation = iterate(rule, self.system, frozen, guess, tolerance, kept)
        if kept is not None:
            quick = root.converged & (root.rounds <= most_iterations(model.sparsity))
            kept = Kept(linearisation, root.linear, quick)
        equations, frozen = (e.in_chart(root.linear) for e in (equations, frozen))
        solve = functools.partial(linearisation.solve, self.system, frozen, root.scale)
        found = keep_sign(frozen.chart, root.proposed)
        # The part of the last update that would have made a component negative.
        blocked = root.proposed - found
        increments = blocked + as_root(
            rule, self.system, equations, found, root.scale, linearisation
        )
        # Calling f again would multiply Newton's leftover error by the stiffness.
        rates = equations.slopes(rule, increments)
        error = self._error(frozen, lax.stop_gradient(rates), solve)
        blocked, converged = largest(jnp.abs(blocked)), root.converged
        if tolerance is None:
            # Far below zero, the iteration has settled on no solution of the model's.
            y = frozen.chart.point.shallow
            far = (y > limits_of(y).deep) & (blocked > y + largest(jnp.abs(found)))
            converged &= ~largest(far)
        error = jnp.maximum(error, blocked)
        outcome = Outcome(
            equations.chart,
            rates,
            increments[-1],
            error,
            converged,
            Effort(root.rounds, kept),
        )
        return outcome, lambda x: solve(jnp.broadcast_to(x, increments.shape))[-1]

    def _guess(self, equations: Equations, predictor: Predictor | None) -> Stages:
        point = equations.chart.point
        if predictor is None:
            return jnp.zeros((self.rule.size, *point.scale.shape), point.scale.dtype)
        slope = predictor.rates.rest[-1] * predictor.step_ratio
        # A fast rise that a cold step did not find flooded drives itself. From a guess
        # of no change, Newton would take it for a flood after all.
        growth = equations.h * equations.stage0.per_capita_rate
        driven = (predictor.step_ratio == 0) & (growth > FLOODING.at_start)
        slope = jnp.where(driven & ~point.linear, growth, slope)
        trend = materialize(predictor.extrapolate(self.rule))
        unit = jnp.where(point.linear, jnp.abs(point.shallow), 1)
        tame = jnp.abs(trend[-1]) < unit + _TAME * jnp.abs(slope)
        guess = Rates(slope, slope + jnp.where(tame, trend, 0)).through(
            self.rule.matrix
        )
        # A component that has just stopped filling has its history in y.
        was_linear = equations.stage0.chart.linear
        tangent = matmul(self.rule.grid[1:, None], slope[None]) / equations.chart.y
        # An overshoot leaves a trace, over which any slope is huge and means nothing.
        changed = jnp.where(was_linear & (jnp.abs(tangent[-1]) < _TAME), tangent, 0)
        return jnp.where(point.linear == was_linear, guess, changed)

    def _error(self, equations: Equations, rates: Rates, solve: Linear) -> Vector:
        """The response to the polynomial's defect, at the start and between nodes.

        The first is Radau IIA's filtered estimate, which vanishes in the stiff limit
        even for a step that skips a feature. The second then tends to the error of
        the interpolant, so that saved points stay accurate too.
        """
        rule, middle = self.rule, self.rule.size // 2
        between = rule.grid[middle : middle + 2].mean(keepdims=True)
        t0 = equations.stage0.t
        t = t0 + float(between[0]) * (equations.times[-1] - t0)
        increment = rates.through(rule.integral_to(between)[0])
        slopes = [rates.through(rule.rate_at(tau)[0]) for tau in (between, 0 * between)]
        defects = jnp.stack(
            [
                _MIDDLE_WEIGHT * (equations.rate(t, increment) - slopes[0]),
                _START_WEIGHT * (rates.first - slopes[1]),
            ]
        )

        def response(defect: Vector) -> Vector:
            return largest(jnp.abs(solve(jnp.broadcast_to(defect, rates.rest.shape))))

        # Below zero f is called at zero, and shows no defect.
        chart = equations.chart
        undershoot = jnp.where(chart.filling, -(chart.y + increment), 0)
        return jnp.maximum(largest(for_few(response, defects)), undershoot)
