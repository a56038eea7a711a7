"""Solving over ever longer stretches, until the model is at rest or never will be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .._model.status import Status
from .._xla.lanes import anywhere, choose
from .course import SHARES, Course, measure
from .outcome import Outcome, Unsettled
from .probes import last_time
from .problem import Flags, Problem, State
from .rest import Rest, examine, nearness

_GROWTH = 4.0
"""Of the time, in each stretch. More would waste explicit steps after the rest."""
_FIRST_SPAN = 1e-10, 1.0
"""The range of the first stretch. One that is too short only costs a few more."""
_CAREFUL_STEPS = 64
"""In a stretch beside an unstable state. A longer implicit step could change sides."""
_PATIENCE = 0.1
"""A swing that hardly shrinks in this share of `max_steps` cannot end within them."""


class Found(NamedTuple):
    y: State
    outcome: Outcome
    t: Array
    """A time at which f has its final form."""
    peak: State
    absent: Flags
    """Components that have been empty all along."""
    pinned: Bool[Array, ""]
    isolated: Bool[Array, ""]
    steps: Array


class _Search(NamedTuple):
    found: Found
    """Its outcome is the one to report if the search has to end here."""
    running: Array
    start: tuple[Array, State]
    """Where the next solve starts."""
    t: Array
    end: Array


def search(problem: Problem, wanted: Bool[Array, ""]) -> Found:
    """If it is not `wanted`, it takes no steps."""
    y0, zero = problem.y0, jnp.zeros((), problem.y0.dtype)
    count, peak = jnp.int32(0), jnp.abs(y0)
    rates = problem.field.with_terms(zero, y0)[1] / measure(y0, peak, problem.signed)
    span = jnp.clip(1 / finite_or_zero(rates).max(), *_FIRST_SPAN)
    absent, no = (y0 == 0) & ~problem.signed, jnp.array(False)
    found = Found(y0, Outcome(count, count, zero), zero, peak, absent, no, no, count)

    def advance(old: _Search) -> _Search:
        return choose(old.running, _stretch(problem, old), old)

    start = _Search(found, wanted, (zero, y0), zero, span)
    return lax.while_loop(lambda x: anywhere(x.running), advance, start).found


def _stretch(problem: Problem, old: _Search) -> _Search:
    options, (t0, y0) = problem.options, old.start
    assert options.rtol is not None and options.max_dt is not None
    span = old.end - old.t
    ts = old.t + span * jnp.asarray(SHARES, span.dtype)
    careful = old.found.outcome.status == Unsettled.UNSTABLE
    max_dt = jnp.where(careful, (old.end - t0) / _CAREFUL_STEPS, jnp.inf)
    # In a batch, a member that has ended takes no steps.
    saves = jnp.where(old.running, jnp.append(t0, ts), t0)
    solution = problem.solve(y0, saves, jnp.minimum(max_dt, options.max_dt))
    ys, log_ys = (
        problem.layout.flatten(x, "y", saves.shape)[1:]
        for x in (solution.ys, solution.log_ys)
    )
    peak = jnp.maximum(old.found.peak, finite_or_zero(jnp.abs(ys)).max(axis=0))
    absent = old.found.absent & (log_ys == -jnp.inf).all(axis=0)
    course = Course(ts, ys, log_ys, peak, problem.signed)
    steps = old.found.steps + solution.stats["num_steps"]
    max_steps = options.max_steps
    assert max_steps is not None
    weary = steps > _PATIENCE * max_steps
    rest = examine(problem, course, absent, options.rtol, weary)

    size = measure(course.y, peak, problem.signed)
    moved = jnp.where(rest.y == 0, 0, finite_or_zero(jnp.abs(course.lately[1]) / size))
    swings, lasting = course.oscillation(nearness(options.rtol))
    hopeless = (
        (lasting & weary) | (rest.balanced & ~rest.stable & rest.exact) | rest.blurred
    )
    events = jnp.zeros(0, ts.dtype) if options.jump_ts is None else options.jump_ts
    past_events = ~(jnp.isfinite(events) & (events >= course.t)).any()
    settled = rest.balanced & rest.stable & rest.still & past_events
    spent = (steps >= max_steps) | (course.t >= last_time(ts))

    outcome = _diagnosis(course, rest, swings, moved)
    outcome = outcome._replace(status=jnp.where(settled, 0, outcome.status))
    failure = _failure(Outcome(*solution._report), old.found.outcome, peak)
    outcome = choose(solution.success, outcome, failure)
    # A new solve would take a component in a trough for empty, or lose its digits.
    sunk = ~problem.signed & (course.y < limits_of(ts).underflow_bound)
    sunk &= (log_ys[-1] > -jnp.inf) | (y0 > 0)
    return _Search(
        Found(rest.y, outcome, rest.t, peak, absent, rest.pinned, rest.isolated, steps),
        solution.success & ~(settled | (hopeless & past_events) | spent),
        choose(sunk.any(), old.start, (course.t, course.y)),
        course.t,
        _GROWTH * course.t,
    )


def _diagnosis(course: Course, rest: Rest, swings: State, moved: State) -> Outcome:
    """Why this stretch has not settled."""
    growth = course.growth()
    cases = [
        (rest.balanced & ~rest.stable, Unsettled.UNSTABLE, moved),
        (swings.max() > 0, Unsettled.OSCILLATES, swings),
        (growth.max() > 0, Unsettled.GROWS, growth),
    ]
    status, blame = jnp.int32(Unsettled.STILL_MOVING), moved
    for holds, cause, culprit in reversed(cases):
        status, blame = choose(holds, (jnp.int32(cause), culprit), (status, blame))
    return Outcome(status, blame.argmax().astype(jnp.int32), course.t)


def _failure(failure: Outcome, before: Outcome, peak: State) -> Outcome:
    """A failed solve's outcome, or the cause that the stretch `before` it has shown."""
    failure = jax.tree.map(lambda x, like: x.astype(like.dtype), failure, before)
    explained = (failure.status == Status.TOO_MANY_STEPS) & (before.status < 0)
    # A signed component has no ceiling, so it is f that overflows.
    overflow = jnp.isin(
        failure.status, jnp.array([Status.NOT_FINITE, Status.UNDEFINED])
    )
    overflow &= peak.max() > limits_of(peak).ceiling ** 0.5
    grows = overflow | (failure.status == Status.BLOW_UP)
    status = jnp.where(grows, jnp.int32(Unsettled.GROWS), failure.status)
    return choose(explained, before, failure._replace(status=status))
