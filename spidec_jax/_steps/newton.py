"""Simplified Newton on the collocation equations, each lane on its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._backend.fusion import materialize, materialized
from .._backend.lanes import Lanes, Mask, Stages, anywhere, choose, largest
from .._charts.chart import Chart
from .._charts.switching import Flooding, with_flooded
from .._model.precision import limits_of
from .collocation import Equations, Linearisation
from .jacobian import Node
from .newton_system import NewtonSystem
from .outlook import Outlook
from .quadrature import Quadrature
from .rates import Rates
from .tolerance import Tolerance

FLOODING = Flooding(at_start=2.0, within_step=20.0)
"""Newton follows inflow in log y for a few e-folds, so it floods later than sweeps."""
_SHARE = 0.01
"""The share of an adaptive step's tolerance that the iteration may use."""
_STEEP = 3.0
"""E-folds in one step beyond which no polynomial follows y."""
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


def iterate(
    rule: Quadrature,
    system: NewtonSystem,
    equations: Equations,
    guess: Stages,
    tolerance: Tolerance | None,
) -> tuple[Iterate, Linearisation]:
    h = equations.h
    adaptive, eps = tolerance is not None, limits_of(h).eps
    max_count, noise = (
        (_MAX_ADAPTIVE, 1.0) if adaptive else (_MAX_FIXED, eps**_FIXED_NOISE)
    )
    target = _target(equations, tolerance)
    guess = _keep_sign(equations.chart, guess)

    def linearise(
        now: Equations, increments: Stages, ys: Stages, values: Stages, steep: Mask
    ) -> Linearisation:
        middle = rule.size // 2
        steep |= (largest(jnp.abs(increments)) > _STEEP) | now.chart.lifted
        return Linearisation.of(system, now, Node(*(x[middle] for x in (now.times, increments, ys, values))), steep)

    def update(carry: tuple[Array, Iterate, Linearisation]) -> tuple:
        count, old, frozen = carry
        now = equations.in_chart(old.linear)
        ys = now.chart.stage_values(old.increments, afresh=True)
        values = now.values(ys)
        frozen = lax.cond(
            anywhere(old.stale & old.running),
            lambda: choose(
                old.stale & old.running,
                linearise(now, old.increments, ys, values, frozen.steep),
                frozen._replace(factors=None),
            ).factorised(system, now),
            lambda: frozen,
        )
        slopes = now.slopes(rule, old.increments)
        defect = now.rate_from(values, ys) - slopes.rest
        scale = frozen.scale(now, ys)
        step = materialize(frozen.solve(system, now, scale, defect))

        flood = _newly_flooded(now, frozen.steep, values, ys, step)
        proposed = old.increments + step
        highest = jnp.maximum(old.increments, 0) + _STEEP
        highest += now.chart.lift
        proposed = jnp.where(~old.linear & (proposed > highest), highest, proposed)
        increments = _keep_sign(now.chart, proposed)

        norm = _update_norm(now, target, old.increments, increments, slopes)
        contraction = norm / old.last_norm
        to_come = jnp.maximum(contraction / (1 - contraction), _LEAST_TO_COME)
        to_come = jnp.where(jnp.isinf(old.last_norm), 1, to_come)
        # A flooded lane has spent this round, and starts afresh in its new chart.
        restart = largest(flood)
        converged = ~restart & jnp.where(
            contraction > _STALLED,
            (old.stale | adaptive) & (norm < noise),
            norm * to_come < 1,
        )
        failed = ~restart & (jnp.isnan(norm) | (adaptive & (contraction > _DIVERGING)))
        # An adaptive step renews its Jacobian once at most, and all lanes together.
        slow = (contraction > _SLOW) | (norm * target.rtol > _FAR)
        new = Iterate(
            jnp.where(restart, jnp.where(flood | old.linear, 0, guess), increments),
            proposed - increments,
            scale,
            old.linear | flood,
            restart | (slow & ((count == 1) | (not adaptive))),
            jnp.where(restart, jnp.inf, norm),
            ~(converged | failed),
            converged,
        )
        return count + 1, choose(old.running, new, old), frozen

    linear, yes = equations.chart.linear, jnp.ones(h.shape, bool)
    blank = jax.eval_shape(lambda: linearise(equations, guess, guess, guess, linear).factorised(system, equations))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    far, zero = jnp.full_like(h, jnp.inf), jnp.zeros_like(guess)
    start = Iterate(guess, zero, zero, linear, yes, far, yes, ~yes)
    return lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < max_count),
        update,
        (jnp.int32(0), start, blank),
    )[1:]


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
def _update_norm(
    equations: Equations, target: Tolerance, old: Stages, new: Stages, slopes: Rates
) -> Lanes:
    start, eps = equations.chart.point, limits_of(new).eps
    end = start.moved(new[-1], equations.model.signed).shallow
    start = start._replace(exponent=jnp.maximum(start.exponent, -(eps**_DEEPEST)))
    allowed = target.allowed(start, new[-1], end, slopes.rest[-1])
    return largest(largest(jnp.abs(new - old)) / allowed)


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
