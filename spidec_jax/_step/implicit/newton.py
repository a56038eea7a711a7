"""Simplified Newton on the collocation equations, each lane on its own.

The stopping test is the usual one: with a contraction rate θ, the error left is about θ
/ (1 - θ) times the last update. `norm` is that update over Newton's tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._coordinates.choice import is_production_dominated
from ..._model.precision import limits_of
from ..._xla.fusion import materialize, materialized
from ..._xla.lanes import (
    Lanes,
    Mask,
    Stages,
    Vector,
    anywhere,
    choose,
    largest,
    smallest,
)
from ..equations import Equations
from ..quadrature import Quadrature
from ..rates import Rates
from ..tolerance import Tolerance
from .false_convergence import at_ends, is_false_convergence, is_large_defect, perturbed
from .linear_solvers import NewtonSystem
from .linearisation import STEEP, Linearisation, Node
from .reuse import ReusedJacobian, is_resized

_MIN_TOLERANCE_SHARE = 0.01
"""Newton gets the share √rtol of the step's tolerance, but at least this."""
_MAX_TOLERANCE_SHARE = 0.1
"""The upper bound on that share, which applies at a loose rtol."""
_MAX_ADAPTIVE_ITERATIONS = 10
"""Few, because an adaptive step can be retried with a smaller size."""
_MAX_FIXED_ITERATIONS = 80
"""Many, because a fixed step has no second try."""
_SLOW_CONTRACTION = 0.4
"""Above this contraction rate, the Jacobian should be recomputed."""
_STALLED_CONTRACTION = 0.9
"""Above this contraction rate, further iterations gain nothing."""
_DIVERGING_CONTRACTION = 2
"""Above this contraction rate, an adaptive step gives up."""
_LARGE_RELATIVE_UPDATE = 0.3
"""After a relative update this large, the Jacobian no longer fits the iterate."""
_LARGE_LOG_UPDATE = 10.0
"""After an update of log y this large, the test for false convergence is repeated."""
_PRODUCTION_RISE = 20.0
"""An update that raises log y by more than this marks a production-dominated component.
The linear model is in y, so it asks for about that factor in y."""
_MIN_ERROR_FACTOR = 0.1
"""The error left is at least this share of the last update, however fast it fell."""
_FIXED_ROUNDINGS = 20
"""With no tolerance, iterate until the updates are this many times eps."""
_FIXED_STALL_EXPONENT = -0.25
"""With no tolerance, stalled updates count as rounding error if their scaled norm is
below this power of eps."""
_FIXED_STEPS_AHEAD = 1e3
"""With no tolerance, a component leaving zero is taken to rise for this many steps."""
_MIN_ROUNDINGS = 10
"""Newton's tolerance is at least this many times eps."""


class Iterate(NamedTuple):
    """The state of the iteration."""

    evaluated: Stages
    """The increments at which f was last evaluated, before the last update."""
    states: Stages
    """The states that f was given for `evaluated`."""
    defect: Stages
    """The defect in the rates at `evaluated`."""
    proposed: Stages
    """The increments after the last update, not yet clipped at zero."""
    linear: Mask
    stale: Bool[Array, " lanes"]
    """The next iteration must recompute the Jacobian."""
    last_norm: Lanes
    """The last update over Newton's tolerance; infinite at a start or restart."""
    running: Bool[Array, " lanes"]
    converged: Bool[Array, " lanes"]
    iterations: Int[Array, " lanes"]
    """Counted from the last restart."""
    near_iterations: Int[Array, " lanes"]
    """Iterations since the last restart or update above `_LARGE_LOG_UPDATE`."""
    is_reused: Bool[Array, " lanes"] | None
    """The Jacobian is from an earlier step. None if Jacobians are never reused."""


def _remaining_error_factor(contraction: Lanes, last_norm: Lanes) -> Lanes:
    """The error left, over the last update; 1 until there is a contraction rate."""
    factor = jnp.maximum(contraction / (1 - contraction), _MIN_ERROR_FACTOR)
    return jnp.where(jnp.isinf(last_norm), 1, factor)


def _has_stalled(contraction: Lanes) -> Array:
    return contraction > _STALLED_CONTRACTION


def _is_acceptable_stall(norm: Lanes, fresh_jacobian: Array, adaptive: bool) -> Array:
    """A fixed step allows for more rounding error, but only with a fresh Jacobian."""
    limit = 1.0 if adaptive else limits_of(norm).eps ** _FIXED_STALL_EXPONENT
    return (fresh_jacobian | adaptive) & (norm < limit)


def _has_converged(
    norm: Lanes, contraction: Lanes, old: Iterate, adaptive: bool
) -> Array:
    factor = _remaining_error_factor(contraction, old.last_norm)
    return jnp.where(
        _has_stalled(contraction),
        _is_acceptable_stall(norm, old.stale, adaptive),
        norm * factor < 1,
    )


def _has_diverged(norm: Lanes, contraction: Lanes, adaptive: bool) -> Array:
    return jnp.isnan(norm) | (adaptive & (contraction > _DIVERGING_CONTRACTION))


def _needs_new_jacobian(
    contraction: Lanes, change: Vector, size: Vector, allowed: Vector
) -> Array:
    slow = contraction > _SLOW_CONTRACTION
    return slow | largest(change > _LARGE_RELATIVE_UPDATE * size + allowed)


def _is_defect_cleared(large_defect: Array, old: Iterate) -> Array:
    """A large defect needs a second iteration, to test for false convergence."""
    return (old.near_iterations > 0) | ~largest(largest(large_defect))


def iterate(
    rule: Quadrature,
    system: NewtonSystem,
    equations: Equations,
    guess: Stages,
    tolerance: Tolerance | None,
    reused: ReusedJacobian | None,
) -> tuple[Iterate, Linearisation]:
    """Iterate from `guess`, and return the last iterate and its linearisation.

    With no `tolerance`, as in a fixed step, the iteration goes on to rounding error.
    """
    h, sparsity = equations.h, equations.model.sparsity
    adaptive = tolerance is not None
    max_iterations = _MAX_ADAPTIVE_ITERATIONS if adaptive else _MAX_FIXED_ITERATIONS
    target = _newton_tolerance(equations, tolerance)
    guess = clip_at_zero(equations, guess)
    guess = materialize(perturbed(equations, guess) if adaptive else guess)

    def update(carry: tuple[Array, Iterate, Linearisation]) -> tuple:
        count, old, frozen = carry
        now = equations._replace(linear=old.linear)
        evaluated = materialize(clip_at_zero(now, old.proposed))
        ys = now.states(evaluated)
        values = now.values(ys)
        nodes = Node(t=now.times, increment=evaluated, y=ys, value=values)
        frozen = _refreshed(system, now, frozen, old, nodes)
        slopes = now.slopes(rule, evaluated)
        defect = materialize(now.rate_from(values, ys) - slopes.rest)
        step = materialize(frozen.solve(system, now, frozen.scale(now, ys), defect))
        dominated = _newly_production_dominated(now, frozen.steep, values, ys, step)

        # One update raises log y by at most `STEEP` above the iterate or the start.
        proposed, highest = evaluated + step, jnp.maximum(evaluated, 0) + STEEP
        proposed = jnp.where(~old.linear & (proposed > highest), highest, proposed)
        increments = materialize(clip_at_zero(now, proposed))
        allowed = _allowed(rule, now, target, frozen, increments, ys[-1], slopes)
        change = largest(jnp.abs(increments - evaluated))
        norm = materialize(largest(change / allowed))
        contraction = norm / old.last_norm
        converged = _has_converged(norm, contraction, old, adaptive)
        failed = _has_diverged(norm, contraction, adaptive)
        size = jnp.where(old.linear, jnp.abs(now.y + increments[-1]), 1)
        slow = _needs_new_jacobian(contraction, change, size, allowed)
        if adaptive:
            ends, unclipped = at_ends(defect), at_ends(proposed == increments)
            large_defect = is_large_defect(ends, allowed, unclipped)
            falsely_converged = (old.near_iterations == 1) & is_false_convergence(
                ends, at_ends(old.defect), large_defect
            )
            converged &= ~falsely_converged & _is_defect_cleared(large_defect, old)
            failed |= falsely_converged

        # A lane restarts with its production-dominated components in y. It also
        # restarts, with a new Jacobian, if a reused one is slow or fails.
        restart = largest(dominated)
        if old.is_reused is not None:
            restart |= old.is_reused & (slow | failed)
        restart = materialize(restart)
        large_update = largest((change > _LARGE_LOG_UPDATE) & ~old.linear)
        restart_guess = jnp.where(dominated | old.linear, 0, guess)
        new = Iterate(
            evaluated=evaluated,
            states=ys,
            defect=defect,
            proposed=jnp.where(restart, restart_guess, proposed),
            linear=old.linear | dominated,
            # Restarts aside, an adaptive step recomputes its Jacobian only after the
            # second iteration, so that all lanes do it together.
            stale=restart | (slow & ((count == 1) | (not adaptive))),
            last_norm=jnp.where(restart, jnp.inf, norm),
            running=restart | ~(converged | failed),
            converged=converged & ~restart,
            iterations=jnp.where(restart, 0, old.iterations + 1),
            near_iterations=jnp.where(
                restart | large_update, 0, old.near_iterations + 1
            ),
            is_reused=None if old.is_reused is None else old.is_reused & ~restart,
        )
        return count + 1, choose(old.running, new, old), frozen

    all_lanes, zero_count = jnp.ones(h.shape, bool), jnp.zeros(h.shape, jnp.int32)
    zero, is_reused = jnp.zeros_like(guess), None
    if reused is None:
        first = Linearisation.zeros(system, sparsity, guess[0])
    else:
        is_reused = reused.is_usable(equations, guess)
        steep = is_reused & reused.linearisation.steep
        first = reused.linearisation._replace(steep=steep)
    start = Iterate(
        evaluated=zero,
        states=zero,
        defect=zero,
        proposed=guess,
        linear=equations.linear,
        stale=all_lanes if is_reused is None else ~is_reused,
        last_norm=jnp.full_like(h, jnp.inf),
        running=all_lanes,
        converged=~all_lanes,
        iterations=zero_count,
        near_iterations=zero_count,
        is_reused=is_reused,
    )
    return lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < max_iterations),
        update,
        (jnp.int32(0), start, first),
    )[1:]


def _refreshed(
    system: NewtonSystem,
    equations: Equations,
    frozen: Linearisation,
    now: Iterate,
    nodes: Node,
) -> Linearisation:
    """Recompute the Jacobian where it is stale; refactorise there or if h changed."""
    h, stale = equations.h, now.stale & now.running
    sparsity = equations.model.sparsity
    unfactorised = frozen._replace(factors=None, h=None)

    def linearised() -> Linearisation:
        steep = frozen.steep & ~equations.linear
        new = Linearisation.of(system, equations, nodes, steep)
        return choose(stale, new, unfactorised)

    if now.is_reused is None:
        return lax.cond(
            anywhere(stale),
            lambda: linearised().factorised(system, sparsity, h),
            lambda: frozen,
        )
    refactorise = stale | (now.running & is_resized(frozen, h))

    def refreshed() -> Linearisation:
        new = lax.cond(anywhere(stale), linearised, lambda: unfactorised)
        assert frozen.h is not None
        return new.factorised(system, sparsity, jnp.where(refactorise, h, frozen.h))

    return lax.cond(anywhere(refactorise), refreshed, lambda: frozen)


@materialized
def _newly_production_dominated(
    equations: Equations, steep: Mask, values: Stages, ys: Stages, step: Stages
) -> Mask:
    # A stiff component's h f / y is huge at the least error, so judge by the rise that
    # Newton asks for. A steep or rescaled component is judged by h f / y all the same:
    # linearised in log y, the update would be only about 1.
    start, point, h = equations.start, equations.start.point, equations.h
    dominated = jnp.where(
        steep | point.is_rescaled,
        is_production_dominated(point, h * start.growth, h * values / ys),
        largest(step) > _PRODUCTION_RISE,
    )
    return dominated & ~equations.linear & (not equations.model.is_proportional)


@materialized
def _allowed(
    rule: Quadrature,
    equations: Equations,
    target: Tolerance,
    frozen: Linearisation,
    increments: Stages,
    y: Vector,
    slopes: Rates,
) -> Vector:
    """Newton's tolerance for each component. `y` is the last node's latest state."""
    # The tolerance allows for the rounding of a huge change of log y only if all the
    # nodes share that change. Otherwise an iterate that has run away at the last node
    # would raise its own tolerance.
    shares = rule.grid[1:, None, None].astype(y.dtype)
    shared = smallest(jnp.abs(increments) * (1 / shares))
    increment = jnp.where(equations.linear, increments[-1], shared)
    noise = target.noise(equations, frozen.stiffness(equations))
    return target.allowed(equations, increment, y, slopes.rest[-1], noise)


def _newton_tolerance(equations: Equations, tolerance: Tolerance | None) -> Tolerance:
    """Newton's tolerance: a share of the step's, or near rounding error without one."""
    zero, eps = jnp.zeros_like(equations.h), limits_of(equations.h).eps
    if tolerance is None:
        rtol, most = zero + _FIXED_ROUNDINGS * eps, largest(jnp.abs(equations.y))
        atol = jnp.where(equations.start.point.leaving_zero, rtol * most, 0)
        ahead = zero + _FIXED_STEPS_AHEAD
        return Tolerance(
            rtol=rtol,
            atol=atol,
            cap=zero,
            steps_to_save=ahead,
            largest_peak=most,
            age=ahead * jnp.abs(equations.h),
        )
    share = jnp.clip(
        jnp.sqrt(tolerance.rtol), _MIN_TOLERANCE_SHARE, _MAX_TOLERANCE_SHARE
    )
    share = jnp.maximum(share, _MIN_ROUNDINGS * eps / tolerance.rtol)
    return tolerance._replace(
        rtol=share * tolerance.rtol,
        atol=share * tolerance.atol,
        cap=share * tolerance.cap,
    )


def clip_at_zero(equations: Equations, increments: Stages) -> Stages:
    """Limit `increments` so that no non-negative component in y falls below zero."""
    lower_bound = -equations.y
    return jnp.where(
        equations.bounded & (increments < lower_bound), lower_bound, increments
    )
