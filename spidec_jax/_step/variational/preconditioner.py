"""Preconditioners for a step's variational equations, (Q⁻¹ - A) x = b.

The explicit solver iterates by Picard sweeps, and the implicit one with Newton's
matrix. `equation.py` defines the symbols.
"""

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
from ..._xla.loops import map_few
from ..._xla.matmul import matmul
from ..dense_output import Samples
from ..equations import Equations
from ..implicit.linear_solvers import Direct, NewtonSystem
from ..implicit.linearisation import Linearisation, Node
from ..quadrature import Quadrature
from ..start import Start
from .refinement import Linear

_FAST_DECAY = 2.0
"""Sweeps converge slowly on a decay of more than this many e-folds in a step."""
_HUGE_SLOPE_EXPONENT = -1.5
"""A slope above this power of eps is that of a root near the bottom of the float
range."""


class BySweeps(NamedTuple):
    """Picard sweeps, with fast diagonal decays treated implicitly."""

    decay: Vector
    """A's diagonal for fast decays with the value in log y but w in y; else zero."""

    def stall_exponent(self, controlled: bool) -> float:
        """A stalled iteration is accepted once its update is below this power of eps.

        Sweeps can stall for a while, far from their fixed point. So under error
        control, which can shorten the step, only a stall near rounding is accepted.
        """
        return 0.85 if controlled else 0.55

    def guess(self, rule: Quadrature, b: Stages, transposed: bool) -> Stages:
        Q = rule.matrix[:, 1:]
        return jnp.where(self.decay == 0, matmul(Q.T if transposed else Q, b), 0)

    def correction(
        self, rule: Quadrature, x: Stages, rates: Stages, transposed: bool
    ) -> Stages:
        """The update to the iterate `x`, given its `rates`, b + A x."""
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
    """Iterative refinement with Newton's matrix."""

    solve: Linear
    solve_transposed: Linear

    def stall_exponent(self, controlled: bool) -> float:
        """The power of eps that accepts a stall. Stiffness magnifies rounding error."""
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

        return map_few(response, defects)


Preconditioner = BySweeps | ByNewton


def precondition(
    system: NewtonSystem | None,
    model: Model,
    start: Point,
    nodes: tuple[Times, Lanes, Samples],
    drift: Vector,
    additive: Mask,
) -> Preconditioner:
    """Sweeps if `system` is None, and otherwise a new Newton matrix for the step.

    `nodes` holds the nodes' times, the step size and the solution at the nodes.
    """
    model, start, (times, h, samples), drift = lax.stop_gradient(
        (model, start, nodes, drift)
    )
    if system is None:
        slope = samples.slope[len(times) // 2]
        fast = additive & ~start.linear & (slope < -_FAST_DECAY)
        return BySweeps(materialize(jnp.where(fast, slope, 0)))
    first = start._replace(scale=samples.y[0])
    first = Start.without_rates(times[0], first, jnp.where(additive, 0, drift))
    equations = Equations(
        model=model, start=first, linear=start.linear, times=times, h=h
    )
    increments = jnp.where(start.linear, samples.y, samples.increment)
    values = model.at_nodes(times, samples.y, Use.EACH_STEP)
    node = Node(
        t=times, increment=increments - increments[0], y=samples.y, value=values
    )
    frozen = Linearisation.of(system, equations, node, jnp.zeros_like(start.linear))
    frozen = frozen._replace(steep=frozen.steep & ~additive)
    if Traits.POLE in model.traits and frozen.jacobian is not None:
        # Drop huge off-diagonal slopes, which reverse mode loses to underflow. A
        # coupling that only the operator has costs one more iteration, but with one
        # that only the preconditioner has, the iteration would never converge.
        slopes = frozen.jacobian * frozen.unit / frozen.unit[model.sparsity.columns]
        huge = jnp.abs(h * slopes) > limits_of(h).eps ** _HUGE_SLOPE_EXPONENT
        huge &= ~model.sparsity.diagonal
        frozen = frozen._replace(jacobian=jnp.where(huge, 0, frozen.jacobian))
    frozen = frozen.factorised(system, model.sparsity, h)
    scale = jnp.where(additive, 1 / frozen.unit, frozen.scale(equations, samples.y))
    return ByNewton(
        functools.partial(frozen.solve, system, equations, scale),
        functools.partial(frozen.solve_transposed, system, equations, scale),
    )
