"""The model linearised near an equilibrium, where its Jacobian J may be singular.

For each left null vector w of J, the *null coordinate* w @ y is constant to first
order. It is a conserved total, or the position along a continuum of equilibria. An
equation for its value replaces one of the dependent rows of J.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.precision import finite_or_zero, limits_of
from .null_space import eliminate, product, rank_tolerance
from .problem import Field, Flags, State
from .sampling import typical_size
from .segment import size_of
from .stability import modes_decay

Square = Float[Array, "size size"]

_DENOMINATOR = 12
"""The weights of most conservation laws are multiples of one over this."""
_MAX_SCALE_POWER = 0.5
"""The rounding of its inflow and outflow blurs a small component. Its scale is raised
to match, but to no more than this power of eps times its peak."""


class Linearisation(NamedTuple):
    value: State
    terms: State
    """The rounding error of `value`, over eps."""
    jacobian: Square
    dependent: Flags
    """The rows of the Jacobian that are replaced."""
    null: Square
    """A left null vector in each dependent row; zero in the others."""
    inverse: Square
    """The inverse of the Jacobian, with the dependent rows replaced by `null`."""
    regular: Bool[Array, ""]
    """That inverse exists. If not, the eigenvalue zero is defective."""
    clamped: Flags
    """The components that are kept at zero."""

    @staticmethod
    def zeros(like: State) -> "Linearisation":
        """A placeholder, to start a loop without tracing `linearise` once more."""
        vector, flags = jnp.zeros_like(like), jnp.zeros_like(like, bool)
        square = jnp.diag(vector)
        return Linearisation(
            value=vector,
            terms=vector,
            jacobian=square,
            dependent=flags,
            null=square,
            inverse=square,
            regular=jnp.array(False),
            clamped=flags,
        )

    def step(self, value: State, shifts: State) -> State:
        """The Newton step for f = `value`, which adds `shifts` to null coordinates."""
        rows = jnp.where(self.dependent, shifts, -value)
        return product(self.inverse, jnp.where(self.clamped, 0, rows))

    def is_stable(self) -> Bool[Array, ""]:
        """Do all modes outside the null space decay?"""
        active = ~self.dependent & ~self.clamped
        reduced = self.jacobian - product(self.jacobian, self.null)
        # The inverse resolves the slowest modes, and keeps the signs of real parts.
        both = jnp.stack([reduced, jnp.where(self.regular, self.inverse, 0)])
        both = finite_or_zero(jnp.where(active[:, None] & active, both, 0))
        return jax.vmap(modes_decay)(both).all()


def linearise(
    field: Field, t: Array, y: State, peak: State, signed: Flags, clamped: Flags
) -> Linearisation:
    """Linearise f at `y`, with the `clamped` components kept at zero."""
    empty, identity = (y == 0) & ~signed, jnp.eye(len(y), dtype=y.dtype)
    jacobian = finite_or_zero(jax.jacfwd(field, 1)(t, y))
    jacobian = jnp.where(clamped[:, None] | clamped, 0, jacobian)
    value, terms, scale, bounds = _error_bounds(
        *lax.stop_gradient((field, t, y, jacobian)), peak, signed, empty
    )
    matrix, bounds = (
        jnp.where(clamped[:, None], identity, x) for x in (jacobian, bounds)
    )
    # Rows are scaled by a geometric mean. Scaled by its terms alone, a slow row could
    # become a pivot and give others huge weights. Scaled by its peak alone, a fast row
    # could become one when little is left of it but rounding error.
    row_scale = jnp.sqrt((bounds * scale).max(axis=1)) * jnp.sqrt(typical_size(peak))
    dependent, null, _ = eliminate(matrix * scale, bounds * scale, row_scale)
    null = _rationalised(null, matrix)
    matrix = jnp.where(dependent[:, None], null, matrix)
    bounds = jnp.where(dependent[:, None], jnp.abs(null), bounds)
    singular, _, inverse = eliminate(matrix * scale, bounds * scale)
    inverse, regular = scale[:, None] * inverse, ~singular.any()
    return Linearisation(
        value, terms, jacobian, dependent, null, inverse, regular, clamped
    )


def _error_bounds(
    field: Field,
    t: Array,
    y: State,
    jacobian: Square,
    peak: State,
    signed: Flags,
    empty: Flags,
) -> tuple[State, State, State, Square]:
    """f, its error over eps, a scale for each component, and J's error over eps."""
    identity, slopes = jnp.eye(len(y), dtype=y.dtype), jnp.abs(jacobian)
    # The terms in a component vanish where it is zero. So the bound for its diagonal
    # entry comes from a finite difference of the terms.
    delta = float(np.finfo(y.dtype).tiny) ** (1 / 3) * typical_size(peak)
    states = jnp.vstack([y, y + identity * jnp.where(empty, delta, 0)])
    values, terms = jax.vmap(field.with_terms, (None, 0))(t, states)
    diagonal = finite_or_zero((jnp.diag(terms[1:]) - terms[0]) / delta)
    value, terms = values[0], finite_or_zero(terms[0])
    # A ratio such as I / N is 0 / 0 once both have died out.
    value = jnp.where(empty & jnp.isnan(value), 0, value)

    cap = limits_of(y).eps ** _MAX_SCALE_POWER * peak
    size = jnp.minimum(finite_or_zero(terms / jnp.diag(slopes)), cap)
    size = jnp.where(empty, 0, jnp.maximum(size_of(y, peak, signed), size))
    scale = jnp.where(empty, typical_size(peak), size)
    rows = jnp.maximum(terms, product(slopes, size))
    bounds = jnp.where(empty, identity * diagonal, rows[:, None] / scale)
    return value, terms, scale, jnp.where(slopes > 0, jnp.maximum(bounds, slopes), 0)


def _rationalised(null: Square, matrix: Square) -> Square:
    """Round each null vector to simple fractions, if it then is still a null vector.

    In a stiff model the computed weights lose digits. Their derivatives are kept.
    """
    fixed, matrix = lax.stop_gradient((null, matrix))
    rounded = jnp.round(_DENOMINATOR * fixed) / _DENOMINATOR
    allowed = rank_tolerance(matrix) * product(jnp.abs(rounded), jnp.abs(matrix))
    exact = (jnp.abs(product(rounded, matrix)) <= allowed).all(axis=1, keepdims=True)
    return jnp.where(exact, rounded + (null - fixed), null)
