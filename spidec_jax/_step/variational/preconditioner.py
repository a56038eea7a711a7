"""The iteration on a step's linear equations, (Q⁻¹ - A) x = b; see `variation`."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._coordinates.point import Point
from ..._jaxpr.traced import Use
from ..._jaxpr.traits import Traits
from ..._linalg.factors import Diagonal
from ..._model.model import Model
from ..._model.precision import limits_of
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Stages, Times, Vector, anywhere, largest
from ..._xla.loops import for_few
from ..._xla.matmul import matmul
from ..dense_output import Samples
from ..equations import Equations
from ..implicit.linear_solvers import Direct, NewtonSystem
from ..implicit.linearisation import Linearisation, Node
from ..quadrature import Quadrature
from ..start import Start
from .refinement import Linear

_FAST = 2.0
"""E-folds in a step, from which sweeps converge slowly on a decay."""
_ALL_BUT_INFINITE = -1.5
"""As a power of eps: the slope of a root, near the bottom of the float range."""


class BySweeps(NamedTuple):
    decay: Vector
    """A's diagonal, where log y takes a fast decay exactly but w is in y; else zero."""

    def noisy(self, controlled: bool) -> float:
        """As in `refine`. Sweeps can stall for a while, far from their fixed point.

        So under error control, which can shorten the step, only rounding is excused.
        """
        return 0.85 if controlled else 0.55

    def guess(self, rule: Quadrature, b: Stages, transposed: bool) -> Stages:
        Q = rule.matrix[:, 1:]
        return jnp.where(self.decay == 0, matmul(Q.T if transposed else Q, b), 0)

    def correction(
        self, rule: Quadrature, x: Stages, rates: Stages, transposed: bool
    ) -> Stages:
        """To the iterate `x`, from its `rates`, b + A x."""
        Q = rule.matrix[:, 1:]
        return lax.cond(
            anywhere(self.decay != 0),
            lambda: self._solve(rule, rates - self.decay * x, transposed) - x,
            lambda: matmul(Q.T if transposed else Q, rates) - x,
        )

    def responses(self, rule: Quadrature, defects: Array) -> Array:
        """How far each of these defects, held through the step, moves w."""
        return jnp.abs(defects) / (1 - self.decay)

    def _solve(self, rule: Quadrature, b: Stages, transposed: bool) -> Stages:
        system = Direct(rule)
        solve = system.solve_transposed if transposed else system.solve
        return solve(None, Diagonal.of(system.shifts, self.decay), b)


class ByNewton(NamedTuple):
    solve: Linear
    solve_transposed: Linear

    def noisy(self, controlled: bool) -> float:
        """As in `BySweeps`. Stiffness magnifies the rounding of the residual."""
        return 0.3

    def guess(self, rule: Quadrature, b: Stages, transposed: bool) -> Stages:
        return jnp.zeros_like(b)

    def correction(
        self, rule: Quadrature, x: Stages, rates: Stages, transposed: bool
    ) -> Stages:
        inverse = rule.inverse[:, 1:]
        residual = rates - matmul(inverse.T if transposed else inverse, x)
        return (self.solve_transposed if transposed else self.solve)(residual)

    def responses(self, rule: Quadrature, defects: Array) -> Array:
        def response(defect: Vector) -> Vector:
            stages = jnp.broadcast_to(defect, (rule.size, *defect.shape))
            return largest(jnp.abs(self.solve(stages)))

        return for_few(response, defects)


Preconditioner = BySweeps | ByNewton


def precondition(
    system: NewtonSystem | None,
    model: Model,
    start: Point,
    nodes: tuple[Times, Lanes, Samples],
    drift: Vector,
    additive: Mask,
) -> Preconditioner:
    """`nodes` holds their times, the step's size and the solution there."""
    model, start, (times, h, samples), drift = lax.stop_gradient(
        (model, start, nodes, drift)
    )
    if system is None:
        slope = samples.slope[len(times) // 2]
        fast = additive & ~start.linear & (slope < -_FAST)
        return BySweeps(materialize(jnp.where(fast, slope, 0)))
    first = start._replace(scale=samples.y[0])
    first = Start.without_rates(times[0], first, jnp.where(additive, 0, drift))
    equations = Equations(model, first, start.linear, times, h)
    increments = jnp.where(start.linear, samples.y, samples.increment)
    values = model.at_nodes(times, samples.y, Use.EACH_STEP)
    node = Node(times, increments - increments[0], samples.y, values)
    frozen = Linearisation.of(system, equations, node, jnp.zeros_like(start.linear))
    frozen = frozen._replace(steep=frozen.steep & ~additive)
    if Traits.POLE in model.traits and frozen.jacobian is not None:
        # Reverse mode loses such a slope to underflow. A coupling that only the
        # operator has costs a round, but one that it lacks would never settle.
        slopes = frozen.jacobian * frozen.unit / frozen.unit[model.sparsity.columns]
        lost = jnp.abs(h * slopes) > limits_of(h).eps ** _ALL_BUT_INFINITE
        lost &= ~model.sparsity.diagonal
        frozen = frozen._replace(jacobian=jnp.where(lost, 0, frozen.jacobian))
    frozen = frozen.factorised(system, model.sparsity, h)
    scale = jnp.where(additive, 1 / frozen.unit, frozen.scale(equations, samples.y))
    return ByNewton(
        functools.partial(frozen.solve, system, equations, scale),
        functools.partial(frozen.solve_transposed, system, equations, scale),
    )
