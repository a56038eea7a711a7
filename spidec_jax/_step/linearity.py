"""Checking that f is linear in the components that are lifted into range.

If it is, emptying them all leaves them no rate, and halving a group changes no f / y. A
lifted component whose rate changes is *dropped*: it gets its true value, and underflows
as in any other solver. If another's rate changes, so is the group. The solve fails if
what has underflowed would grow back by itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.point import Point
from .._coordinates.underflow import has_no_digits, rescaled
from .._jaxpr.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Mask, Vector, anywhere, largest

_MOST_CHANGE = 1e-3
"""Of log y in a step, however small a share of its rate that is."""
_LEAKAGE = 800
"""In units of eps, the share of a rate that may pass a narrowed gap all the same."""


class Underflows(NamedTuple):
    """The components that are left to underflow."""

    dropped: Mask
    regrows: Mask
    least: Vector
    """Less than this counts as zero. It is more where what is lifted feeds them, since
    that inflow is not real."""

    @staticmethod
    def of(dropped: Mask, zero: Vector) -> "Underflows":
        return Underflows(dropped, jnp.zeros_like(dropped), zero)


class _Probe(NamedTuple):
    chosen: Mask
    """Halved if lifted, and otherwise seeded. None in the first two probes."""
    pending: Mask
    baseline: Vector
    underflows: Underflows


def checked_rescalings(
    model: Model,
    t: Lanes,
    h: Lanes,
    point: Point,
    underflows: Underflows,
    place: Callable[[Mask], Array],
) -> tuple[Array, Underflows]:
    """`place(dropped)` gives the lifts at both ends of a step of signed size `h`."""
    limits, zero = limits_of(h), underflows.least
    index = lax.broadcasted_iota(h.dtype, zero.shape, 0)

    def one_round(carry: tuple[Array, Vector, Array, Underflows]) -> tuple:
        rounds, baseline, _, (dropped, *_) = carry
        rescalings = place(dropped)
        rescaling = rescalings[:, 0]
        y = materialize(rescaled(point, rescaling).scale)
        lost, group = (
            dropped & has_no_digits(y),
            jnp.where(rescaling > 0, rescaling, -1 - index),
        )

        def probe(carry: tuple[Array, _Probe]) -> tuple[Array, _Probe]:
            count, old = carry
            halved, seeded = old.chosen & (rescaling > 0), old.chosen & (rescaling == 0)
            shown = jnp.where(
                halved, y / 2, jnp.where(seeded, y + limits.underflow_bound, y)
            )
            shown = jnp.where((count < 0) & (rescaling > 0), 0, shown)
            size = jnp.maximum(jnp.abs(jnp.where(halved, shown, y)), limits.floor)
            rate = materialize(h * model.velocity(t, shown, Use.SELDOM) / size)
            change = jnp.abs(rate - old.baseline)
            changed = ~(change <= _most_change(rate))
            trace = changed & lost & (change * size < limits.negligible)
            misfed = lost & largest(trace) & largest(halved)
            # A new baseline shows what the components that were just dropped had fed.
            own = (
                changed
                & (rescaling > 0)
                & ((count > 0) | (rounds > 0))
                & ~largest(seeded)
            )
            # An inflow too small to show beside the lifted value may outweigh the true.
            fed = (rescaling > 0) & (rate > limits.eps * jnp.exp(-rescaling))
            own = jnp.where(count < 0, fed, own)
            blamed = halved & largest(changed & ~trace & (rescaling == 0))
            best = largest(jnp.where(old.pending, group, -jnp.inf))
            chosen = old.pending & (group == best) & (count >= 0)
            underflows = Underflows(
                dropped=old.underflows.dropped | own | blamed,
                regrows=old.underflows.regrows | (seeded & (rate > old.baseline)),
                least=jnp.where(misfed, limits.negligible, old.underflows.least),
            )
            baseline = jnp.where(count == 0, rate, old.baseline)
            return count + 1, _Probe(
                chosen, old.pending & ~chosen, baseline, underflows
            )

        known = Underflows.of(dropped, jnp.where(dropped, limits.floor, zero))
        _, last = lax.while_loop(
            lambda x: (x[0] <= 0) | anywhere(x[1].chosen),
            probe,
            (
                jnp.int32(-1),
                _Probe(known.regrows, (rescaling > 0) | lost, baseline, known),
            ),
        )
        rounds = jnp.where(anywhere(last.underflows.dropped != dropped), rounds + 1, -1)
        return rounds, last.baseline, rescalings, last.underflows

    start = jnp.int32(0), zero, jnp.stack([zero, zero], 1), underflows
    return lax.while_loop(lambda x: x[0] >= 0, one_round, start)[2:]


def _most_change(rate: Vector) -> Vector:
    limits, size = limits_of(rate), jnp.abs(rate)
    most = jnp.minimum(limits.eps**0.5 * size, _MOST_CHANGE)
    return most + _LEAKAGE * limits.eps * size + 10 * limits.rounding
