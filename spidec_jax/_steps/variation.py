"""The variational equation along a step, which tangents and the adjoint both solve.

Its unknown w is a change of y in the *additive* components, and of log y in the others.
With S = dy / dw, and per step, w' = A w + b, where A = S⁻¹ (h J S - S') and b is the
change of h f by the inputs, over S. Collocation gives (Q⁻¹ - A) x = b + A w₀, for the
increments x at the nodes. The adjoint solves the transposed system.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, Stages, Times, Vector
from .._backend.matmul import matmul
from .._backend.traced import Use
from .._backend.traits import Traits
from .._charts.point import Point, is_overdrawn
from .._charts.quotients import inverse
from .._model.model import Model
from .._model.precision import limits_of
from .dense_output import DenseOutput
from .equations import Equations, states_at
from .linearisation import Linearisation, Node
from .newton_system import NewtonSystem
from .quadrature import Quadrature
from .refinement import MOST_ROUNDS, Accuracy, Linear, Refined, or_directly, refine
from .start import Start

_MANY_ROUNDS, _ROUNDS_POWER = 2 * MOST_ROUNDS / 3, 9
"""The first count as an error of one tolerance: sweeps take so many for 3 e-folds."""
_ALL_BUT_INFINITE = -1.5
"""As a power of eps: the slope of a root, near the bottom of the float range."""


class Samples(NamedTuple):
    """The solution at some points of a step."""

    increment: Stages
    y: Stages
    """As f sees it."""
    slope: Stages
    """Of the increment with the drift, over the whole step."""

    @staticmethod
    def of(dense: DenseOutput, drift: Vector, tau: Times) -> "Samples":
        def at(tau: Lanes) -> Samples:
            start, signed = dense.start, dense.signed
            whole, slope = jax.jvp(dense.increment_to, (tau,), (jnp.ones_like(tau),))
            increment = whole - tau * drift
            y = states_at(start, increment, start.linear, signed)
            # What has run out leaves a trace, at which the slope of a root is huge.
            gone = start.linear & is_overdrawn(start.scale + increment, signed)
            y += dense.offset_at(tau) - lax.stop_gradient(jnp.where(gone, y, 0))
            return Samples(increment, materialize(y), materialize(slope))

        return jax.vmap(at)(tau)


class Variation(NamedTuple):
    """The terms of A at some points."""

    unit: Stages
    per_unit: Stages
    growth: Stages
    """S, 1 / S and S' / S."""

    @staticmethod
    def of(samples: Samples, additive: Mask, share: Lanes | float = 1) -> "Variation":
        """For a step that spans this `share` of the one that was sampled."""
        per_y = materialize(inverse(jnp.where(samples.y > 0, samples.y, 1)))
        return Variation(
            unit=materialize(jnp.where(additive, 1, samples.y)),
            per_unit=materialize(jnp.where(additive, 1, per_y)),
            # f / y would hold the error of y times the stiffness.
            growth=materialize(jnp.where(additive, 0, share * samples.slope)),
        )

    def rate(self, change: Stages, w: Array) -> Stages:
        """w', from the `change` of h f."""
        return materialize(change * self.per_unit - self.growth * w)


def flows(model: Model, times: Times, ys: Stages, h: Lanes) -> Stages:
    """h f at some points."""
    values = model.at_nodes(times, ys, Use.EACH_STEP)
    return h * (values * ys if model.per_capita else values)


def coordinate(point: Point, additive: Mask) -> Vector:
    """What w is a change of."""
    safe = point._replace(scale=jnp.where(additive, 1, point.scale))
    return jnp.where(additive, point.y, safe.log_y)


def shake(like: Vector) -> np.ndarray:
    """A positive factor for each component, of which no simple sum cancels."""
    return (1.5 + np.sin(np.arange(len(like))[:, None] ** 2)).astype(like.dtype)


def effort_ratio(rounds: Array, like: Array) -> Lanes:
    """The rounds of an iteration as an error ratio, which keeps it convergent."""
    return (rounds.astype(like.dtype) / _MANY_ROUNDS) ** _ROUNDS_POWER


def is_flooded(ratio: Vector, usual: Array) -> Mask:
    """Is this `ratio` of two derivatives, in log y and in y, beyond rounding?"""
    return ~(ratio * limits_of(ratio).eps <= jnp.maximum(usual, 1))


class Preconditioner(NamedTuple):
    """Approximations of (Q⁻¹ - A)⁻¹ and of its transpose."""

    solve: Linear
    solve_transposed: Linear

    @staticmethod
    def of(
        system: NewtonSystem | None,
        model: Model,
        start: Point,
        nodes: tuple[Times, Lanes, Samples],
        drift: Vector,
        additive: Mask,
    ) -> "Preconditioner | None":
        """Newton's matrix. `drift` is per unit of time. Sweeps need none."""
        if system is None:
            return None
        model, start, (times, h, samples), drift = lax.stop_gradient(
            (model, start, nodes, drift)
        )
        first = start._replace(scale=samples.y[0])
        first = Start.without_rates(times[0], first, jnp.where(additive, 0, drift))
        equations = Equations(model, first, start.linear, times, h)
        values = model.at_nodes(times, samples.y, Use.EACH_STEP)
        increments = jnp.where(
            start.linear,
            samples.y - samples.y[0],
            samples.increment - samples.increment[0],
        )
        node = Node(times, increments, samples.y, values)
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
        return Preconditioner(
            functools.partial(frozen.solve, system, equations, scale),
            functools.partial(frozen.solve_transposed, system, equations, scale),
        )

    @property
    def transposed(self) -> "Preconditioner":
        return Preconditioner(self.solve_transposed, self.solve)


def collocate(
    rule: Quadrature,
    slope: Linear,
    b: Stages,
    newton: Preconditioner | None,
    accuracy: Accuracy | None,
    transposed: bool = False,
) -> Refined:
    """Solve (Q⁻¹ - slope) x = b: by Newton's matrix if given, and otherwise by sweeps.

    With no `accuracy` the result is exact, and JAX can transpose it.
    """
    Q, inverse_Q = rule.matrix[:, 1:], rule.inverse[:, 1:]
    if transposed:
        Q, inverse_Q, newton = Q.T, inverse_Q.T, newton and newton.transposed

    def operator(x: Stages) -> Stages:
        return matmul(inverse_Q, x) - slope(x)

    def solver(Q: np.ndarray, slope: Linear, approximate: Linear | None) -> Callable:
        def solve(operator: Linear, b: Stages) -> tuple[Stages, tuple]:
            def update(x: Stages) -> Stages:
                if approximate is None:
                    return matmul(Q, b + slope(x))
                return x + approximate(b - operator(x))

            guess = matmul(Q, b) if approximate is None else jnp.zeros_like(b)
            found = refine(update, guess, lax.stop_gradient(accuracy))
            x = or_directly(found, operator, b) if accuracy is None else found.x
            return x, found[1:]

        return solve

    def transposed_slope(x: Stages) -> Stages:
        return jax.linear_transpose(slope, x)(x)[0]

    forwards = solver(Q, slope, newton and newton.solve)
    if accuracy is not None:
        x, rest = lax.custom_linear_solve(operator, b, forwards, has_aux=True)
        return Refined(x, *rest)
    backwards = solver(Q.T, transposed_slope, newton and newton.solve_transposed)
    exact = (lambda *x, solve=solve: solve(*x)[0] for solve in (forwards, backwards))
    done = jnp.ones(b.shape[-1:], bool)
    x = lax.custom_linear_solve(operator, b, *exact)
    return Refined(x, done, done.astype(jnp.int32))
