"""The implicit step: the paper's collocation map, its error and its derivative."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.fusion import once
from .._backend.lanes import Lanes, Stages, Vector, anywhere, largest
from .._backend.matmul import mix
from .._charts.chart import Chart
from .._charts.switching import Flooding, Opening
from .._model.model import Model
from .._model.precision import limits_of
from .collocation import Equations
from .newton import FLOODING, iterate
from .newton_system import Dense, NewtonSystem
from .quadrature import Quadrature
from .step import History, Outcome, Rates, Times, Tolerance

Linear = Callable[[Stages], Stages]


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

    def folds(self, size: int) -> bool:
        return size <= 32 and isinstance(self.system, Dense)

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
        rule, equations = self.rule, Equations(model, opening, chart, times, h)
        frozen, history, tolerance = lax.stop_gradient((equations, history, tolerance))
        guess = self._guess(frozen, history)
        root, linearisation = iterate(rule, self.system, frozen, guess, tolerance)
        equations, frozen = (e.in_chart(root.linear) for e in (equations, frozen))
        solve, solve_transposed = (
            functools.partial(method, self.system, frozen, root.scale)
            for method in (linearisation.solve, linearisation.solve_transposed)
        )

        # The root is already found: this only attaches the implicit function theorem.
        increments = root.blocked + lax.custom_root(
            lambda increments: -equations.defect(rule, increments),
            root.increments,
            lambda _, found: found,
            lambda jacobian, b: lax.custom_linear_solve(
                jacobian,
                b,
                functools.partial(_refine, solve),
                functools.partial(_refine, solve_transposed),
            ),
        )
        # Calling f again would multiply Newton's leftover error by the stiffness.
        rates = equations.slopes(rule, increments)
        error = self._error(frozen, lax.stop_gradient(rates), solve)
        blocked, converged = largest(jnp.abs(root.blocked)), root.converged
        if tolerance is None:
            # Far below zero, the iteration has settled on no solution of the model's.
            y = frozen.chart.point.shallow
            far = (y > limits_of(y).deep) & (
                blocked > y + largest(jnp.abs(root.increments))
            )
            converged &= ~largest(far)
        error = jnp.maximum(error, blocked)
        return Outcome(equations.chart, rates, increments[-1], error, converged)

    def _guess(self, equations: Equations, history: History | None) -> Stages:
        point = equations.chart.point
        if history is None:
            return jnp.zeros((self.rule.size, *point.scale.shape), point.scale.dtype)
        slope = history.rates.rest[-1] * history.stretch
        bend = once(history.bend(self.rule))
        # Extrapolating far magnifies noise; then the last slope is the better guess.
        unit = jnp.where(point.linear, jnp.abs(point.shallow), 1)
        tame = jnp.abs(bend[-1]) < unit + 2 * jnp.abs(slope)
        guess = Rates(slope, slope + jnp.where(tame, bend, 0)).through(self.rule.matrix)
        # A component that has just stopped filling has its history in y.
        was_linear = equations.opening.chart.linear
        tangent = mix(self.rule.grid[1:, None], slope[None]) / equations.chart.y
        changed = jnp.where(was_linear, tangent, 0)
        return jnp.where(point.linear == was_linear, guess, changed)

    def _error(self, equations: Equations, rates: Rates, solve: Linear) -> Vector:
        """The response to the polynomial's defect, at the start and between nodes.

        The first is Radau IIA's filtered estimate, which vanishes in the stiff limit
        even for a step that skips a feature. The second then tends to the error of
        the interpolant, so that saved points stay accurate too.
        """
        rule, middle = self.rule, self.rule.size // 2
        between = rule.grid[middle : middle + 2].mean(keepdims=True)
        t0 = equations.opening.t
        t = t0 + float(between[0]) * (equations.times[-1] - t0)
        increment = rates.through(rule.integral_to(between)[0])
        slopes = [rates.through(rule.rate_at(tau)[0]) for tau in (between, 0 * between)]
        defects = jnp.stack(
            [
                0.3 * (equations.rate(t, increment) - slopes[0]),
                0.1 * (rates.first - slopes[1]),
            ]
        )

        def response(defect: Vector) -> Vector:
            return largest(jnp.abs(solve(jnp.broadcast_to(defect, rates.rest.shape))))

        # Below zero f is called at zero, and shows no defect.
        chart = equations.chart
        undershoot = jnp.where(chart.filling, -(chart.y + increment), 0)
        return jnp.maximum(largest(lax.map(response, defects)), undershoot)


def _refine(approximate: Linear, operator: Linear, b: Stages) -> Stages:
    """Solve `operator(x) = b` by iterating on Newton's own approximate solver."""
    eps = limits_of(b).eps

    def improve(carry: tuple) -> tuple:
        count, x, change, _ = carry
        step = once(approximate(b - operator(x)))
        # Lane by lane and component by component, since their units differ.
        size = largest(jnp.abs(x + step))
        size += eps * largest(size) + np.finfo(b.dtype).tiny
        return count + 1, x + step, largest(largest(jnp.abs(step)) / size), change

    def unfinished(carry: tuple) -> jnp.ndarray:
        count, _, change, before = carry
        at_noise = (change < eps**0.3) & (change > 0.9 * before)
        return anywhere((change > eps**0.7) & ~at_noise) & (count < 100)

    far = jnp.full(b.shape[-1:], jnp.inf, b.dtype)
    start = (jnp.int32(0), jnp.zeros_like(b), far, far)
    return lax.while_loop(unfinished, improve, start)[1]
