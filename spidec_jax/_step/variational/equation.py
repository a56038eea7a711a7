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
from .refinement import (
    MAX_ITERATIONS,
    Accuracy,
    Linear,
    Refined,
    refine,
    with_dense_fallback,
)

_TOLERANCE_SHARE = 0.1
"""The share of the tolerance to iterate to. It is small because the iteration's error
has the same sign in each step, and so accumulates."""
_ITERATIONS_AT_TOLERANCE = 2 * MAX_ITERATIONS / 3
"""This many iterations count as an error ratio of 1. Sweeps take them for 3 e-folds."""
_EFFORT_EXPONENT = 9
"""The error ratio grows as this power of the number of iterations."""


class Variation(NamedTuple):
    """The factors of A that depend on the coordinates, at some points of a step."""

    unit: Stages
    """S = dy / dw."""
    per_unit: Stages
    """1 / S."""
    growth: Stages
    """S' / S."""

    @staticmethod
    def of(samples: Samples, additive: Mask, share: Lanes | float = 1) -> "Variation":
        """The factors for a step that spans this `share` of the sampled step."""
        per_y = materialize(inverse(jnp.where(samples.y > 0, samples.y, 1)))
        return Variation(
            unit=materialize(jnp.where(additive, 1, samples.y)),
            per_unit=materialize(jnp.where(additive, 1, per_y)),
            # Not f / y, which would multiply the error of y by the stiffness.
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
    """y in the `additive` components and log y elsewhere; w is a change of this."""
    safe = point._replace(scale=jnp.where(additive, 1, point.scale))
    return jnp.where(additive, point.y, safe.log_y)


def generic_vector(like: Vector) -> np.ndarray:
    """A positive factor for each component, of which no simple sum cancels."""
    return (1.5 + np.sin(np.arange(len(like))[:, None] ** 2)).astype(like.dtype)


def effort_ratio(iterations: Array, like: Array) -> Lanes:
    """An iteration count as an error ratio, so that slow convergence shortens steps."""
    effort = iterations.astype(like.dtype) / _ITERATIONS_AT_TOLERANCE
    return effort**_EFFORT_EXPONENT


def is_out_of_range(ratio: Vector, usual: Array) -> Mask:
    """Whether `ratio` exceeds max(`usual`, 1) / eps, or is NaN.

    `ratio` is a derivative that may overflow in its coordinate: dy / y, or the
    cotangent of y.
    """
    return ~(ratio * limits_of(ratio).eps <= jnp.maximum(usual, 1))


def collocate(
    rule: Quadrature,
    slope: Linear,
    b: Stages,
    preconditioner: Preconditioner,
    accuracy: Accuracy | None,
    transposed: bool = False,
) -> Refined:
    """Solve (Q⁻¹ - A) x = b, where `slope` applies A.

    If `transposed`, Q and the preconditioner are transposed, and `slope` must apply Aᵀ.
    With no `accuracy` the solve goes almost to rounding, and JAX can transpose it.
    """
    inverse_Q = rule.inverse[:, 1:].T if transposed else rule.inverse[:, 1:]

    if accuracy is not None:
        accuracy = lax.stop_gradient(accuracy)
        accuracy = accuracy._replace(rtol=_TOLERANCE_SHARE * accuracy.rtol)

    def operator(x: Stages) -> Stages:
        return matmul(inverse_Q, x) - slope(x)

    def solve(slope: Linear, transposed: bool, operator: Linear, b: Stages) -> Any:
        def correction(x: Stages) -> Stages:
            rates = materialize(b + slope(x))
            return preconditioner.correction(rule, x, rates, transposed)

        guess = preconditioner.guess(rule, b, transposed)
        stall_exponent = preconditioner.stall_exponent(controlled=accuracy is not None)
        refined = refine(correction, guess, accuracy, stall_exponent)
        return (
            with_dense_fallback(refined, operator, b)
            if accuracy is None
            else (refined.x, (refined.converged, refined.iterations))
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
