"""The frozen Jacobian of simplified Newton, and the coordinates it is taken in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._coordinates.increment import rate_in_coordinates
from ..._linalg.factors import Factors
from ..._linalg.sparsity import Compressed, Sparsity
from ..._model.precision import finite_or_zero
from ..._xla.fusion import materialize, materialized
from ..._xla.lanes import Lanes, Mask, Stages, Vector, largest
from ..equations import Equations
from .linear_solvers import Local, NewtonSystem

STEEP = 3.0
"""E-folds in one step beyond which no polynomial follows y."""
_STEEP_IF_NONSTIFF = 0.5
"""E-folds in one step beyond which a non-stiff component is linearised in log y.
Linearised in y, each iteration leaves 0.6 of the error for each e-fold of change."""
_STIFF_E_FOLDS = 10.0
"""A component is stiff if its own mode spans at least this many e-folds in the step."""


class Node(NamedTuple):
    """The iterate and f at one collocation node, or at all along a first axis."""

    t: Lanes
    increment: Vector
    y: Vector
    """The state at which f is evaluated."""
    value: Vector

    @property
    def middle(self) -> "Node":
        """The middle one of a stack of nodes."""
        return Node(*(x[len(x) // 2] for x in self))


def jacobian_at(equations: Equations, node: Node) -> Compressed:
    """The Jacobian in y at `node`, from one Jacobian-vector product for each colour.

    The rows and columns of components stepped in log y are scaled by their y at `node`.
    """
    t, increment, y, value = node
    model, start, linear = equations.model, equations.start, equations.linear
    diagonal = model.sparsity.diagonal
    # Zero a depleted component's column: near zero, the slope of a root is huge.
    depleted = equations.bounded & (start.y > 0) & (start.y + increment < 0)
    unit = jnp.where(linear, ~depleted, y)
    slopes = model.slopes(t, y, materialize(jnp.where(diagonal, unit, 0)))
    diagonal_term = jnp.where(linear, 0, -start.drift)
    if model.per_capita:
        diagonal_term += value * jnp.where(linear, unit, 1)
    slopes = rate_in_coordinates(slopes, y, linear, model.per_capita)
    # An infinite slope, as of sqrt(y) at zero, would only freeze the iteration.
    return materialize(finite_or_zero(slopes + jnp.where(diagonal, diagonal_term, 0)))


class Linearisation(NamedTuple):
    """One Jacobian, taken at the middle node and used for all the nodes.

    Kinetics have a nearly constant Jacobian in y, where conservation cancels its large
    entries exactly; in log y it changes from node to node, and they do not cancel. So
    each component is linearised in y, whichever coordinate it is stepped in, unless it
    is `steep`.
    """

    at: Vector
    """The increment at the middle node."""
    y: Vector
    """The state at which f is evaluated there."""
    unit: Vector
    """The scale of each unknown: `y` if it is stepped in log y, and otherwise 1."""
    steep: Mask
    """The components that change too much in the step, and are linearised in log y."""
    growth: Vector
    """f / y at `at`, less the drift; zero for components stepped in y."""
    jacobian: Compressed | None
    """Per unit of time. None for a matrix-free solver."""
    diagonal: Vector | None
    """The diagonal of `jacobian`."""
    factors: Factors | None = None
    h: Lanes | None = None
    """The step size that `factors` were computed for."""

    @staticmethod
    def of(
        system: NewtonSystem, equations: Equations, nodes: Node, steep: Mask
    ) -> "Linearisation":
        """Linearise at the middle of `nodes`, unfactorised. `steep` can only grow."""
        model, start, linear = equations.model, equations.start, equations.linear
        node = nodes.middle
        jacobian = jacobian_at(equations, node) if system.has_matrix else None
        rate = rate_in_coordinates(node.value, node.y, linear, model.per_capita)
        new = Linearisation(
            at=node.increment,
            y=node.y,
            unit=jnp.where(linear, 1, node.y),
            steep=steep,
            growth=finite_or_zero(jnp.where(linear, 0, rate - start.drift)),
            jacobian=jacobian,
            diagonal=None if jacobian is None else model.sparsity.diagonal_of(jacobian),
        )
        return new._replace(steep=steep | new.is_steep(equations, nodes.increment))

    @staticmethod
    def zeros(system: NewtonSystem, sparsity: Sparsity, y: Vector) -> "Linearisation":
        """A placeholder with the shapes and types of a factorised linearisation."""

        def example() -> Linearisation:
            jacobian = sparsity.diagonal * y if system.has_matrix else None
            unfactorised = Linearisation(
                at=y,
                y=y,
                unit=y,
                steep=y > 0,
                growth=y,
                jacobian=jacobian,
                diagonal=y if system.has_matrix else None,
            )
            return unfactorised.factorised(system, sparsity, y[0])

        return jax.tree.map(jnp.zeros_like, jax.eval_shape(example))

    def factorised(
        self, system: NewtonSystem, sparsity: Sparsity, h: Lanes
    ) -> "Linearisation":
        size = finite_or_zero(jnp.abs(self.y) / self.unit)
        if (jacobian := self.jacobian) is not None:
            jacobian -= jnp.where(sparsity.diagonal & self.steep, self.growth, 0)
        return self._replace(factors=system.factorise(sparsity, jacobian, h, size), h=h)

    def stiffness(self, equations: Equations) -> Vector:
        """E-folds in the step of each component's own mode, in its coordinate."""
        if self.diagonal is None:
            return jnp.zeros_like(self.y)
        return jnp.abs(equations.h * (self.diagonal - self.growth))

    def is_steep(self, equations: Equations, increments: Stages) -> Mask:
        # A rescaled component moves with its group, which the predictor cannot foresee,
        # so its threshold is lower.
        threshold = jnp.where(equations.start.point.is_rescaled, 1, STEEP)
        nonstiff = self._is_nonstiff(equations)
        threshold = jnp.where(nonstiff, _STEEP_IF_NONSTIFF, threshold)
        return (largest(jnp.abs(increments)) > threshold) & ~equations.linear

    def flows(
        self, equations: Equations, ys: Stages, defect: Stages, update: Stages
    ) -> tuple[Stages, Vector]:
        """The changes that `update` makes to h f at the nodes, and to y at the end.

        They are exact in the linear model, so they preserve linear invariants. The
        change to h f of a stiff component in log y is left out, since it would multiply
        Newton's leftover error.
        """
        assert self.h is not None
        exact = self.steep & self._is_nonstiff(equations)
        change = jnp.where(exact, self.unit, ys) * update
        added = (ys - self.unit) * defect + self.h * self.growth * change
        return jnp.where(exact, added, 0), change[-1]

    def _is_nonstiff(self, equations: Equations) -> Mask:
        known = self.diagonal is not None
        return (self.stiffness(equations) < _STIFF_E_FOLDS) & known

    def solve(
        self, system: NewtonSystem, equations: Equations, scale: Stages, defect: Stages
    ) -> Stages:
        """The change of the increments that removes `defect`."""
        local = self._local(equations)
        return system.solve(local, self.factors, materialize(scale * defect)) / scale

    def solve_transposed(
        self, system: NewtonSystem, equations: Equations, scale: Stages, x: Stages
    ) -> Stages:
        local = self._local(equations)
        return system.solve_transposed(local, self.factors, x / scale) * scale

    @materialized
    def scale(self, equations: Equations, ys: Stages) -> Stages:
        """The factors from a change of each increment to the linear model's unknown."""
        return jnp.where(self.steep, 1, jnp.where(equations.linear, 1, ys) / self.unit)

    def _local(self, equations: Equations) -> Local:
        t, linear = equations.times[len(equations.times) // 2], equations.linear
        y, user = self.y, equations.model.preconditioner

        def rate(increment: Vector) -> Vector:
            value = equations.rate(t, increment)
            change = jnp.where(linear | self.steep, 0, increment)
            return value + lax.stop_gradient(value) * change

        def precondition(shift: float, v: Vector) -> Vector:
            assert user is not None
            dy = jnp.where(linear, 1, y)
            return user(t, y, shift * equations.h, v * dy)[0] / dy

        size = largest(jnp.abs(y))
        unit = jnp.where(linear & (size > 0), size, 1)
        return Local(rate, self.at, unit, None if user is None else precondition)
