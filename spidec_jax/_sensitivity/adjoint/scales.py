"""What the adjoint's errors are measured against, and its choice of coordinates."""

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
    """None of it is differentiable. Each `point` is the state as f sees it."""

    peak: Vector
    """Of the cotangent of y."""
    log_peak: Lanes
    """Of the cotangent of log y, in any component."""
    most: Lanes
    """The largest value of the solution."""
    out_of_range: Mask
    """The last attempt showed that these cotangents of y overflow."""

    @staticmethod
    def at_end(y: Vector, most: Lanes) -> "Scales":
        zero = jnp.zeros_like(y)
        return Scales(zero, zero[0], most, jnp.zeros(y.shape, bool))

    @property
    def usual(self) -> Lanes:
        """The cotangent of y that the largest component would have."""
        return finite_or_zero(self.log_peak / self.most)

    def including(self, found: Cotangent) -> "Scales":
        log_peak = jnp.maximum(self.log_peak, largest(jnp.abs(found.log)))
        peak = jnp.maximum(self.peak, jnp.abs(found.y))
        return self._replace(peak=peak, log_peak=materialize(log_peak))

    def overflows(self, point: Point, to_y: Array) -> Mask:
        """Is this cotangent of y so large that even a lifted component's log counts?"""
        counts = to_y * point.scale > limits_of(to_y).eps * self.log_peak
        return is_out_of_range(to_y, self.usual) & (counts | ~is_tiny(point))

    def additive(self, point: Point, found: Cotangent) -> Mask:
        """The components to step in y: those whose log y has next to no effect."""
        log, y = map(jnp.abs, found)
        matters = ~is_tiny(point) & (log > limits_of(y).eps ** 0.5 * self.log_peak)
        in_log = matters | self.out_of_range | self.overflows(point, y)
        return materialize(point.linear | ~in_log)

    def floors(self, point: Point, w: Vector, additive: Mask, rtol: Lanes) -> Cotangent:
        """Below these sizes the tolerance is absolute. Each serves both coordinates."""
        # The terms in `noise` are for what cancels to the rounding of the others.
        noise = limits_of(w).eps / rtol
        of_y = SIGNED_FLOOR * (self.usual + SIGNED_FLOOR * self.peak)
        of_y += limits_of(w).rounding / rtol * largest(jnp.where(additive, abs(w), 0))
        of_log = (SIGNED_FLOOR + noise) * self.log_peak
        y, tiny = jnp.abs(point.scale), is_tiny(point)
        return Cotangent(
            log=materialize(jnp.where(tiny, of_log, jnp.minimum(of_log, of_y * y))),
            y=materialize(jnp.where(tiny, of_y, jnp.minimum(of_y, of_log / y))),
        )


def is_tiny(point: Point) -> Mask:
    return point.is_rescaled | (
        jnp.abs(point.scale) < limits_of(point.scale).underflow_bound
    )
