"""A linear model of one step's collocation equations, for Newton."""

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
_BRISK, _STIFF = 0.5, 10.0
"""A model in y of a step in log y leaves 0.6 of the error for each e-fold of change.
So it serves only up to the first, unless the own mode decays by the second."""


class Node(NamedTuple):
    t: Lanes
    increment: Vector
    y: Vector
    """What f sees there."""
    value: Vector

    @property
    def middle(self) -> "Node":
        """Of all the nodes, along a first axis."""
        return Node(*(x[len(x) // 2] for x in self))


def jacobian_at(equations: Equations, node: Node) -> Compressed:
    """In y, from one product for each colour. For log y, it is relative to the node."""
    (t, increment, y, value), (model, start, linear, *_) = node, equations
    diagonal = model.sparsity.diagonal
    # What has run out stays out: at its trace, the slope of a root is huge.
    depleted = equations.bounded & (start.y > 0) & (start.y + increment < 0)
    unit = jnp.where(linear, ~depleted, y)
    slopes = model.slopes(t, y, materialize(jnp.where(diagonal, unit, 0)))
    own = jnp.where(linear, 0, -start.drift)
    if model.per_capita:
        own += value * jnp.where(linear, unit, 1)
    slopes = rate_in_coordinates(slopes, y, linear, model.per_capita)
    # An infinite slope, as of sqrt(y) at zero, would only freeze the iteration.
    return materialize(finite_or_zero(slopes + jnp.where(diagonal, own, 0)))


class Linearisation(NamedTuple):
    """One Jacobian, taken at the middle node, that stands for all the nodes.

    Kinetics have a nearly constant Jacobian in y, where conservation cancels its
    large entries exactly; in log y it changes from node to node, and they do not
    cancel. So the linear model is in y, whichever a component is stepped in. Only a
    `steep` one, which changes too much for that, is modelled in log y.
    """

    at: Vector
    y: Vector
    """What f sees at `at`."""
    unit: Vector
    """Of each component in the model."""
    steep: Mask
    growth: Vector
    """f / y at `at`, less the drift; zero for what is stepped in y."""
    jacobian: Compressed | None
    diagonal: Vector | None
    """Both per unit of time. None for a solver that needs no matrix."""
    factors: Factors | None = None
    h: Lanes | None = None
    """The step that those are for."""

    @staticmethod
    def of(
        system: NewtonSystem, equations: Equations, nodes: Node, steep: Mask
    ) -> "Linearisation":
        """With no factors yet. What is already `steep` stays so."""
        (model, start, linear, *_), node = equations, nodes.middle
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
    def blank(system: NewtonSystem, sparsity: Sparsity, y: Vector) -> "Linearisation":
        """Zeros of the right types."""

        def made() -> Linearisation:
            matrix = (sparsity.diagonal * y, y) if system.has_matrix else (None, None)
            bare = Linearisation(y, y, y, y > 0, y, *matrix)
            return bare.factorised(system, sparsity, y[0])

        return jax.tree.map(jnp.zeros_like, jax.eval_shape(made))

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
        # What is lifted moves with its group, in a way that no prediction foresees.
        most = jnp.where(equations.start.point.is_rescaled, 1, STEEP)
        most = jnp.where(self._is_mild(equations), _BRISK, most)
        return (largest(jnp.abs(increments)) > most) & ~equations.linear

    def flows(
        self, equations: Equations, ys: Stages, defect: Stages, update: Stages
    ) -> tuple[Stages, Vector]:
        """What an `update` adds to h f at the nodes, and to y at the end.

        In the model these are exact, so they keep every linear total. That of a stiff
        component in log y would multiply Newton's leftover error, and is left out.
        """
        assert self.h is not None
        exact = self.steep & self._is_mild(equations)
        change = jnp.where(exact, self.unit, ys) * update
        added = (ys - self.unit) * defect + self.h * self.growth * change
        return jnp.where(exact, added, 0), change[-1]

    def _is_mild(self, equations: Equations) -> Mask:
        return (self.stiffness(equations) < _STIFF) & (self.diagonal is not None)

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
        """From a change of each increment to one in the model."""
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
