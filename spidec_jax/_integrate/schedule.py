"""One solve's saves, jumps and doses, on a clock that runs forwards from zero.

Counting from the start keeps small steps resolvable when ts[0] is, say, 1900.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._inputs.doses import Doses
from .._model.precision import limits_of
from .._model.status import Status, flag
from .._xla.lanes import Lanes, add_lane, take
from .._xla.settings import solver_settings
from .infusions import Edges, is_duration, sum_over_ranges


class Schedule(NamedTuple):
    """The save times and stops of a solve, on the solver's clock.

    A stop is a time at which a step must end. The clock is direction * (t - origin).
    """

    origin: Lanes
    direction: Lanes
    saves: Float[Array, "saves lanes"]
    saved_at_start: Int[Array, " lanes"]
    """How many rows are y0 itself."""
    stops: Float[Array, "stops lanes"] | None = None
    """The sorted times at which f jumps, a bolus is given, or an infusion starts or
    ends, padded with infinity."""
    fences: Float[Array, "stops+1 2 lanes"] | None = None
    """For each interval between stops, the first and last times at which f may be
    called, multiplied by `direction`."""
    amounts: Float[Array, "stops size lanes"] | None = None
    """The bolus at each stop."""
    inflows: Float[Array, "stops+1 size lanes"] | None = None
    """For each interval between stops, what the infusions add to f."""

    @property
    def end(self) -> Lanes:
        return self.saves[-1]

    def next_stop(self, passed: Array) -> Lanes:
        if self.stops is None:
            return self.end
        stop = take(self.stops, passed)
        return jnp.where(stop < self.end, stop, self.end)

    def user_time(self, t: Array, passed: Array | None = None) -> Array:
        """Convert the solver's clock to the time that f is called with.

        Given `passed`, the result is clamped to the interval after that many stops, so
        that rounding cannot take it across a jump.
        """
        t = self.direction * self.origin + t
        if self.fences is not None and passed is not None:
            first, last = take(self.fences, passed)
            t += lax.stop_gradient(jnp.minimum(jnp.maximum(t, first), last) - t)
        return self.direction * t


@solver_settings()
def make_schedule(
    ts: Array, jump_ts: Array | None, doses: Doses | None
) -> tuple[Schedule, Array]:
    """One member's schedule, with a lane axis, and the `Status` of its times."""
    direction = _direction(ts)
    saves = direction * (ts - ts[0])
    unsorted = ~jnp.isfinite(ts).all() | (jnp.diff(direction * ts) < 0).any()
    input_status = flag((unsorted, Status.BAD_TIMES))
    schedule = Schedule(
        origin=ts[0],
        direction=direction,
        saves=saves,
        saved_at_start=(saves <= 0).sum(dtype=jnp.int32),
    )
    if jump_ts is None and doses is None:
        return add_lane(schedule), input_status

    edges, events = None, [] if jump_ts is None else [direction * jump_ts]
    if doses is not None and doses.durations is not None:
        edges = Edges.of(doses, ts[0], direction)
        bad = ~is_duration(doses.durations).all()
        input_status = jnp.maximum(input_status, flag((bad, Status.BAD_DURATION)))
    if doses is not None:
        events.insert(0, direction * doses.times if edges is None else edges.times)
    times = jnp.concatenate([*events, jnp.full(1, jnp.inf, ts.dtype)])
    input_status = jnp.maximum(
        input_status, flag((jnp.isnan(times).any(), Status.BAD_EVENT_TIMES))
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
    gap = jnp.where(jnp.isinf(distinct), 0, eps * jnp.abs(earliest) + tiny)
    after = jnp.pad(latest + gap, (1, 0), constant_values=-np.inf)
    before = jnp.pad(earliest - gap, (0, 1), constant_values=np.inf)
    fences = lax.stop_gradient(jnp.stack([after, before], axis=1))
    stops = earliest - direction * ts[0]
    schedule = schedule._replace(stops=stops, fences=fences)
    if doses is not None and edges is not None:
        schedule = _with_infusions(schedule, edges, times, slot)
    elif doses is not None:
        amounts = jax.ops.segment_sum(
            doses.amounts, slot[: len(doses.times)], len(slot)
        )
        schedule = schedule._replace(amounts=amounts)
    return add_lane(schedule), input_status


def _direction(ts: Array) -> Array:
    return jnp.where(ts[-1] < ts[0], -1, 1).astype(ts.dtype)


def _with_infusions(
    schedule: Schedule, edges: Edges, times: Array, slot: Array
) -> Schedule:
    """Add the boluses and inflows of `edges` to `schedule`.

    `times` lists the edges and then the jumps. `slot` is the index of each one's stop.
    """
    count, slots = len(edges.rates), len(slot)
    start = schedule.direction * schedule.origin
    # Where times coincide, the stop takes its derivative from the boluses and jumps, if
    # it has any. Only the solver can differentiate those, whereas
    # `Edges.timing_correction` can account for an infusion's edges.
    sets_stop = jnp.concatenate(
        [edges.instant, jnp.zeros(count, bool), jnp.ones(slots - 2 * count, bool)]
    )
    stop_is_set = jnp.zeros(slots, bool).at[slot].max(sets_stop)[slot]
    moving = jnp.where(sets_stop | ~stop_is_set, times, jnp.inf)
    earliest = jax.ops.segment_min(moving, slot, slots)
    stops = jnp.where(jnp.isinf(earliest), jnp.inf, earliest) - start
    # The solve starts at 0 and ends at its last save, however a stop there moves.
    applied_at = jnp.where(stops == schedule.end, schedule.end, stops)
    applied_at = jnp.where(stops == 0, 0, applied_at)
    slot = slot[: 2 * count]
    amounts = (
        edges.timing_correction(start, applied_at[slot]).at[:count].add(edges.boluses)
    )
    low, high = slot[:count] + 1, slot[count:] + 1
    inflows = sum_over_ranges(schedule.direction * edges.rates, low, high, slots + 1)
    return schedule._replace(
        stops=stops, amounts=jax.ops.segment_sum(amounts, slot, slots), inflows=inflows
    )


def correct_initial_rows(ys: Array, ts: Array, doses: Doses | None) -> Array:
    """Remove from the rows at ts[0] the derivative of an infusion that starts there.

    `Edges.timing_correction` is added as a bolus at ts[0], but belongs just after it.
    """
    if doses is None or doses.durations is None:
        return ys
    with solver_settings():
        direction = _direction(ts)
        edges, start = Edges.of(doses, ts[0], direction), direction * ts[0]
        correction = edges.timing_correction(start, jnp.zeros_like(edges.times))
        early = jnp.where((edges.times == start)[:, None], correction, 0).sum(axis=0)
        return jnp.where((ts == ts[0])[:, None], ys - early, ys)
