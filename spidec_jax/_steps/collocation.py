"""One step's collocation equations, and a linear model of them for Newton."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.factors import Factors
from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Mask, Stages, Times, Vector, largest
from .._backend.sparsity import Compressed, Sparsity
from .._charts.chart import Chart, chart_rate
from .._charts.switching import FirstStage
from .._model.model import Model
from .jacobian import Node, jacobian_in_chart
from .newton_system import Local, NewtonSystem
from .quadrature import Quadrature
from .rates import Rates

STEEP = 3.0
"""E-folds in one step beyond which no polynomial follows y."""


class Equations(NamedTuple):
    """The unknowns are the increments at the nodes."""

    model: Model
    stage0: FirstStage
    chart: Chart
    times: Times
    h: Lanes

    def in_chart(self, linear: Mask) -> "Equations":
        return self._replace(chart=self.chart.with_linear(linear))

    @materialized
    def values(self, ys: Stages) -> Stages:
        return self.model.at_nodes(self.times, ys)

    def rate_from(self, value: Array, y: Array) -> Array:
        return self.h * chart_rate(value, y, self.chart.linear, self.model.per_capita)

    def rate(self, t: Lanes, increment: Vector) -> Vector:
        y = self.chart.stage_values(increment, afresh=True)
        return self.rate_from(self.model(t, y), y)

    def slopes(self, rule: Quadrature, increments: Stages) -> Rates:
        """The rates of the polynomial that passes through `increments`."""
        first = self.stage0.change(self.model, self.chart.linear, self.h)
        return Rates(first, materialize(Rates(first, increments).through(rule.inverse)))

    def defect(self, rule: Quadrature, increments: Stages) -> Stages:
        """Zero at the solution."""
        rates = self.model.field.each(self.rate, self.times, increments)
        return rates - self.slopes(rule, increments).rest


def is_steep(chart: Chart, increments: Stages) -> Mask:
    return ((largest(jnp.abs(increments)) > STEEP) | chart.lifted) & ~chart.linear


class Linearisation(NamedTuple):
    """One Jacobian, taken at the middle node, that stands for all the nodes.

    Kinetics have a nearly constant Jacobian in y, where conservation cancels its
    large entries exactly; in log y it changes from node to node, and they do not
    cancel. So the linear model is in y, scaled by the middle node. Only a `steep`
    component, whose y no polynomial follows, is modelled in log y.
    """

    at: Vector
    y: Vector
    """What f sees at `at`."""
    steep: Mask
    jacobian: Compressed | None
    """Per unit of time. None for a solver that needs no matrix."""
    factors: Factors | None = None
    h: Lanes | None = None
    """The step that those are for."""

    @staticmethod
    def of(
        system: NewtonSystem, equations: Equations, node: Node, steep: Mask
    ) -> "Linearisation":
        """With no factors yet."""
        jacobian = None
        if system.has_matrix:
            jacobian = jacobian_in_chart(equations.model, equations.chart, node, steep)
        return Linearisation(node.increment, node.y, steep, jacobian)

    @staticmethod
    def blank(system: NewtonSystem, sparsity: Sparsity, y: Vector) -> "Linearisation":
        """Zeros of the right types."""

        def made() -> Linearisation:
            bare = Linearisation(y, y, y > 0, None)
            if system.has_matrix:
                bare = bare._replace(jacobian=sparsity.diagonal * y)
            return bare.factorised(system, sparsity, y > 0, y[0])

        return jax.tree.map(jnp.zeros_like, jax.eval_shape(made))

    def factorised(
        self, system: NewtonSystem, sparsity: Sparsity, linear: Mask, h: Lanes
    ) -> "Linearisation":
        unit = jnp.where(linear, jnp.abs(self.y), 1)
        factors = system.factorise(sparsity, self.jacobian, h, unit)
        return self._replace(factors=factors, h=h)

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
        """Each node's y over the middle one's, for the components modelled in y."""
        return jnp.where(equations.chart.linear | self.steep, 1, ys / self.y)

    def _local(self, equations: Equations) -> Local:
        t, chart = equations.times[len(equations.times) // 2], equations.chart
        y, user = self.y, equations.model.preconditioner

        def rate(increment: Vector) -> Vector:
            value = equations.rate(t, increment)
            change = jnp.where(chart.linear | self.steep, 0, increment)
            return value + lax.stop_gradient(value) * change

        def precondition(shift: float, v: Vector) -> Vector:
            assert user is not None
            dy = jnp.where(chart.linear, 1, y)
            return user(t, y, shift * equations.h, v * dy)[0] / dy

        size = largest(jnp.abs(y))
        unit = jnp.where(chart.linear & (size > 0), size, 1)
        return Local(rate, self.at, unit, None if user is None else precondition)
