"""The adjoint's error scales, and its choice between y and log y."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._coordinates.point import Point
from ..._model.precision import finite_or_zero, limits_of
from ..._step.tolerance import SIGNED_FLOOR
from ..._step.variational.equation import is_out_of_range
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Vector, largest
from .cotangents import Cotangent


class Scales(NamedTuple):
    """Running magnitudes that set the adjoint's tolerance; none is differentiated.

    The `point` that the methods take is the state as f sees it, after rescaling.
    """

    peak: Vector
    """The largest cotangent of y so far, in each component."""
    log_peak: Lanes
    """The largest cotangent of log y so far, in any component."""
    y_max: Lanes
    """The largest value of the solution."""
    out_of_range: Mask
    """The last attempt showed that these cotangents of y overflow."""

    @staticmethod
    def at_end(y: Vector, y_max: Lanes) -> "Scales":
        zero = jnp.zeros_like(y)
        return Scales(
            peak=zero,
            log_peak=zero[0],
            y_max=y_max,
            out_of_range=jnp.zeros(y.shape, bool),
        )

    @property
    def typical(self) -> Lanes:
        """The cotangent of y that the largest component would have."""
        return finite_or_zero(self.log_peak / self.y_max)

    def including(self, cotangent: Cotangent) -> "Scales":
        log_peak = jnp.maximum(self.log_peak, largest(jnp.abs(cotangent.log)))
        peak = jnp.maximum(self.peak, jnp.abs(cotangent.y))
        return self._replace(peak=peak, log_peak=materialize(log_peak))

    def overflows(self, point: Point, to_y: Array) -> Mask:
        """Where the cotangent `to_y` is out of range, so that log y must be used.

        A tiny component qualifies only if, at its rescaled value, the cotangent of its
        log is above the rounding of `log_peak`.
        """
        significant = to_y * point.scale > limits_of(to_y).eps * self.log_peak
        return is_out_of_range(to_y, self.typical) & (significant | ~is_tiny(point))

    def additive(self, point: Point, cotangent: Cotangent) -> Mask:
        """The components to step in y: those whose log y has next to no effect."""
        log, y = map(jnp.abs, cotangent)
        matters = ~is_tiny(point) & (log > limits_of(y).eps ** 0.5 * self.log_peak)
        in_log = matters | self.out_of_range | self.overflows(point, y)
        return materialize(point.linear | ~in_log)

    def floors(self, point: Point, w: Vector, additive: Mask, rtol: Lanes) -> Cotangent:
        """The sizes below which the tolerance is absolute, in both coordinates."""
        # The terms over `rtol` allow for cotangents that cancel to the rounding error
        # of larger ones.
        rounding_share = limits_of(w).eps / rtol
        of_y = SIGNED_FLOOR * (self.typical + SIGNED_FLOOR * self.peak)
        of_y += limits_of(w).rounding / rtol * largest(jnp.where(additive, abs(w), 0))
        of_log = (SIGNED_FLOOR + rounding_share) * self.log_peak
        y, tiny = jnp.abs(point.scale), is_tiny(point)
        return Cotangent(
            log=materialize(jnp.where(tiny, of_log, jnp.minimum(of_log, of_y * y))),
            y=materialize(jnp.where(tiny, of_y, jnp.minimum(of_y, of_log / y))),
        )


def is_tiny(point: Point) -> Mask:
    """The components that are rescaled, or about to underflow."""
    return point.is_rescaled | (
        jnp.abs(point.scale) < limits_of(point.scale).underflow_bound
    )
