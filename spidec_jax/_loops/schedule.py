"""One solve's saves, jumps and doses, on a clock that runs forwards from zero.

Counting from the start keeps small steps resolvable when ts[0] is, say, 1900.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.lanes import Lanes, add_lane, take
from .._backend.settings import solver_settings
from .._model.precision import limits_of
from .._model.status import Status, flag


class Schedule(NamedTuple):
    origin: Lanes
    direction: Lanes
    saves: Float[Array, "saves lanes"]
    stops: Float[Array, "stops lanes"] | None
    """When f jumps or a dose is due, in order; then infinities."""
    fences: Float[Array, "stops+1 2 lanes"] | None
    """For each stretch between stops, the first and last times that f may see."""
    amounts: Float[Array, "stops size lanes"] | None

    @property
    def end(self) -> Lanes:
        return self.saves[-1]

    @property
    def saved_at_start(self) -> Int[Array, " lanes"]:
        """How many rows are y0 itself."""
        return (self.saves <= 0).sum(axis=0, dtype=jnp.int32)

    def next_stop(self, passed: Array) -> Lanes:
        if self.stops is None:
            return self.end
        stop = take(self.stops, passed)
        return jnp.where(stop < self.end, stop, self.end)

    def user_time(self, t: Array, passed: Array | None = None) -> Array:
        """The time for f. After `passed` stops, rounding cannot cross a jump."""
        t = self.direction * self.origin + t
        if self.fences is not None and passed is not None:
            first, last = take(self.fences, passed)
            t += lax.stop_gradient(jnp.minimum(jnp.maximum(t, first), last) - t)
        return self.direction * t


@solver_settings()
def make_schedule(
    ts: Array, jump_ts: Array | None, doses: tuple[Array, Array] | None
) -> tuple[Schedule, Array]:
    """The schedule of one member, with a lane axis, and what is wrong with it."""
    direction = jnp.where(ts[-1] < ts[0], -1, 1).astype(ts.dtype)
    saves = direction * (ts - ts[0])
    unsorted = ~jnp.isfinite(ts).all() | (jnp.diff(direction * ts) < 0).any()
    refusal = flag((unsorted, Status.BAD_TIMES))
    if jump_ts is None and doses is None:
        return add_lane(Schedule(ts[0], direction, saves, None, None, None)), refusal

    events = [x for x in (doses and doses[0], jump_ts) if x is not None]
    times = direction * jnp.concatenate([*events, direction[None] * jnp.inf])
    refusal = jnp.maximum(
        refusal, flag((jnp.isnan(times).any(), Status.BAD_EVENT_TIMES))
    )
    times = jnp.where(times < direction * ts[0], jnp.inf, times)
    # Merge events that coincide on the solver's clock, so that no step is empty.
    clock = lax.stop_gradient(times - direction * ts[0])
    distinct = jnp.unique(clock, size=len(clock), fill_value=np.inf)
    slot = jnp.searchsorted(distinct, clock)
    earliest, latest = (
        jnp.where(jnp.isinf(distinct), jnp.inf, extreme(times, slot, len(times)))
        for extreme in (jax.ops.segment_min, jax.ops.segment_max)
    )
    eps, tiny = limits_of(ts).eps, np.finfo(ts.dtype).tiny
    margin = jnp.where(jnp.isinf(distinct), 0, eps * jnp.abs(earliest) + tiny)
    after = jnp.pad(latest + margin, (1, 0), constant_values=-np.inf)
    before = jnp.pad(earliest - margin, (0, 1), constant_values=np.inf)
    fences = lax.stop_gradient(jnp.stack([after, before], axis=1))
    amounts = doses and jax.ops.segment_sum(doses[1], slot[: len(doses[0])], len(times))
    stops = earliest - direction * ts[0]
    return add_lane(Schedule(ts[0], direction, saves, stops, fences, amounts)), refusal
