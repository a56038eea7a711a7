"""Error control for tangents, and the choice of their coordinates.

A tangent is in log y where the value is, which keeps its digits in a trough. But an
inflow that is zero still has a derivative, which would overflow there. A component is
*flooded* once dy / y is beyond rounding, and its tangent is then in y.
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
from .._step.variational.refinement import MOST_ROUNDS
from .._step.variational.tangent import Sizes
from .._xla.autodiff import over_directions
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, choose, largest

_NOISE_KEPT = 0.25
"""From step to step, since one sample of rounding error may well be zero."""
_STIFF_ROUNDS = MOST_ROUNDS // 2
"""From so many, a fast mode limits the step."""


class TangentHistory(NamedTuple):
    """Each direction has its own."""

    peak: Vector
    """Of |dy|."""
    out_of_range: Mask
    noise: Vector
    additive: Mask
    """The last step's `Sizes.noise`, and the coordinates that it is in."""

    @staticmethod
    def at_start(y: Vector) -> "TangentHistory":
        zero, none = jnp.zeros_like(y), jnp.zeros(y.shape, bool)
        return TangentHistory(peak=zero, out_of_range=none, noise=zero, additive=none)

    def noise_left(self, start: Point) -> Vector:
        same = (start.linear | self.out_of_range) == self.additive
        return jnp.where(same, _NOISE_KEPT * self.noise, 0)


class TangentError(NamedTuple):
    ratio: Lanes
    """To the tolerance; the largest of any direction."""
    is_stiff: Bool[Array, " lanes"]
    if_kept: TangentHistory
    if_rejected: TangentHistory

    def history(self, kept: Array) -> TangentHistory:
        return choose(kept, self.if_kept, self.if_rejected)


def judge(
    past: TangentHistory, step: Step, sizes: Sizes, tolerance: Tolerance, sound: Array
) -> TangentError:
    """Only in the `sound` lanes are the values good enough to show anything."""
    assert step.history is not None and step.allowed is not None
    start, limits, rtol = step.start, limits_of(sizes.last), tolerance.rtol
    additive, y0, y1 = (
        start.linear | past.out_of_range,
        jnp.abs(start.y),
        abs(step.end.y),
    )
    dy0 = sizes.first * jnp.where(additive, 1, y0)
    dy1 = sizes.last * jnp.where(additive, 1, y1)
    peak = materialize(jnp.maximum(past.peak, jnp.maximum(dy0, dy1)))
    # Changes relative to the peaks of the values: each component's, and the state's.
    own = finite_or_zero(peak / step.history.peak)
    most = largest(peak)
    common = finite_or_zero(most / largest(step.history.peak))

    relative = jnp.where(additive, sizes.last / y1, sizes.last)
    # f sees a rescaled component lifted, and so would overrate a tangent that matters.
    shows = start.is_rescaled & (relative * start.scale > limits.eps * most)
    out_of_range = is_out_of_range(relative, jnp.where(shows, 1, own)) & (
        sizes.last != 0
    )
    overflows = sound & out_of_range & ~additive

    size = jnp.maximum(sizes.first, sizes.last)
    # What leaves zero has the same relative error at any step size, but is diluted.
    dilution = jnp.where(has_left_zero(sizes.first, size), tolerance.ahead, 1)
    shared = jnp.where(out_of_range | (y1 == 0), most, common * step.history.peak)
    floor = jnp.where(
        additive, peak + SIGNED_FLOOR * shared, own + SIGNED_FLOOR * common
    )
    allowed = rtol * (size * jnp.maximum(dilution, 1) + SIGNED_FLOOR * floor)
    e_folds = jnp.where(additive, 0, jnp.abs(step.outcome.increment + step.shift))
    noise = jnp.maximum(past.noise_left(start), sizes.noise)
    allowed += noise + limits.rounding * e_folds * size + limits.tiny / limits.eps
    # A tangent that is NaN stays so, whatever the step.
    ratio = largest(materialize(finite_or_zero(sizes.error / materialize(allowed))))
    ratio = jnp.maximum(ratio, effort_ratio(sizes.rounds, ratio))
    ratio = jnp.where(tolerance.coarse, 0, ratio)
    ratio = jnp.where(largest(overflows), jnp.inf, ratio)
    ratio, rounds = over_directions((jnp.where(sound, ratio, 0), sizes.rounds), sound)
    return TangentError(
        ratio=materialize(ratio),
        is_stiff=rounds >= _STIFF_ROUNDS,
        if_kept=TangentHistory(peak, out_of_range, noise, additive),
        if_rejected=past._replace(out_of_range=past.out_of_range | overflows),
    )
