"""Newton refinement of a segment's last state, and the test that the model has settled.

A small change in y proves nothing: a tiny seed or a slow mode hardly moves either.
So Newton's method must find a root close by, relative to each component; f must be
rounding error along the null coordinates; and all other modes must decay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .._xla.lanes import anywhere
from .conservation import SampledRates, find_totals, has_drift
from .linearisation import Linearisation, linearise
from .null_space import product
from .problem import Flags, Problem, State
from .sampling import last_time, later_times, sample_points
from .segment import Segment, size_of

_RADIUS_RTOLS = 100
"""A root within this many `rtol` is the one that the solve is converging to."""
_MAX_RADIUS = 1e-3
"""The cap on that relative distance, so that neighbouring roots are told apart."""
_MAX_NEWTON_ITERATIONS = 60
"""Two or three usually do, but convergence to a multiple root is only linear."""
_CONVERGED_POWER = 0.75
"""Newton's last step must be below this power of eps. After a larger one, y may be in
a bottleneck, where f is small but has no root."""
_MIN_DECAY = 0.01
"""E-folds over a segment's last quarter that count as decay. t ** -0.05 makes these."""
_EXTINCT_POWER = 1.5
"""A component that still decays at this power of eps times its peak tends to zero."""
_MAX_AGE_POWER = 0.75
"""Past this power of 1 / eps times the fastest time scale, rounding dominates a solve.
A component that decays as a power of t is then extinct at `rtol` times its peak."""
_PINNED_AGE_POWER = 0.5
"""The power of 1 / eps, times the fastest time scale, that t must pass before a
component counts as pinned at zero."""
_MAX_ROUNDING_DRIFT = 0.01
"""The relative change of a null coordinate, in a last quarter, that may be rounding."""
_FLOW_ROUNDINGS = 16
"""A flow below this many roundings of the terms beside it is hardly resolved."""
_MIN_RISE = 0.1
"""A null coordinate that rises by this fraction in a last quarter is growing. Linear
growth gives about twice this."""


class Equilibrium(NamedTuple):
    """A candidate for the steady state, and the results of the tests on it."""

    y: State
    t: Array
    """A time at which f has its final form."""
    is_root: Bool[Array, ""]
    """Newton's method converged close by, and no null coordinate drifts there."""
    stationary: Bool[Array, ""]
    """The null coordinates have stopped moving in the solve too."""
    stable: Bool[Array, ""]
    exact: Bool[Array, ""]
    """The solve is on the root, to rounding, so nothing else could move it away."""
    unresolved_growth: Bool[Array, ""]
    """A null coordinate grows by a flow that is about to be lost in f's rounding."""
    pinned: Bool[Array, ""]
    """A switch holds a component at zero, where f is not zero."""
    isolated: Bool[Array, ""]
    """f = 0 alone determines the root."""


def root_radius(rtol: Array) -> Array:
    """The relative distance from the solve's state within which a root is accepted."""
    return jnp.minimum(_RADIUS_RTOLS * rtol, _MAX_RADIUS)


def capped_rtol(rtol: Array) -> Array:
    """`rtol`, but no looser than the value at which `root_radius` reaches its cap."""
    return root_radius(rtol) / _RADIUS_RTOLS


def find_equilibrium(
    problem: Problem,
    segment: Segment,
    always_zero: Flags,
    rtol: Array,
    short_of_steps: Array,
) -> Equilibrium:
    """Look for an equilibrium at the end of `segment`.

    Components that were `always_zero` seed no growth, so stability in them is not
    tested. A search that is `short_of_steps` cannot follow a slow decay much further.
    """
    field, end, peak, signed = problem.field, segment.y, segment.peak, segment.signed
    eps, size = limits_of(end).eps, size_of(end, peak, signed)
    rtol = capped_rtol(rtol)
    terms = field.with_terms(segment.t, end)[1]
    age = segment.t * finite_or_zero(terms / size).max()  # In fastest time scales.
    age = jnp.where(segment.t >= last_time(end), jnp.inf, age)
    cut_short = short_of_steps | (age > eps**-_MAX_AGE_POWER)
    level = jnp.where(cut_short, rtol, eps**_EXTINCT_POWER)
    decaying = (segment.recent_decay > _MIN_DECAY) & (end < level * peak)
    vanishing = ~signed & ((end == 0) | decaying)

    t = _final_time(problem, segment)
    extinct = _without_inflow(problem, t, end, vanishing)
    clamped = always_zero & extinct
    y, linear, converged = _newton(problem, t, segment, extinct, clamped, rtol)
    exact = jnp.abs(y - end) <= limits_of(y).rounding * size
    exact &= always_zero | ~extinct
    y, drifting, stable = lax.cond(
        anywhere(converged),
        lambda: (
            _compensated_step(problem, t, y, linear),
            has_drift(field, t, y, linear),
            linear.is_stable(),
        ),
        lambda: (y, jnp.array(True), jnp.array(False)),
    )
    is_root = converged & ~drifting
    is_root &= ~(extinct & (segment.recent_decay < -_MIN_DECAY)).any()
    if field.reads_time:
        is_root &= _stays_a_root(problem, t, segment, y, linear, rtol)

    stationary, unresolved_growth = _null_motion(segment, linear, extinct, rtol)

    pinned = _is_pinned(problem, segment, vanishing, rtol)
    pinned &= age > eps**-_PINNED_AGE_POWER
    return Equilibrium(
        y=jnp.where(pinned, jnp.where(vanishing, 0, end), y),
        t=t,
        is_root=is_root | pinned,
        stationary=stationary | pinned,
        stable=stable | pinned,
        exact=exact.all(),
        unresolved_growth=converged & unresolved_growth,
        pinned=pinned,
        isolated=~pinned & ~linear.dependent.any(),
    )


def _is_pinned(
    problem: Problem, segment: Segment, vanishing: Flags, rtol: Array
) -> Array:
    """Does the solve stand still, with a component at zero although f > 0 there?"""
    field, y, change = problem.field, segment.y, segment.recent_change
    if not field.may_jump:
        return jnp.array(False)
    times = later_times(problem, segment.t) if field.reads_time else segment.t[None]
    values = jax.vmap(field, (0, None))(times, y)
    pinned = ~segment.signed & (y == 0) & (change == 0) & (values[0] > 0)
    size = size_of(y, segment.peak, segment.signed)
    stationary = vanishing | (jnp.abs(change) <= rtol * size)
    stationary &= ~(segment.recent_decay < -_MIN_DECAY)
    changes_later = jnp.abs(values - values[0]) > rtol * jnp.abs(values[0])
    return pinned.any() & stationary.all() & ~changes_later.any()


def _null_motion(
    segment: Segment, linear: Linearisation, extinct: Flags, rtol: Array
) -> tuple[Array, Array]:
    """`Equilibrium.stationary` and `.unresolved_growth`, from the last quarter.

    A root is not enough: a slow decay can feed a null coordinate without bound.
    """
    duration, change = segment.recent_duration, segment.recent_change
    size = size_of(segment.y, segment.peak, segment.signed)
    size = jnp.where(extinct, segment.peak, size)
    magnitudes, moves = jnp.abs(linear.null), jnp.abs(product(linear.null, change))
    level, eps = product(magnitudes, size), limits_of(size).eps
    noise = _FLOW_ROUNDINGS * eps * duration * product(magnitudes, linear.terms)
    allowed = rtol * level + jnp.minimum(noise, _MAX_ROUNDING_DRIFT * level)
    stationary = (moves <= allowed).all()
    stationary &= linear.regular | (jnp.abs(change) <= rtol * size).all()
    rises = product(magnitudes, jnp.sign(segment.y) * change) > _MIN_RISE * level
    return stationary, (rises & (moves > _MIN_RISE * level) & (moves < noise)).any()


def _final_time(problem: Problem, segment: Segment) -> Array:
    """The latest sampled time at which f is finite."""
    if not problem.field.reads_time:
        return segment.t
    times = later_times(problem, segment.t)
    defined = jnp.isfinite(jax.vmap(problem.field, (0, None))(times, segment.y))
    return jnp.where(defined.all(axis=1), times, segment.t).max()


def _without_inflow(problem: Problem, t: Array, y: State, vanishing: Flags) -> Flags:
    """The largest subset of `vanishing` that has no inflow once all of it is zero."""

    def drop_fed(carry: tuple[Flags, Array]) -> tuple[Flags, Array]:
        value, terms = problem.field.with_terms(t, jnp.where(carry[0], 0, y))
        fed = carry[0] & (jnp.abs(value) > limits_of(y).rounding * terms)
        return carry[0] & ~fed, fed.any()

    start = vanishing, vanishing.any()
    return lax.while_loop(lambda carry: carry[1], drop_fed, start)[0]


class _Iterate(NamedTuple):
    y: State
    anchor: State
    """Its null coordinates are the target: the solve's, with the totals restored."""
    linear: Linearisation
    iterations: Array
    near: Array
    """No iterate has left the neighbourhood of the solve's state."""
    converged: Array


def _newton(
    problem: Problem,
    t: Array,
    segment: Segment,
    extinct: Flags,
    clamped: Flags,
    rtol: Array,
) -> tuple[State, Linearisation, Array]:
    """Newton's method for f = 0: the root, its linearisation, and whether it converged.

    Conserved totals take their initial values, and other null coordinates the solve's.
    The solver's iterations and Optimistix's solve one fixed system. Here the rank, and
    with it the equations, are decided again at each iterate.
    """
    field, end, peak, signed = problem.field, segment.y, segment.peak, segment.signed
    limits, radius = limits_of(end), _RADIUS_RTOLS * rtol
    points = sample_points(problem, segment.t, peak, jnp.zeros_like(clamped))
    rates = SampledRates.of(field, *points)

    def iterate(old: _Iterate) -> _Iterate:
        y, linear = old.y, linearise(field, t, old.y, peak, signed, clamped)
        size = size_of(y, peak, signed)
        terms = jnp.where(
            linear.dependent, product(jnp.abs(linear.null), size), linear.terms
        )
        noise = limits.rounding * product(jnp.abs(linear.inverse), terms)

        def is_within(step: State, relative: Array | float, noise_cap: Array) -> Array:
            allowed = relative * size + jnp.minimum(noise, noise_cap * peak)
            allowed += jnp.where(
                extinct, radius * peak, jnp.where(y == 0, limits.underflow_bound, 0)
            )
            return (jnp.abs(step) <= allowed).all()

        step = linear.step(linear.value, product(linear.null, old.anchor - y))
        # A component that decays algebraically is a null coordinate at zero. Its
        # target is zero, and not the level that the solve has reached.
        step -= linear.step(0 * y, product(linear.null, jnp.where(extinct, step, 0)))
        near = (old.iterations > 0) | is_within(step, radius, rtol)
        new = jnp.where(extinct, 0, y + step)
        lost = lax.cond(
            anywhere(near & linear.dependent.any()),
            lambda: find_totals(linear, rates, problem.y0, new, peak, radius).lost,
            lambda: jnp.zeros_like(y),
        )
        restoring = linear.step(0 * y, lost)
        new += restoring
        near &= (jnp.abs(new - end) <= radius * (size + peak)).all()
        new = jnp.where(extinct | (~signed & (new < 0)), 0, new)
        return _Iterate(
            y=new,
            anchor=old.anchor + restoring,
            linear=linear,
            iterations=old.iterations + 1,
            near=near,
            converged=is_within(new - y, limits.eps**_CONVERGED_POWER, radius),
        )

    first = _Iterate(
        y=jnp.where(extinct, 0, end),
        anchor=end,
        linear=Linearisation.zeros(end),
        iterations=jnp.int32(0),
        near=jnp.array(True),
        converged=jnp.array(False),
    )
    last = lax.while_loop(
        lambda x: x.near & ~x.converged & (x.iterations < _MAX_NEWTON_ITERATIONS),
        iterate,
        first,
    )
    return last.y, last.linear, last.near & last.converged


def _compensated_step(
    problem: Problem, t: Array, y: State, linear: Linearisation
) -> State:
    """One more Newton step, with exact additions: a slow mode magnifies their error."""
    if not problem.field.can_compensate:
        return y
    value = finite_or_zero(jnp.add(*problem.field.with_correction(t, y)))
    new = y + linear.step(value, jnp.zeros_like(y))
    return jnp.where(problem.signed | ((y > 0) & (new > 0)), new, y)


def _stays_a_root(
    problem: Problem,
    t: Array,
    segment: Segment,
    y: State,
    linear: Linearisation,
    rtol: Array,
) -> Array:
    """Is `y`, a root of f at `t`, within `rtol` of a root at all `later_times`?"""
    times = later_times(problem, segment.t)
    values = jax.vmap(problem.field, (0, None))(jnp.append(times, t), y)
    final, noise = values[-1], limits_of(y).rounding * linear.terms
    allowed = rtol * jnp.where(
        y == 0, segment.peak, size_of(y, segment.peak, segment.signed)
    )

    def stays(t: Array, value: State) -> Array:
        change = finite_or_zero(value - final)
        change = jnp.where(jnp.abs(change) > noise, change, 0)
        step = linear.step(change, t * product(linear.null, change))
        fed = (linear.clamped & (change != 0)).any()
        return (jnp.abs(step) <= allowed).all() & ~fed

    return jax.vmap(stays)(times, values[:-1]).all()
