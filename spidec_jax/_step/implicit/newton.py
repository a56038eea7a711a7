"""Simplified Newton on the collocation equations, each lane on its own."""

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

_SHARES = 0.01, 0.1
"""The share of a step's tolerance for the iteration: the root of rtol, within these."""
_MAX_ADAPTIVE, _MAX_FIXED = 10, 80
"""Iterations. An adaptive step can shrink instead of insisting; a fixed one cannot."""
_SLOW, _STALLED, _DIVERGING = 0.4, 0.9, 2
"""Contractions at which to renew the Jacobian, to expect no more, and to give up."""
_FAR = 0.3
"""After a relative update this large, the Jacobian is of another state."""
_LEAP, _PRODUCTION_RISE = 10.0, 20.0
"""After an update of log y past the first, a small one is no proof of convergence. A
rise by the second factor is inflow."""
_LEAST_TO_COME = 0.1
"""The error left is at least this share of the last update, however fast it fell."""
_FIXED_ROUNDINGS = 20
"""With no tolerance, iterate until the updates are this many times eps."""
_FIXED_NOISE = -0.25
"""Updates that stop shrinking are noise, if within this power of eps of that."""
_FIXED_AHEAD = 1e3
"""With no tolerance, the steps over which what leaves zero is expected to fill."""
_LEAST_ROUNDINGS = 10
"""Newton's tolerance is at least this many times eps."""


class Iterate(NamedTuple):
    before: Stages
    states: Stages
    defect: Stages
    """The increments before the last update, what f saw at those, and their defect."""
    proposed: Stages
    """The increments after it, before `keep_sign`."""
    linear: Mask
    stale: Bool[Array, " lanes"]
    last_norm: Lanes
    running: Bool[Array, " lanes"]
    converged: Bool[Array, " lanes"]
    rounds: Int[Array, " lanes"]
    """Since it last started afresh."""
    near: Int[Array, " lanes"]
    """Since then, or since an update leapt to where the Jacobian may be any other."""
    aged: Bool[Array, " lanes"] | None
    """The Jacobian is an earlier step's. None if no step hands its own on."""


def iterate(
    rule: Quadrature,
    system: NewtonSystem,
    equations: Equations,
    guess: Stages,
    tolerance: Tolerance | None,
    kept: ReusedJacobian | None,
) -> tuple[Iterate, Linearisation]:
    h, sparsity = equations.h, equations.model.sparsity
    adaptive, eps = tolerance is not None, limits_of(h).eps
    most, noise = (_MAX_ADAPTIVE, 1.0) if adaptive else (_MAX_FIXED, eps**_FIXED_NOISE)
    target = _target(equations, tolerance)
    guess = keep_sign(equations, guess)
    guess = materialize(perturbed(equations, guess) if adaptive else guess)

    def update(carry: tuple[Array, Iterate, Linearisation]) -> tuple:
        count, old, frozen = carry
        now = equations._replace(linear=old.linear)
        before = materialize(keep_sign(now, old.proposed))
        ys = now.states(before)
        values = now.values(ys)
        frozen = _renewed(system, now, frozen, old, Node(now.times, before, ys, values))
        slopes = now.slopes(rule, before)
        defect = materialize(now.rate_from(values, ys) - slopes.rest)
        step = materialize(frozen.solve(system, now, frozen.scale(now, ys), defect))
        dominated = _newly_production_dominated(now, frozen.steep, values, ys, step)

        proposed, highest = before + step, jnp.maximum(before, 0) + STEEP
        proposed = jnp.where(~old.linear & (proposed > highest), highest, proposed)
        increments = materialize(keep_sign(now, proposed))
        allowed = _allowed(rule, now, target, frozen, increments, ys[-1], slopes)
        change = largest(jnp.abs(increments - before))
        norm = materialize(largest(change / allowed))
        contraction = norm / old.last_norm
        to_come = jnp.maximum(contraction / (1 - contraction), _LEAST_TO_COME)
        to_come = jnp.where(jnp.isinf(old.last_norm), 1, to_come)
        settled = jnp.where(
            contraction > _STALLED,
            (old.stale | adaptive) & (norm < noise),
            norm * to_come < 1,
        )
        failed = jnp.isnan(norm) | (adaptive & (contraction > _DIVERGING))
        size = jnp.where(old.linear, jnp.abs(now.y + increments[-1]), 1)
        slow = (contraction > _SLOW) | largest(change > _FAR * size + allowed)
        if adaptive:
            ends = at_ends(defect)
            large_defect = is_large_defect(
                ends, allowed, at_ends(proposed == increments)
            )
            falsely_converged = (old.near == 1) & is_false_convergence(
                ends, at_ends(old.defect), large_defect
            )
            settled &= ~falsely_converged & (
                (old.near > 0) | ~largest(largest(large_defect))
            )
            failed |= falsely_converged

        # A flooded lane has spent this round, and starts afresh in y.
        restart = largest(dominated)
        if old.aged is not None:  # So does one whose old matrix fails it.
            restart |= old.aged & (slow | failed)
        restart = materialize(restart)
        leapt = largest((change > _LEAP) & ~old.linear)
        afresh = jnp.where(dominated | old.linear, 0, guess)
        new = Iterate(
            before=before,
            states=ys,
            defect=defect,
            proposed=jnp.where(restart, afresh, proposed),
            linear=old.linear | dominated,
            # An adaptive step renews its Jacobian once at most, and all lanes together.
            stale=restart | (slow & ((count == 1) | (not adaptive))),
            last_norm=jnp.where(restart, jnp.inf, norm),
            running=restart | ~(settled | failed),
            converged=settled & ~restart,
            rounds=jnp.where(restart, 0, old.rounds + 1),
            near=jnp.where(restart | leapt, 0, old.near + 1),
            aged=None if old.aged is None else old.aged & ~restart,
        )
        return count + 1, choose(old.running, new, old), frozen

    yes, none = jnp.ones(h.shape, bool), jnp.zeros(h.shape, jnp.int32)
    zero, aged = jnp.zeros_like(guess), None
    if kept is None:
        first = Linearisation.blank(system, sparsity, guess[0])
    else:
        aged = kept.serves(equations, guess)
        first = kept.linearisation._replace(steep=aged & kept.linearisation.steep)
    start = Iterate(
        before=zero,
        states=zero,
        defect=zero,
        proposed=guess,
        linear=equations.linear,
        stale=yes if aged is None else ~aged,
        last_norm=jnp.full_like(h, jnp.inf),
        running=yes,
        converged=~yes,
        rounds=none,
        near=none,
        aged=aged,
    )
    return lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < most),
        update,
        (jnp.int32(0), start, first),
    )[1:]


def _renewed(
    system: NewtonSystem,
    equations: Equations,
    frozen: Linearisation,
    now: Iterate,
    nodes: Node,
) -> Linearisation:
    """With a new Jacobian in the lanes where it is stale, and factors to suit."""
    h, stale = equations.h, now.stale & now.running
    bare, sparsity = frozen._replace(factors=None, h=None), equations.model.sparsity

    def linearised() -> Linearisation:
        steep = frozen.steep & ~equations.linear
        return choose(stale, Linearisation.of(system, equations, nodes, steep), bare)

    if now.aged is None:
        return lax.cond(
            anywhere(stale),
            lambda: linearised().factorised(system, sparsity, h),
            lambda: frozen,
        )
    due = stale | (now.running & is_resized(frozen, h))

    def renewed() -> Linearisation:
        new = lax.cond(anywhere(stale), linearised, lambda: bare)
        assert frozen.h is not None
        return new.factorised(system, sparsity, jnp.where(due, h, frozen.h))

    return lax.cond(anywhere(due), renewed, lambda: frozen)


@materialized
def _newly_production_dominated(
    equations: Equations, steep: Mask, values: Stages, ys: Stages, step: Stages
) -> Mask:
    # A stiff component's h f / y is huge at the least error, so judge a flood by
    # the rise that Newton asks for; unless its model is in log y, and asks for 1.
    (model, start, linear, _, h), point = equations, equations.start.point
    dominated = jnp.where(
        steep | point.is_rescaled,
        is_production_dominated(point, h * start.growth, h * values / ys),
        largest(step) > _PRODUCTION_RISE,
    )
    return dominated & ~linear & (not model.is_proportional)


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
    """For a step by `increments`, whose end f last saw as `y`."""
    # A huge change of log y excuses its own rounding only if all the nodes share it.
    # Otherwise an iterate that has run away at the end would raise its own tolerance.
    shares = rule.grid[1:, None, None].astype(y.dtype)
    shared = smallest(jnp.abs(increments) * (1 / shares))
    increment = jnp.where(equations.linear, increments[-1], shared)
    noise = target.noise(equations, frozen.stiffness(equations))
    return target.allowed(equations, increment, y, slopes.rest[-1], noise)


def _target(equations: Equations, tolerance: Tolerance | None) -> Tolerance:
    zero, eps = jnp.zeros_like(equations.h), limits_of(equations.h).eps
    if tolerance is None:
        rtol, most = zero + _FIXED_ROUNDINGS * eps, largest(jnp.abs(equations.y))
        atol = jnp.where(equations.start.point.leaving_zero, rtol * most, 0)
        ahead = zero + _FIXED_AHEAD
        return Tolerance(rtol, atol, zero, ahead, most, ahead * jnp.abs(equations.h))
    share = jnp.clip(jnp.sqrt(tolerance.rtol), *_SHARES)
    share = jnp.maximum(share, _LEAST_ROUNDINGS * eps / tolerance.rtol)
    return tolerance._replace(
        rtol=share * tolerance.rtol,
        atol=share * tolerance.atol,
        cap=share * tolerance.cap,
    )


def keep_sign(equations: Equations, increments: Stages) -> Stages:
    least = -equations.y
    return jnp.where(equations.bounded & (increments < least), least, increments)
