"""Simplified Newton on the collocation equations, each lane on its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Mask, Stages, Vector, anywhere, choose, largest
from .._charts.chart import Chart
from .._charts.switching import Flooding, with_flooded
from .._model.precision import limits_of
from .collocation import STEEP, Equations, Linearisation, is_steep
from .jacobian import Node
from .newton_system import NewtonSystem
from .outlook import Outlook
from .quadrature import Quadrature
from .rates import Rates
from .reuse import Kept, is_outdated, is_resized
from .tolerance import Tolerance

FLOODING = Flooding(at_start=2.0, within_step=20.0)
"""Newton follows inflow in log y for a few e-folds, so it floods later than sweeps."""
_SHARE = 0.01
"""The share of an adaptive step's tolerance that the iteration may use."""
_MAX_ADAPTIVE, _MAX_FIXED = 10, 80
"""Iterations. An adaptive step can shrink instead of insisting; a fixed one cannot."""
_SLOW, _STALLED, _DIVERGING = 0.4, 0.9, 2
"""Contractions at which to renew the Jacobian, to expect no more, and to give up."""
_FAR = 0.3
"""After a relative update this large, the Jacobian is of another state."""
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


class _Trial(NamedTuple):
    aged: Bool[Array, " lanes"]
    """The Jacobian is that of an earlier step."""
    defect: Vector
    """The size of the last round's."""


class Iterate(NamedTuple):
    increments: Stages
    blocked: Stages
    """The part of the last update that would have made a component negative."""
    scale: Stages
    """`Linearisation.scale` before the last update."""
    linear: Mask
    stale: Bool[Array, " lanes"]
    last_norm: Lanes
    running: Bool[Array, " lanes"]
    converged: Bool[Array, " lanes"]
    rounds: Int[Array, " lanes"]
    """Since it last started afresh."""
    trial: _Trial | None = None
    """None if no matrix is kept from step to step."""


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
    guess = _keep_sign(equations.chart, guess)

    def update(carry: tuple[Array, Iterate, Linearisation]) -> tuple:
        count, old, frozen = carry
        now = equations.in_chart(old.linear)
        ys = now.chart.stage_values(old.increments, afresh=True)
        values = now.values(ys)
        frozen = _renewed(system, now, frozen, old, ys, values)
        slopes = now.slopes(rule, old.increments)
        defect = now.rate_from(values, ys) - slopes.rest
        scale = frozen.scale(now, ys)
        step = materialize(frozen.solve(system, now, scale, defect))

        flood = _newly_flooded(now, frozen.steep, values, ys, step)
        proposed = old.increments + step
        highest = jnp.maximum(old.increments, 0) + STEEP
        highest += now.chart.lift
        proposed = jnp.where(~old.linear & (proposed > highest), highest, proposed)
        increments = _keep_sign(now.chart, proposed)

        allowed = _allowed(now, target, increments, slopes)
        change = largest(jnp.abs(increments - old.increments))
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
        # A flooded lane has spent this round, and starts afresh in its new chart.
        restart, trial = largest(flood), old.trial
        if trial is not None:
            # So does one whose old matrix fails it. That shows from the second round.
            size = materialize(largest(jnp.abs(defect)))
            poor = slow | failed | is_outdated(size, trial.defect, allowed)
            restart |= trial.aged & poor
            settled &= ~trial.aged | (count > 0)
            trial = _Trial(trial.aged & ~restart, size)
        rounds = jnp.where(restart, 0, old.rounds + 1)
        new = Iterate(
            jnp.where(restart, jnp.where(flood | old.linear, 0, guess), increments),
            proposed - increments,
            scale,
            old.linear | flood,
            # An adaptive step renews its Jacobian once at most, and all lanes together.
            restart | (slow & ((count == 1) | (not adaptive))),
            jnp.where(restart, jnp.inf, norm),
            restart | ~(settled | failed),
            settled & ~restart,
            rounds,
            trial,
        )
        return count + 1, choose(old.running, new, old), frozen

    linear, yes = equations.chart.linear, jnp.ones(h.shape, bool)
    far, zero = jnp.full_like(h, jnp.inf), jnp.zeros_like(guess)
    start = Iterate(
        guess, zero, zero, linear, yes, far, yes, ~yes, 0 * yes.astype("i4")
    )
    if kept is None:
        first = Linearisation.blank(system, sparsity, guess[0])
    else:
        aged = kept.serves(linear, is_steep(equations.chart, guess))
        start = start._replace(stale=~aged, trial=_Trial(aged, zero[0] + jnp.inf))
        steep = aged & kept.linearisation.steep
        first = kept.linearisation._replace(steep=steep)
    return lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < max_count),
        update,
        (jnp.int32(0), start, first),
    )[1:]


def _renewed(
    system: NewtonSystem,
    equations: Equations,
    frozen: Linearisation,
    now: Iterate,
    ys: Stages,
    values: Stages,
) -> Linearisation:
    """With a new Jacobian in the lanes where it is stale, and factors to suit."""
    chart, h, stale = equations.chart, equations.h, now.stale & now.running
    bare = frozen._replace(factors=None, h=None)

    def linearised() -> Linearisation:
        middle = Node(equations.times, now.increments, ys, values).middle
        steep = frozen.steep | is_steep(chart, now.increments)
        return choose(stale, Linearisation.of(system, equations, middle, steep), bare)

    def factorised(new: Linearisation, h: Lanes) -> Linearisation:
        return new.factorised(system, equations.model.sparsity, chart.linear, h)

    if now.trial is None:
        return lax.cond(
            anywhere(stale), lambda: factorised(linearised(), h), lambda: frozen
        )
    due = stale | (now.running & is_resized(frozen, h))

    def renewed() -> Linearisation:
        new = lax.cond(anywhere(stale), linearised, lambda: bare)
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
    equations: Equations, target: Tolerance, new: Stages, slopes: Rates
) -> Vector:
    start, eps = equations.chart.point, limits_of(new).eps
    end = start.moved(new[-1], equations.model.signed).shallow
    start = start._replace(exponent=jnp.maximum(start.exponent, -(eps**_DEEPEST)))
    return target.allowed(start, new[-1], end, slopes.rest[-1])


def _target(equations: Equations, tolerance: Tolerance | None) -> Tolerance:
    zero, eps = jnp.zeros_like(equations.h), limits_of(equations.h).eps
    if tolerance is None:
        stage0, rtol = equations.stage0, zero + _FIXED_ROUNDINGS * eps
        return Tolerance(rtol, stage0.slack, zero, Outlook.fixed(zero), stage0.history)
    share = jnp.maximum(_SHARE, _LEAST_ROUNDINGS * eps / tolerance.rtol)
    return tolerance._replace(
        rtol=share * tolerance.rtol,
        atol=share * tolerance.atol,
        max_log_error=share * tolerance.max_log_error,
        jitter=None,
    )


def _keep_sign(chart: Chart, increments: Stages) -> Stages:
    least = -chart.point.shallow
    return jnp.where(chart.filling & (increments < least), least, increments)
