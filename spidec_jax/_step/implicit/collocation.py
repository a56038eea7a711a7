"""The implicit step: collocation solved by Newton, with its predictor and error."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp

from ..._model.model import Model
from ..._model.precision import limits_of
from ..._xla.blocks import Workload
from ..._xla.fusion import materialize
from ..._xla.lanes import Stages, Vector, largest
from ..._xla.loops import map_few
from ..equations import Equations
from ..quadrature import Quadrature
from ..rates import Rates
from ..scheme import Control, Outcome
from ..variational.refinement import Linear
from .linear_solvers import NewtonSystem
from .linearisation import Linearisation
from .newton import Iterate, clip_at_zero, iterate
from .reuse import ReusedJacobian, is_worth_reusing, max_iterations_for_reuse

_PRODUCTION_THRESHOLD = 2.0
"""The h f / y from which a fixed step takes inflow in y. It exceeds that of the sweeps,
because Newton can follow inflow in log y for a few e-folds."""
_INTERIOR_DEFECT_WEIGHT = 0.3
"""The defect changes sign at each node, so only about this share of it accumulates."""
_START_DEFECT_WEIGHT = 0.1
"""The share of the defect at the step's start that counts as error."""
_MAX_TREND_IN_SLOPES = 2
"""Extrapolating far magnifies noise. So the predictor keeps a constant slope if its
higher terms exceed this many times the slope, plus the component's own size."""


@dataclass(frozen=True)
class Collocation:
    """The implicit `Scheme`. On Radau nodes it is Radau IIA, in y or log y."""

    rule: Quadrature
    system: NewtonSystem

    @property
    def order(self) -> int:
        return self.rule.order

    @property
    def error_order(self) -> int:
        return self.rule.num_nodes + 1

    @property
    def is_implicit(self) -> bool:
        return True

    @property
    def is_tuned(self) -> bool:
        return True

    @property
    def production_threshold(self) -> float:
        return _PRODUCTION_THRESHOLD

    def workload(self, size: int) -> Workload:
        direct = self.system.has_matrix
        return Workload(size, lanes_allowed=direct, has_matrix=direct)

    def initial_matrix(self, model: Model, y: Vector) -> ReusedJacobian | None:
        """A zero `ReusedJacobian` for the first step, or None if reuse does not pay."""
        system, sparsity = self.system, model.sparsity
        if not (system.has_matrix and is_worth_reusing(sparsity)):
            return None
        return ReusedJacobian(
            Linearisation.zeros(system, sparsity, y), jnp.zeros_like(y[0], bool)
        )

    def __call__(self, equations: Equations, control: Control | None) -> Outcome:
        rule, system, model = self.rule, self.system, equations.model
        history, tolerance = None, None
        guess = jnp.zeros((rule.size, *equations.y.shape), equations.y.dtype)
        if control is not None:
            guess, history = self._guess(equations, control), control.history
            tolerance = None if control.delegated else control.tolerance
        reused = history and history.matrix
        root, linearisation = iterate(rule, system, equations, guess, tolerance, reused)
        if history is not None and reused is not None:
            limit = max_iterations_for_reuse(model.sparsity)
            reusable = root.converged & (root.iterations <= limit)
            reusable &= ~largest(equations.start.point.is_rescaled)
            history = history._replace(matrix=ReusedJacobian(linearisation, reusable))

        equations = equations._replace(linear=root.linear)
        scale = linearisation.scale(equations, root.states)
        clipped = clip_at_zero(equations, root.proposed)
        # The part of the last update that would have made a component negative.
        undershoot = root.proposed - clipped
        # Calling f again would multiply Newton's leftover error by the stiffness.
        rates = equations.slopes(rule, root.proposed)
        solve = functools.partial(linearisation.solve, system, equations, scale)
        error = self._error(equations, rates, solve)
        undershoot, converged = largest(jnp.abs(undershoot)), root.converged
        if tolerance is None:
            # An iterate that is far below zero is a spurious root.
            y = equations.y
            spurious = (y > limits_of(y).underflow_bound) & (
                undershoot > y + largest(jnp.abs(clipped))
            )
            converged &= ~largest(spurious)
        # Undershoot below zero is an error. That at the last node is subtracted,
        # because it is judged with the step's end.
        at_end = jnp.minimum(root.proposed[-1] - clipped[-1], 0)
        interior_undershoot = undershoot + at_end
        return Outcome(
            linear=root.linear,
            rates=rates,
            states=root.states * jnp.where(root.linear, 1, 1 + clipped - root.evaluated)
            + jnp.where(root.linear, clipped - root.evaluated, 0),
            increment=root.proposed[-1],
            integral_of_f=self._integral_of_f(equations, root, linearisation),
            error=jnp.maximum(error, interior_undershoot),
            stiffness=materialize(linearisation.stiffness(equations)),
            history=history,
            converged=converged,
            iterations=root.iterations,
        )

    def _integral_of_f(
        self, equations: Equations, root: Iterate, linearisation: Linearisation
    ) -> Vector:
        """The quadrature of f after the last update, by Newton's linear model."""
        rates = equations.slopes(self.rule, root.evaluated)
        flows = rates.in_y(equations.y, root.states)
        update = root.proposed - root.evaluated
        added, moved = linearisation.flows(equations, root.states, root.defect, update)
        flows = flows._replace(rest=flows.rest + added)
        return flows.through(self.rule.matrix[-1]) + moved

    def _guess(self, equations: Equations, control: Control) -> Stages:
        """The first iterate, extrapolated from the last accepted step."""
        predictor, linear = control.predictor, equations.linear
        ratio = predictor.ratio(equations.h)
        slope = ratio * predictor.taylor[0] - equations.drift
        trend = predictor.trend(self.rule, ratio)
        unit = jnp.where(linear, jnp.abs(equations.y), 1)
        use_trend = jnp.abs(trend[-1]) < unit + _MAX_TREND_IN_SLOPES * jnp.abs(slope)
        rest = materialize(slope + jnp.where(use_trend, trend, 0))
        guess = Rates(slope, rest).through(self.rule.matrix)
        return equations.predicted(guess)

    def _error(self, equations: Equations, rates: Rates, solve: Linear) -> Vector:
        """The error estimate: Newton's matrix solved against two defects.

        The defect at the start gives Radau IIA's filtered estimate, which vanishes in
        the stiff limit even for a step that skips a feature. That between two nodes
        tends to the interpolant's error there, so saved points stay accurate too.
        """
        rule, between = self.rule, self.rule.between
        t0 = equations.start.t
        t = t0 + float(between[0]) * (equations.times[-1] - t0)
        increment = rates.through(rule.integral_to(between)[0])
        slopes = [rates.through(rule.rate_at(tau)[0]) for tau in (between, 0 * between)]
        defects = jnp.stack(
            [
                _INTERIOR_DEFECT_WEIGHT * (equations.rate(t, increment) - slopes[0]),
                _START_DEFECT_WEIGHT * (rates.first - slopes[1]),
            ]
        )

        def response(defect: Vector) -> Vector:
            return largest(jnp.abs(solve(jnp.broadcast_to(defect, rates.rest.shape))))

        # f never sees a negative y, so the defect misses an interpolant below zero.
        dip = jnp.where(equations.bounded, -(equations.y + increment), 0)
        return jnp.maximum(largest(map_few(response, defects)), dip)
