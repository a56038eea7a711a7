"""Simplified Newton on the collocation equations, each lane on its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._backend.fusion import materialize, materialized
from .._backend.lanes import (
    Lanes,
    Mask,
    Stages,
    Vector,
    anywhere,
    choose,
    largest,
    smallest,
)
from .._charts.chart import Chart
from .._charts.switching import Flooding, with_flooded
from .._model.precision import limits_of
from .blindness import at_ends, is_blind, is_in_doubt, shaken
from .collocation import STEEP, Equations, Linearisation, is_steep
from .jacobian import Node
from .newton_system import NewtonSystem
from .outlook import Outlook
from .quadrature import Quadrature
from .rates import Rates
from .reuse import Kept, is_resized
from .tolerance import Tolerance

FLOODING = Flooding(at_start=2.0, within_step=20.0)
"""Newton follows inflow in log y for a few e-folds, so it floods later than sweeps."""
_SHARES = 0.01, 0.1
"""The share of a step's tolerance for the iteration: the root of rtol, within these."""
_MAX_ADAPTIVE, _MAX_FIXED = 10, 80
"""Iterations. An adaptive step can shrink instead of insisting; a fixed one cannot."""
_SLOW, _STALLED, _DIVERGING = 0.4, 0.9, 2
"""Contractions at which to renew the Jacobian, to expect no more, and to give up."""
_FAR = 0.3
"""After a relative update this large, the Jacobian is of another state."""
_LEAP = 10.0
"""After an update of log y this large, a small one is no proof of convergence."""
_LEAST_TO_COME = 0.1
"""The error left is at least this share of the last update, however fast it fell."""
_FIXED_ROUNDINGS = 20
"""With no tolerance, iterate until the updates are this many times eps."""
_FIXED_NOISE = -0.25
"""Updates that stop shrinking are noise, if within this power of eps of that."""
_DEEPEST = -0.5
"""Depth excuses error only up to this power of eps: f needs deep values' ratios."""
_LEAST_ROUNDINGS = 10
"""Newton's tolerance is at least this many times eps."""


class Iterate(NamedTuple):
    proposed: Stages
    """The increments, before `keep_sign`."""
    scale: Stages
    """`Linearisation.scale` before the last update."""
    linear: Mask
    stale: Bool[Array, " lanes"]
    last_norm: Lanes
    running: Bool[Array, " lanes"]
    converged: Bool[Array, " lanes"]
    rounds: Int[Array, " lanes"]
    """Since it last started afresh."""
    near: Int[Array, " lanes"]
    """Since then, or since an update leapt to where the Jacobian may be any other."""
    aged: Bool[Array, " lanes"] | None = None
    """The Jacobian is an earlier step's. None if no step hands its own on."""


def iterate(
    rule: Quadrature,
    system: NewtonSystem,
    equations: Equations,
    guess: Stages,
    tolerance: Tolerance | None,
    kept: Kept | None = None,
) -> tuple[Iterate, Linearisation]:
    h, sparsity = equations.h, equations.model.sparsity
    adaptive, eps = tolerance is not None, limits_of(h).eps
    max_count, noise = (
        (_MAX_ADAPTIVE, 1.0) if adaptive else (_MAX_FIXED, eps**_FIXED_NOISE)
    )
    target = _target(equations, tolerance)
    guess = keep_sign(equations.chart, guess)
    guess = shaken(equations, guess) if adaptive else guess

    def update(carry: tuple[Array, Iterate, Linearisation, Array]) -> tuple:
        count, old, frozen, last_ends = carry
        now = equations.in_chart(old.linear)
        before = materialize(keep_sign(now.chart, old.proposed))
        ys = now.chart.stage_values(before, afresh=True)
        values = now.values(ys)
        frozen = _renewed(system, now, frozen, old, Node(now.times, before, ys, values))
        slopes = now.slopes(rule, before)
        defect = now.rate_from(values, ys) - slopes.rest
        scale = frozen.scale(now, ys)
        step = materialize(frozen.solve(system, now, scale, defect))

        flood = _newly_flooded(now, frozen.steep, values, ys, step)
        proposed = before + step
        highest = jnp.maximum(before, 0) + STEEP
        highest += now.chart.lift
        proposed = jnp.where(~old.linear & (proposed > highest), highest, proposed)
        increments = materialize(keep_sign(now.chart, proposed))

        allowed = _allowed(rule, now, target, increments, ys[-1], slopes)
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
        slow = (contraction > _SLOW) | (norm * target.rtol > _FAR)
        ends = materialize(at_ends(defect))
        if adaptive:
            free = at_ends(proposed == increments) & ~now.chart.liftable
            in_doubt = is_in_doubt(ends, allowed, free)
            blind = (old.near == 1) & is_blind(ends, last_ends, in_doubt)
            settled &= ~blind & ((old.near > 0) | ~largest(largest(in_doubt)))
            failed |= blind
        # A flooded lane has spent this round, and starts afresh in its new chart.
        restart = largest(flood)
        if old.aged is not None:  # So does one whose old matrix fails it.
            restart |= old.aged & (slow | failed)
        restart = materialize(restart)
        rounds = jnp.where(restart, 0, old.rounds + 1)
        leapt = largest((change > _LEAP) & ~old.linear & ~now.chart.liftable)
        new = Iterate(
            jnp.where(restart, jnp.where(flood | old.linear, 0, guess), proposed),
            scale,
            old.linear | flood,
            # An adaptive step renews its Jacobian once at most, and all lanes together.
            restart | (slow & ((count == 1) | (not adaptive))),
            jnp.where(restart, jnp.inf, norm),
            restart | ~(settled | failed),
            settled & ~restart,
            rounds,
            jnp.where(restart | leapt, 0, old.near + 1),
            None if old.aged is None else old.aged & ~restart,
        )
        return count + 1, choose(old.running, new, old), frozen, ends

    linear, yes = equations.chart.linear, jnp.ones(h.shape, bool)
    far, zero = jnp.full_like(h, jnp.inf), jnp.zeros_like(guess)
    none = jnp.zeros(h.shape, jnp.int32)
    start = Iterate(guess, zero, linear, yes, far, yes, ~yes, none, none)
    if kept is None:
        first = Linearisation.blank(system, sparsity, guess[0])
    else:
        aged = kept.serves(linear, is_steep(equations.chart, guess))
        start = start._replace(stale=~aged, aged=aged)
        steep = aged & kept.linearisation.steep
        first = kept.linearisation._replace(steep=steep)
    return lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < max_count),
        update,
        (jnp.int32(0), start, first, at_ends(zero)),
    )[1:3]


def _renewed(
    system: NewtonSystem,
    equations: Equations,
    frozen: Linearisation,
    now: Iterate,
    nodes: Node,
) -> Linearisation:
    """With a new Jacobian in the lanes where it is stale, and factors to suit."""
    chart, h, stale = equations.chart, equations.h, now.stale & now.running
    bare = frozen._replace(factors=None, h=None)

    def linearised() -> Linearisation:
        steep = frozen.steep | is_steep(chart, nodes.increment)
        return choose(
            stale, Linearisation.of(system, equations, nodes.middle, steep), bare
        )

    def factorised(new: Linearisation, h: Lanes) -> Linearisation:
        return new.factorised(system, equations.model.sparsity, chart.linear, h)

    if now.aged is None:
        return lax.cond(
            anywhere(stale), lambda: factorised(linearised(), h), lambda: frozen
        )
    due = stale | (now.running & is_resized(frozen, h))

    def renewed() -> Linearisation:
        new = lax.cond(anywhere(stale), linearised, lambda: bare)
        assert frozen.h is not None
        return factorised(new, jnp.where(due, h, frozen.h))

    return lax.cond(anywhere(due), renewed, lambda: frozen)


@materialized
def _newly_flooded(
    equations: Equations, steep: Mask, values: Stages, ys: Stages, step: Stages
) -> Mask:
    # A stiff component's h f / y is huge at the least error, so judge a flood by
    # the rise that Newton asks for; unless its model is in log y, and asks for 1.
    linear = equations.chart.linear
    flood = jnp.where(
        steep,
        with_flooded(linear, equations.stage0, equations.h, values, ys, FLOODING),
        largest(step) > FLOODING.within_step,
    )
    return flood & ~linear & (not equations.model.per_capita)


@materialized
def _allowed(
    rule: Quadrature,
    equations: Equations,
    target: Tolerance,
    increments: Stages,
    y: Vector,
    slopes: Rates,
) -> Vector:
    """For a step by `increments`, whose end f last saw as `y`."""
    start, eps = equations.chart.point, limits_of(y).eps
    # A huge change of log y excuses its own rounding only if all the nodes share it.
    # Otherwise an iterate that has run away at the end would raise its own tolerance.
    shares = rule.grid[1:, None, None].astype(y.dtype)
    shared = materialize(smallest(jnp.abs(increments) * (1 / shares)))
    increment = jnp.where(start.linear, increments[-1], shared)
    end = jnp.where(equations.chart.lifted, 0, y)
    start = start._replace(exponent=jnp.maximum(start.exponent, -(eps**_DEEPEST)))
    return target.allowed(start, increment, end, slopes.rest[-1])


def _target(equations: Equations, tolerance: Tolerance | None) -> Tolerance:
    zero, eps = jnp.zeros_like(equations.h), limits_of(equations.h).eps
    if tolerance is None:
        stage0, rtol = equations.stage0, zero + _FIXED_ROUNDINGS * eps
        return Tolerance(rtol, stage0.slack, zero, Outlook.fixed(zero), stage0.history)
    share = jnp.clip(jnp.sqrt(tolerance.rtol), *_SHARES)
    share = jnp.maximum(share, _LEAST_ROUNDINGS * eps / tolerance.rtol)
    return tolerance._replace(
        rtol=share * tolerance.rtol,
        atol=share * tolerance.atol,
        max_log_error=share * tolerance.max_log_error,
        jitter=None,
    )


def keep_sign(chart: Chart, increments: Stages) -> Stages:
    least = -chart.point.shallow
    return jnp.where(chart.filling & (increments < least), least, increments)
