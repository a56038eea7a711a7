"""The variational equation along a step, which tangents and the adjoint both solve.

Its unknown w is a change of y in the *additive* components, and of log y in the others.
With S = dy / dw, and per step, w' = A w + b, where A = S⁻¹ (h J S - S') and b is the
change of h f by the inputs, over S. Collocation gives (Q⁻¹ - A) x = b + A w₀, for the
increments x at the nodes. The adjoint solves the transposed system.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._coordinates.point import Point
from ..._coordinates.quotients import inverse
from ..._jaxpr.traced import Use
from ..._model.model import Model
from ..._model.precision import limits_of
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Stages, Times, Vector
from ..._xla.matmul import matmul
from ..dense_output import Samples
from ..quadrature import Quadrature
from .preconditioner import Preconditioner
from .refinement import MOST_ROUNDS, Accuracy, Linear, Refined, or_directly, refine

_ITERATED = 0.1
"""The share of the tolerance to iterate to. What is left has one sign in each step."""
_MANY_ROUNDS, _ROUNDS_POWER = 2 * MOST_ROUNDS / 3, 9
"""The first count as an error of one tolerance: sweeps take so many for 3 e-folds."""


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
        return change * self.per_unit - self.growth * w


def flows(model: Model, times: Times, ys: Stages, h: Lanes) -> Stages:
    """h f at some points."""
    values = model.at_nodes(times, ys, Use.EACH_STEP)
    return h * (values * ys if model.per_capita else values)


def coordinate(point: Point, additive: Mask) -> Vector:
    """What w is a change of."""
    safe = point._replace(scale=jnp.where(additive, 1, point.scale))
    return jnp.where(additive, point.y, safe.log_y)


def generic_vector(like: Vector) -> np.ndarray:
    """A positive factor for each component, of which no simple sum cancels."""
    return (1.5 + np.sin(np.arange(len(like))[:, None] ** 2)).astype(like.dtype)


def effort_ratio(rounds: Array, like: Array) -> Lanes:
    """The rounds of an iteration as an error ratio, which keeps it convergent."""
    return (rounds.astype(like.dtype) / _MANY_ROUNDS) ** _ROUNDS_POWER


def is_out_of_range(ratio: Vector, usual: Array) -> Mask:
    """Is this `ratio` of two derivatives, in log y and in y, beyond rounding?"""
    return ~(ratio * limits_of(ratio).eps <= jnp.maximum(usual, 1))


def collocate(
    rule: Quadrature,
    slope: Linear,
    b: Stages,
    preconditioner: Preconditioner,
    accuracy: Accuracy | None,
    transposed: bool = False,
) -> Refined:
    """Solve (Q⁻¹ - slope) x = b. If `transposed`, so are Q and the preconditioner.

    With no `accuracy` the result is exact, and JAX can transpose it.
    """
    inverse_Q = rule.inverse[:, 1:].T if transposed else rule.inverse[:, 1:]

    if accuracy is not None:
        accuracy = lax.stop_gradient(accuracy)
        accuracy = accuracy._replace(rtol=_ITERATED * accuracy.rtol)

    def operator(x: Stages) -> Stages:
        return matmul(inverse_Q, x) - slope(x)

    def solve(slope: Linear, transposed: bool, operator: Linear, b: Stages) -> Any:
        def correction(x: Stages) -> Stages:
            rates = materialize(b + slope(x))
            return preconditioner.correction(rule, x, rates, transposed)

        guess = preconditioner.guess(rule, b, transposed)
        noisy = preconditioner.noisy(controlled=accuracy is not None)
        found = refine(correction, guess, accuracy, noisy)
        return (
            or_directly(found, operator, b)
            if accuracy is None
            else (found.x, found[1:])
        )

    def transposed_slope(x: Stages) -> Stages:
        return jax.linear_transpose(slope, x)(x)[0]

    forwards = functools.partial(solve, slope, transposed)
    if accuracy is not None:
        x, rest = lax.custom_linear_solve(operator, b, forwards, has_aux=True)
        return Refined(x, *rest)
    backwards = functools.partial(solve, transposed_slope, not transposed)
    x, done = (
        lax.custom_linear_solve(operator, b, forwards, backwards),
        jnp.ones(1, bool),
    )
    return Refined(x, done, done.astype(jnp.int32))
