"""Integration over ever longer segments, until the model settles or cannot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .._model.status import Status
from .._xla.lanes import anywhere, choose
from .equilibrium import Equilibrium, find_equilibrium, root_radius
from .outcome import Outcome, Unsettled
from .problem import Flags, Problem, State
from .sampling import last_time
from .segment import SAVE_FRACTIONS, Segment, size_of

_TIME_FACTOR = 4.0
"""Each segment multiplies t by this. More would waste explicit steps at equilibrium."""
_FIRST_SPAN_RANGE = 1e-10, 1.0
"""Bounds on the first segment's length. Too short a one only costs a few more."""
_STEPS_NEAR_SADDLE = 64
"""The fewest steps in a segment near an unstable state. A longer implicit step could
land on the other side of that state."""
_PATIENCE = 0.1
"""An oscillation that hardly decays in this fraction of `max_steps` outlasts them."""


class SearchResult(NamedTuple):
    y: State
    outcome: Outcome
    t: Array
    """A time at which f has its final form."""
    peak: State
    """The largest |y| on the way."""
    always_zero: Flags
    """The components that were zero all the way."""
    pinned: Bool[Array, ""]
    """A switch holds a component at zero, where f is not zero."""
    isolated: Bool[Array, ""]
    """f = 0 alone determines `y`."""
    steps: Array


class _Search(NamedTuple):
    found: SearchResult
    """The result to report if the search ends here."""
    running: Array
    start: tuple[Array, State]
    """Where the next solve starts, which may be before `t`."""
    t: Array
    """The start of the next segment."""
    end: Array
    """The end of the next segment."""


def search(problem: Problem, wanted: Bool[Array, ""]) -> SearchResult:
    """Find where the model settles. If the result is not `wanted`, take no steps."""
    y0, zero = problem.y0, jnp.zeros((), problem.y0.dtype)
    peak = jnp.abs(y0)
    rates = problem.field.with_terms(zero, y0)[1] / size_of(y0, peak, problem.signed)
    span = jnp.clip(1 / finite_or_zero(rates).max(), *_FIRST_SPAN_RANGE)
    found = SearchResult(
        y=y0,
        outcome=Outcome(jnp.int32(0), jnp.int32(0), zero),
        t=zero,
        peak=peak,
        always_zero=(y0 == 0) & ~problem.signed,
        pinned=jnp.array(False),
        isolated=jnp.array(False),
        steps=jnp.int32(0),
    )

    def advance(old: _Search) -> _Search:
        return choose(old.running, _next_segment(problem, old), old)

    first = _Search(found=found, running=wanted, start=(zero, y0), t=zero, end=span)
    return lax.while_loop(lambda x: anywhere(x.running), advance, first).found


def _next_segment(problem: Problem, old: _Search) -> _Search:
    options, (t0, y0) = problem.options, old.start
    assert options.rtol is not None and options.max_dt is not None
    span = old.end - old.t
    ts = old.t + span * jnp.asarray(SAVE_FRACTIONS, span.dtype)
    near_saddle = old.found.outcome.status == Unsettled.UNSTABLE
    max_dt = jnp.where(near_saddle, (old.end - t0) / _STEPS_NEAR_SADDLE, jnp.inf)
    # In a batch, a member that has ended takes no steps.
    saves = jnp.where(old.running, jnp.append(t0, ts), t0)
    solution = problem.solve(y0, saves, jnp.minimum(max_dt, options.max_dt))
    ys, log_ys = (
        problem.layout.flatten(x, "y", saves.shape)[1:]
        for x in (solution.ys, solution.log_ys)
    )
    peak = jnp.maximum(old.found.peak, finite_or_zero(jnp.abs(ys)).max(axis=0))
    always_zero = old.found.always_zero & (log_ys == -jnp.inf).all(axis=0)
    segment = Segment(ts, ys, log_ys, peak, problem.signed)
    steps = old.found.steps + solution.stats["num_steps"]
    max_steps = options.max_steps
    assert max_steps is not None
    short_of_steps = steps > _PATIENCE * max_steps
    root = find_equilibrium(problem, segment, always_zero, options.rtol, short_of_steps)

    size = size_of(segment.y, peak, problem.signed)
    motion = finite_or_zero(jnp.abs(segment.recent_change) / size)
    motion = jnp.where(root.y == 0, 0, motion)
    amplitudes, persists = segment.oscillation(root_radius(options.rtol))
    on_saddle = root.is_root & ~root.stable & root.exact
    cannot_settle = (persists & short_of_steps) | on_saddle | root.unresolved_growth
    jumps = jnp.zeros(0, ts.dtype) if options.jump_ts is None else options.jump_ts
    past_jumps = ~(jnp.isfinite(jumps) & (jumps >= segment.t)).any()
    settled = root.is_root & root.stable & root.stationary & past_jumps
    exhausted = (steps >= max_steps) | (segment.t >= last_time(ts))
    finished = settled | (cannot_settle & past_jumps) | exhausted

    outcome = _diagnosis(segment, root, amplitudes, motion)
    outcome = outcome._replace(status=jnp.where(settled, 0, outcome.status))
    failure = _failure(Outcome(*solution._report), old.found.outcome, peak)
    # A solve that started from an underflowed component would take it for zero, or
    # lose its digits. In that case the next solve starts where this one did.
    underflowed = ~problem.signed & (segment.y < limits_of(ts).underflow_bound)
    underflowed &= (log_ys[-1] > -jnp.inf) | (y0 > 0)
    found = SearchResult(
        y=root.y,
        outcome=choose(solution.success, outcome, failure),
        t=root.t,
        peak=peak,
        always_zero=always_zero,
        pinned=root.pinned,
        isolated=root.isolated,
        steps=steps,
    )
    return _Search(
        found=found,
        running=solution.success & ~finished,
        start=choose(underflowed.any(), old.start, (segment.t, segment.y)),
        t=segment.t,
        end=_TIME_FACTOR * segment.t,
    )


def _diagnosis(
    segment: Segment, root: Equilibrium, amplitudes: State, motion: State
) -> Outcome:
    """Why the model has not settled in `segment`, and the component that shows it."""
    growth = segment.growth()
    cases = [
        (root.is_root & ~root.stable, Unsettled.UNSTABLE, motion),
        (amplitudes.max() > 0, Unsettled.OSCILLATES, amplitudes),
        (growth.max() > 0, Unsettled.GROWS, growth),
    ]
    status, scores = jnp.int32(Unsettled.STILL_MOVING), motion
    for holds, cause, evidence in reversed(cases):
        status, scores = choose(holds, (jnp.int32(cause), evidence), (status, scores))
    return Outcome(status, scores.argmax().astype(jnp.int32), segment.t)


def _failure(failure: Outcome, previous: Outcome, peak: State) -> Outcome:
    """The outcome of a failed solve. If steps ran out, the `previous` one says why."""
    failure = jax.tree.map(lambda x, like: x.astype(like.dtype), failure, previous)
    explained = (failure.status == Status.TOO_MANY_STEPS) & (previous.status < 0)
    # A signed component has no ceiling, so its growth ends in an overflow of f.
    overflow = jnp.isin(
        failure.status, jnp.array([Status.NOT_FINITE, Status.UNDEFINED])
    )
    overflow &= peak.max() > limits_of(peak).ceiling ** 0.5
    grows = overflow | (failure.status == Status.BLOW_UP)
    status = jnp.where(grows, jnp.int32(Unsettled.GROWS), failure.status)
    return choose(explained, previous, failure._replace(status=status))
