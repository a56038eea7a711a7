"""Has the model settled, and where exactly?

A small change says nothing: a seed or a slow mode hardly moves either. So the test is
local. Newton's method must find a root close by, relative to each component, f must
be rounding noise along the neutral directions, and all other modes must decay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .._xla.lanes import anywhere
from .course import Course, measure
from .drift import drifts
from .elimination import product
from .linear import Linear, linearise
from .probes import last_time, later_times
from .problem import Flags, Problem, State
from .totals import Rates, find_totals

_NEAR, _MOST_NEAR = 100, 1e-3
"""A root within so many tolerances is the one that the solve is closing in on."""
_ROUNDS = 60
"""Newton's method needs two or three, but so many at a multiple root."""
_CONVERGED = 0.75
"""Its last step is below this power of eps. A larger one may be in a bottleneck."""
_FALLING = 0.01
"""E-folds over the last quarter of a stretch; the 20th root of 1 / t falls by that."""
_GONE = 1.5
"""What is still falling at this power of eps times its peak is on its way to zero."""
_LONG = 0.75
"""Past this power of 1 / eps times its fastest time, a solve is mostly rounding. What
falls as a power of t is then taken to be gone at `rtol` times its peak."""
_LONG_AT_ZERO = 0.5
"""Likewise, how long a model has to stand still if a switch holds it at zero."""
_MOST_DRIFT = 0.01
"""Rounding may move a neutral sum by no more than this share in a quarter stretch."""
_NOISE = 16
"""A flow below so many roundings of the terms beside it is hardly resolved."""
_FAR = 0.1
"""A sum that rises by this share in a quarter stretch is growing. Linear growth makes
twice that."""


class Rest(NamedTuple):
    y: State
    t: Array
    """A time at which f has its final form."""
    balanced: Bool[Array, ""]
    """There is a root close by, and f has no drift there."""
    still: Bool[Array, ""]
    """The solve agrees."""
    stable: Bool[Array, ""]
    exact: Bool[Array, ""]
    """Only rounding could take the solve from the root."""
    blurred: Bool[Array, ""]
    """A neutral sum grows by a flow that is about to be lost in the rounding of f."""
    pinned: Bool[Array, ""]
    """A switch holds a component at zero, where f is not zero."""
    isolated: Bool[Array, ""]
    """The equations alone fix the root."""


def nearness(rtol: Array) -> Array:
    return jnp.minimum(_NEAR * rtol, _MOST_NEAR)


def tight(rtol: Array) -> Array:
    """The tolerance, or the loosest at which a root can be told from its neighbours."""
    return nearness(rtol) / _NEAR


def examine(
    problem: Problem, course: Course, absent: Flags, rtol: Array, weary: Array
) -> Rest:
    """`absent` components have been empty all along, and so are no seeds.

    A `weary` search cannot afford to follow a slow decay much further.
    """
    field, raw, peak, signed = problem.field, course.y, course.peak, course.signed
    eps, size = limits_of(raw).eps, measure(raw, peak, signed)
    rtol = tight(rtol)
    terms = field.with_terms(course.t, raw)[1]
    age = course.t * finite_or_zero(terms / size).max()
    age = jnp.where(course.t >= last_time(raw), jnp.inf, age)
    level = jnp.where(weary | (age > eps**-_LONG), rtol, eps**_GONE)
    fading = ~signed & ((raw == 0) | ((course.fall > _FALLING) & (raw < level * peak)))

    t = _final_time(problem, course)
    gone = _without_inflow(problem, t, raw, fading)
    y, linear, converged = _polish(problem, t, course, gone, absent & gone, rtol)
    exact = (jnp.abs(y - raw) <= limits_of(y).rounding * size) & (absent | ~gone)
    y, drifting, stable = lax.cond(
        anywhere(converged),
        lambda: (
            _refined(problem, t, y, linear),
            drifts(field, t, y, linear),
            linear.is_stable(),
        ),
        lambda: (y, jnp.array(True), jnp.array(False)),
    )
    balanced = converged & ~drifting
    balanced &= ~(gone & (course.fall < -_FALLING)).any()
    if field.reads_time:
        balanced &= _stays(problem, t, course, y, linear, rtol)

    still, blurred = _neutral_motion(course, linear, gone, rtol)

    pinned = (age > eps**-_LONG_AT_ZERO) & _is_pinned(problem, course, fading, rtol)
    return Rest(
        jnp.where(pinned, jnp.where(fading, 0, raw), y),
        t,
        balanced | pinned,
        still | pinned,
        stable | pinned,
        exact.all(),
        converged & blurred,
        pinned,
        ~pinned & ~linear.neutral.any(),
    )


def _is_pinned(problem: Problem, course: Course, fading: Flags, rtol: Array) -> Array:
    """Does the solve stand still, with an empty component that f would fill?"""
    field, y, change = problem.field, course.y, course.lately[1]
    if not field.may_jump:
        return jnp.array(False)
    times = later_times(problem, course.t) if field.reads_time else course.t[None]
    values = jax.vmap(field, (0, None))(times, y)
    held = ~course.signed & (y == 0) & (change == 0) & (values[0] > 0)
    still = fading | (jnp.abs(change) <= rtol * measure(y, course.peak, course.signed))
    changes = jnp.abs(values - values[0]) > rtol * jnp.abs(values[0])
    return held.any() & (still & ~(course.fall < -_FALLING)).all() & ~changes.any()


def _neutral_motion(
    course: Course, linear: Linear, gone: Flags, rtol: Array
) -> tuple[Array, Array]:
    """`Rest.still` and `Rest.blurred`. What dies slowly can feed a sum without end."""
    duration, change = course.lately
    size = jnp.where(gone, course.peak, measure(course.y, course.peak, course.signed))
    sizes, moves = jnp.abs(linear.weights), jnp.abs(product(linear.weights, change))
    whole = product(sizes, size)
    noise = _NOISE * limits_of(size).eps * duration * product(sizes, linear.terms)
    still = (moves <= rtol * whole + jnp.minimum(noise, _MOST_DRIFT * whole)).all()
    still &= linear.regular | (jnp.abs(change) <= rtol * size).all()
    rises = product(sizes, jnp.sign(course.y) * change) > _FAR * whole
    return still, (rises & (moves > _FAR * whole) & (moves < noise)).any()


def _final_time(problem: Problem, course: Course) -> Array:
    """The latest at which f does not overflow."""
    if not problem.field.reads_time:
        return course.t
    times = later_times(problem, course.t)
    defined = jnp.isfinite(jax.vmap(problem.field, (0, None))(times, course.y))
    return jnp.where(defined.all(axis=1), times, course.t).max()


def _without_inflow(problem: Problem, t: Array, y: State, fading: Flags) -> Flags:
    """The most of `fading` that stay at zero together."""

    def drop_fed(carry: tuple[Flags, Array]) -> tuple[Flags, Array]:
        value, terms = problem.field.with_terms(t, jnp.where(carry[0], 0, y))
        fed = carry[0] & (jnp.abs(value) > limits_of(y).rounding * terms)
        return carry[0] & ~fed, fed.any()

    return lax.while_loop(lambda carry: carry[1], drop_fed, (fading, fading.any()))[0]


class _Newton(NamedTuple):
    y: State
    anchor: State
    """The solve's state, with the totals restored so far."""
    linear: Linear
    rounds: Array
    near: Array
    converged: Array


def _polish(
    problem: Problem, t: Array, course: Course, gone: Flags, held: Flags, rtol: Array
) -> tuple[State, Linear, Array]:
    """Newton's method, from the solve's neutral sums and the start's totals."""
    raw, peak, signed = course.y, course.peak, course.signed
    limits, near = limits_of(raw), _NEAR * rtol
    rates = Rates.of(problem, course.t, peak, jnp.zeros_like(held))

    def about(y: State) -> Linear:
        return linearise(problem.field, t, y, peak, signed, held)

    def improve(old: _Newton) -> _Newton:
        y, linear = old.y, about(old.y)
        size = measure(y, peak, signed)
        rounding = jnp.where(
            linear.neutral, product(jnp.abs(linear.weights), size), linear.terms
        )
        noise = limits.rounding * product(jnp.abs(linear.inverse), rounding)

        def is_within(move: State, share: Array | float, most: Array) -> Array:
            allowed = share * size + jnp.minimum(noise, most * peak)
            allowed += jnp.where(
                gone, near * peak, jnp.where(y == 0, limits.underflow_bound, 0)
            )
            return (jnp.abs(move) <= allowed).all()

        move = linear.step(linear.value, product(linear.weights, old.anchor - y))
        # What dies slowly is a neutral sum of its own, whose level must go too.
        move -= linear.step(0 * y, product(linear.weights, jnp.where(gone, move, 0)))
        close = (old.rounds > 0) | is_within(move, near, rtol)
        aim = jnp.where(gone, 0, y + move)
        lost = lax.cond(
            anywhere(close & linear.neutral.any()),
            lambda: find_totals(linear, rates, problem.y0, aim, peak, near).lost,
            lambda: jnp.zeros_like(y),
        )
        restoring = linear.step(0 * y, lost)
        aim += restoring
        close &= (jnp.abs(aim - raw) <= near * (size + peak)).all()
        new = jnp.where(gone | (~signed & (aim < 0)), 0, aim)
        converged = is_within(new - y, limits.eps**_CONVERGED, near)
        return _Newton(
            new, old.anchor + restoring, linear, old.rounds + 1, close, converged
        )

    y = jnp.where(gone, 0, raw)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(about, y))
    end = lax.while_loop(
        lambda x: x.near & ~x.converged & (x.rounds < _ROUNDS),
        improve,
        _Newton(y, raw, blank, jnp.int32(0), jnp.array(True), jnp.array(False)),
    )
    return end.y, end.linear, end.near & end.converged


def _refined(problem: Problem, t: Array, y: State, linear: Linear) -> State:
    """One more step, with exact additions. A slow mode magnifies their rounding."""
    if not problem.field.adds_in_pairs:
        return y
    value = finite_or_zero(jnp.add(*problem.field.with_absorbed(t, y)))
    new = y + linear.step(value, jnp.zeros_like(y))
    return jnp.where(problem.signed | ((y > 0) & (new > 0)), new, y)


def _stays(
    problem: Problem, t: Array, course: Course, y: State, linear: Linear, rtol: Array
) -> Array:
    """Would f leave `y` where it is at all later times?"""
    times = later_times(problem, course.t)
    values = jax.vmap(problem.field, (0, None))(jnp.append(times, t), y)
    final, noise = values[-1], limits_of(y).rounding * linear.terms
    allowed = rtol * jnp.where(
        y == 0, course.peak, measure(y, course.peak, course.signed)
    )

    def stays(t: Array, value: State) -> Array:
        change = finite_or_zero(value - final)
        change = jnp.where(jnp.abs(change) > noise, change, 0)
        move = linear.step(change, t * product(linear.weights, change))
        fed = (linear.held & (change != 0)).any()
        return (jnp.abs(move) <= allowed).all() & ~fed

    return jax.vmap(stays)(times, values[:-1]).all()
