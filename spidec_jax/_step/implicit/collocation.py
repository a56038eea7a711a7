"""The implicit step: the paper's collocation map, its first guess and its error."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp

from ..._model.model import Model
from ..._model.precision import limits_of
from ..._xla.blocks import Workload
from ..._xla.fusion import materialize
from ..._xla.lanes import Stages, Vector, largest
from ..._xla.loops import for_few
from ..equations import Equations
from ..quadrature import Quadrature
from ..rates import Rates
from ..scheme import Control, Outcome
from ..variational.refinement import Linear
from .linear_solvers import NewtonSystem
from .linearisation import Linearisation
from .newton import Iterate, iterate, keep_sign
from .reuse import ReusedJacobian, is_worth_keeping, most_iterations

_PRODUCTION_THRESHOLD = 2.0
"""Newton follows inflow in log y for a few e-folds, so it floods later than sweeps."""
_MIDDLE_WEIGHT, _START_WEIGHT = 0.3, 0.1
"""A defect changes sign at each node, so only about this share of it adds up."""
_TAME = 2
"""Extrapolating far magnifies noise. Past this many slopes, keep to the last slope."""


@dataclass(frozen=True)
class Collocation:
    rule: Quadrature
    system: NewtonSystem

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
    def is_tuned(self) -> bool:
        return True

    @property
    def production_threshold(self) -> float:
        return _PRODUCTION_THRESHOLD

    def workload(self, size: int) -> Workload:
        direct = self.system.has_matrix
        return Workload(size, lanes_allowed=direct, has_matrix=direct)

    def blank_matrix(self, model: Model, y: Vector) -> ReusedJacobian | None:
        system, sparsity = self.system, model.sparsity
        if not (system.has_matrix and is_worth_keeping(sparsity)):
            return None
        return ReusedJacobian(
            Linearisation.blank(system, sparsity, y), jnp.zeros_like(y[0], bool)
        )

    def __call__(self, equations: Equations, control: Control | None) -> Outcome:
        rule, system, model = self.rule, self.system, equations.model
        history, tolerance = None, None
        guess = jnp.zeros((rule.size, *equations.y.shape), equations.y.dtype)
        if control is not None:
            guess, history = self._guess(equations, control), control.history
            tolerance = None if control.delegated else control.tolerance
        kept = history and history.matrix
        root, linearisation = iterate(rule, system, equations, guess, tolerance, kept)
        if history is not None and kept is not None:
            quick = root.converged & (root.rounds <= most_iterations(model.sparsity))
            quick &= ~largest(equations.start.point.is_rescaled)
            history = history._replace(matrix=ReusedJacobian(linearisation, quick))

        equations = equations._replace(linear=root.linear)
        scale = linearisation.scale(equations, root.states)
        found = keep_sign(equations, root.proposed)
        # The part of the last update that would have made a component negative.
        blocked = root.proposed - found
        # Calling f again would multiply Newton's leftover error by the stiffness.
        rates = equations.slopes(rule, root.proposed)
        solve = functools.partial(linearisation.solve, system, equations, scale)
        error = self._error(equations, rates, solve)
        blocked, converged = largest(jnp.abs(blocked)), root.converged
        if tolerance is None:
            # Far below zero, the iteration has settled on no solution of the model's.
            y = equations.y
            far = (y > limits_of(y).underflow_bound) & (
                blocked > y + largest(jnp.abs(found))
            )
            converged &= ~largest(far)
        # The end's own overdraft is judged with the step.
        early = blocked + jnp.minimum(root.proposed[-1] - found[-1], 0)
        return Outcome(
            linear=root.linear,
            rates=rates,
            states=root.states * jnp.where(root.linear, 1, 1 + found - root.before)
            + jnp.where(root.linear, found - root.before, 0),
            increment=root.proposed[-1],
            gain=self._gain(equations, root, linearisation),
            error=jnp.maximum(error, early),
            stiffness=materialize(linearisation.stiffness(equations)),
            history=history,
            converged=converged,
            iterations=root.rounds,
        )

    def _gain(self, equations: Equations, root: Iterate, last: Linearisation) -> Vector:
        """The quadrature of f, as Newton's `last` model has it after the update."""
        flows = equations.slopes(self.rule, root.before).times(equations.y, root.states)
        update = root.proposed - root.before
        added, moved = last.flows(equations, root.states, root.defect, update)
        flows = flows._replace(rest=flows.rest + added)
        return flows.through(self.rule.matrix[-1]) + moved

    def _guess(self, equations: Equations, control: Control) -> Stages:
        predictor, linear = control.predictor, equations.linear
        ratio = predictor.ratio(equations.h)
        slope = ratio * predictor.taylor[0] - equations.drift
        trend = predictor.trend(self.rule, ratio)
        unit = jnp.where(linear, jnp.abs(equations.y), 1)
        tame = jnp.abs(trend[-1]) < unit + _TAME * jnp.abs(slope)
        rest = materialize(slope + jnp.where(tame, trend, 0))
        guess = Rates(slope, rest).through(self.rule.matrix)
        return equations.predicted(guess)

    def _error(self, equations: Equations, rates: Rates, solve: Linear) -> Vector:
        """The response to the polynomial's defect, at the start and between nodes.

        The first is Radau IIA's filtered estimate, which vanishes in the stiff limit
        even for a step that skips a feature. The second then tends to the error of
        the interpolant, so that saved points stay accurate too.
        """
        rule, between = self.rule, self.rule.between
        t0 = equations.start.t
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

        # f never sees a negative y, so the defect hides an interpolant that dips.
        dip = jnp.where(equations.bounded, -(equations.y + increment), 0)
        return jnp.maximum(largest(for_few(response, defects)), dip)
