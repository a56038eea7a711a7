"""What an attempt leaves on the `Trail`."""

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.lanes import largest
from .._steps.quadrature import Quadrature
from .attempt import Taken
from .state import State, Trajectory
from .trail import Flip, Footprint


def footprint(
    old: State,
    new: State,
    taken: Taken,
    saved: Array,
    own: Quadrature,
    back: Quadrature,
) -> Footprint:
    """Of a step on its `own` nodes, for a pass `back` on others."""
    start, rates = taken.step.start, taken.step.rates
    if own != back:
        rates = rates._replace(rest=rates.through(own.rate_at(back.grid[1:])))
    return Footprint(
        t0=old.t,
        t1=new.t,
        passed=old.trajectory.position.passed,
        saved=saved,
        y=jnp.where(start.is_rescaled, jnp.nan, start.scale),
        linear=start.linear,
        rates=rates,
        flip=_flip(old.trajectory, new.trajectory),
    )


def _flip(old: Trajectory, new: Trajectory) -> Flip | None:
    before, after = old.position.modes, new.position.modes
    if not (before and after and old.cut and new.cut):
        return None
    crossing, crossed = new.cut.crossing, new.cut.flips > old.cut.flips
    slides = jnp.zeros_like(crossed)
    if before.surface is not None and after.surface is not None:
        slides = largest(before.surface + after.surface) > 0
    lead, moves = crossing.lead & crossed, crossing.moves & crossed
    return Flip(before.held, after.held, lead, moves, slides, new.cut.share)
