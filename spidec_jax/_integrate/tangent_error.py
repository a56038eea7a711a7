"""Error control for tangents, and the choice of their coordinates.

A tangent is in log y where the value is, which keeps its relative accuracy when y is
far below its peak. But an inflow that is zero still has a derivative, and dy / y can
then overflow. Once dy / y passes 1 / eps, the component is `out_of_range`, and its
tangent is in y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._coordinates.choice import has_left_zero
from .._coordinates.point import Point
from .._model.precision import finite_or_zero, limits_of
from .._step.step import Step
from .._step.tolerance import SIGNED_FLOOR, Tolerance
from .._step.variational.equation import effort_ratio, is_out_of_range
from .._step.variational.refinement import MAX_ITERATIONS
from .._step.variational.tangent import TangentSizes
from .._xla.autodiff import max_over_directions
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, choose, largest

_NOISE_DECAY = 0.25
"""The fraction of `TangentHistory.noise` that is carried to the next step, since a
single sample of rounding error may well be zero."""
_STIFF_ITERATIONS = MAX_ITERATIONS // 2
"""If the tangent takes this many iterations, a fast mode limits the step."""


class TangentHistory(NamedTuple):
    """What error control remembers of the tangent, separately for each direction."""

    peak: Vector
    """The largest |dy| so far."""
    out_of_range: Mask
    noise: Vector
    """The recent error that the tolerance of the values causes in the tangent, as
    carried into the next step."""
    additive: Mask
    """The components whose `noise` is in y, not log y."""

    @staticmethod
    def at_start(y: Vector) -> "TangentHistory":
        zero, none = jnp.zeros_like(y), jnp.zeros(y.shape, bool)
        return TangentHistory(peak=zero, out_of_range=none, noise=zero, additive=none)

    def noise_left(self, start: Point) -> Vector:
        """The `noise` carried into a step from `start`; zero if coordinates changed."""
        same = (start.linear | self.out_of_range) == self.additive
        return jnp.where(same, self.noise, 0)


class TangentError(NamedTuple):
    """The error test of one step's tangents."""

    ratio: Lanes
    """The ratio of error to tolerance; the largest of any direction."""
    is_stiff: Bool[Array, " lanes"]
    if_accepted: TangentHistory
    if_rejected: TangentHistory

    def history(self, accepted: Array) -> TangentHistory:
        return choose(accepted, self.if_accepted, self.if_rejected)


def check_tangent_error(
    past: TangentHistory,
    step: Step,
    sizes: TangentSizes,
    tolerance: Tolerance,
    valid: Array,
) -> TangentError:
    """Compare the error of a step's tangents with their tolerance.

    Only the `valid` lanes are tested: in the others the values themselves are rejected.
    """
    assert step.history is not None and step.allowed is not None
    start, limits, rtol = step.start, limits_of(sizes.last), tolerance.rtol
    additive = start.linear | past.out_of_range
    y0, y1 = jnp.abs(start.y), abs(step.end.y)
    dy0 = sizes.first * jnp.where(additive, 1, y0)
    dy1 = sizes.last * jnp.where(additive, 1, y1)
    peak = materialize(jnp.maximum(past.peak, jnp.maximum(dy0, dy1)))
    # The tangent's peak relative to the value's: per component, and for the state.
    own = finite_or_zero(peak / step.history.peak)
    largest_peak = largest(peak)
    common = finite_or_zero(largest_peak / largest(step.history.peak))

    relative = jnp.where(additive, sizes.last / y1, sizes.last)
    # f is called with a rescaled component enlarged, and so would overrate its tangent.
    # That matters only if the tangent is above the rounding of the largest.
    significant = start.is_rescaled & (
        relative * start.scale > limits.eps * largest_peak
    )
    out_of_range = is_out_of_range(relative, jnp.where(significant, 1, own)) & (
        sizes.last != 0
    )
    overflows = valid & out_of_range & ~additive

    size = jnp.maximum(sizes.first, sizes.last)
    # A tangent that leaves zero has the same relative error at any step size, but later
    # growth dilutes that error.
    dilution = jnp.where(has_left_zero(sizes.first, size), tolerance.steps_to_save, 1)
    shared = jnp.where(
        out_of_range | (y1 == 0), largest_peak, common * step.history.peak
    )
    floor = jnp.where(
        additive, peak + SIGNED_FLOOR * shared, own + SIGNED_FLOOR * common
    )
    allowed = rtol * (size * jnp.maximum(dilution, 1) + SIGNED_FLOOR * floor)
    e_folds = jnp.where(additive, 0, jnp.abs(step.outcome.increment + step.shift))
    noise = jnp.maximum(past.noise_left(start), sizes.noise)
    allowed += noise + limits.rounding * e_folds * size + limits.tiny / limits.eps
    # A NaN tangent counts as no error, since no shorter step would repair it.
    ratio = largest(materialize(finite_or_zero(sizes.error / materialize(allowed))))
    ratio = jnp.maximum(ratio, effort_ratio(sizes.iterations, ratio))
    ratio = jnp.where(tolerance.at_time_resolution, 0, ratio)
    ratio = jnp.where(largest(overflows), jnp.inf, ratio)
    ratio, iterations = max_over_directions(
        (jnp.where(valid, ratio, 0), sizes.iterations), valid
    )
    # The tangent in an input that cancels, as V does in (V k) / V, is only rounding
    # error, and many samples of that in a row can be zero. So its noise is kept.
    has_digits = noise < jnp.sqrt(rtol) * jnp.where(additive, peak, own)
    noise = jnp.where(has_digits, _NOISE_DECAY * noise, noise)
    return TangentError(
        ratio=materialize(ratio),
        is_stiff=iterations >= _STIFF_ITERATIONS,
        if_accepted=TangentHistory(peak, out_of_range, noise, additive),
        if_rejected=past._replace(out_of_range=past.out_of_range | overflows),
    )
