"""The fastest mode of the Jacobian by the power method, and a step's error in it.

Error control sees only the modes that the solution excites. At an equilibrium, in an
empty compartment or in a pure exponential it would allow any step, while the
derivatives move in all modes and would come out wrong by any factor.
"""

import functools
import math

import jax.numpy as jnp
from jaxtyping import Array

from .._jaxpr.linearise import jacobian_or_transpose
from .._jaxpr.traits import Traits
from .._model.model import Model
from .._model.precision import finite_or_zero
from .._step.start import Start
from .._step.variational.equation import generic_vector
from .._xla.fusion import materialize, materialized
from .._xla.lanes import Lanes, Mask, Vector, largest, smallest

_SEED_SHARE = 1e-3
"""The share of a generic vector added to each iterate, so that no mode is lost."""


def fastest_rate(
    model: Model, start: Start, direction: Vector, among: Mask | bool = True
) -> tuple[Lanes, Vector, Lanes]:
    """The Jacobian's spectral radius, its direction, and the sign of its growth.

    The Jacobian is that in the step's coordinates, restricted to `among`. Each call
    makes two power iterations, so carry `direction` from step to step. Only the sign of
    the last result has meaning.
    """

    f = functools.partial(model.velocity, start.t)
    jacobian = jacobian_or_transpose(f, start.y)  # They have the same spectrum.
    # A step in log y integrates each component's own growth exactly.
    exact = jnp.where(start.point.linear, 0, start.growth)

    @materialized
    def times_jacobian(v: Vector) -> Vector:
        return jnp.where(among, jacobian(v) - exact * v, 0)

    seed = _SEED_SHARE * jnp.asarray(generic_vector(direction))
    if Traits.SINGULAR in model.traits:
        # The slope of a root in a small component is huge, and would pass for a mode.
        least = smallest(
            jnp.where(start.point.linear, 1, start.y / largest(jnp.abs(start.y)))
        )
        seed *= jnp.where(largest(direction != 0), least, 1)
    before = materialize(jnp.where(among, direction + seed, 0))
    # Two products, since one would misjudge a complex pair.
    between = times_jacobian(before)
    after = finite_or_zero(times_jacobian(between))
    size = largest(jnp.abs(after))
    growth = jnp.where(size > 0, size / largest(jnp.abs(before)), 0)
    direction = after / jnp.where(size > 0, size, 1)
    return jnp.sqrt(growth), direction, (between * direction).sum(axis=0)


def mode_error(e_folds: Array, order: int) -> Array:
    """A step's relative error over `e_folds` of a mode: the next Taylor term."""
    return (e_folds / _taylor_radius(order)) ** (order + 1)


def _taylor_radius(order: int) -> float:
    return math.exp(math.lgamma(order + 2) / (order + 1))
