"""Simplified Newton on the collocation equations, each lane on its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._backend.fusion import once
from .._backend.lanes import Lanes, Mask, Stages, anywhere, choose, largest
from .._charts.chart import Chart
from .._charts.switching import Flooding, flooded
from .._model.precision import limits_of
from .collocation import Equations, Linearisation
from .newton_system import NewtonSystem
from .quadrature import Quadrature
from .step import Tolerance

FLOODING = Flooding(2.0, 20.0)
_SHARE = 0.01
"""The share of an adaptive step's tolerance that the iteration may use."""
_STEEP = 3.0
"""E-folds in one step beyond which no polynomial follows y."""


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
    model, h = equations.model, equations.h
    adaptive, eps = tolerance is not None, limits_of(h).eps
    # An adaptive step can shrink instead of insisting. Without a tolerance, go on to
    # rounding, and accept a floor of noise some way above it.
    max_count, noise = (10, 1.0) if adaptive else (80, eps**-0.25)
    target = _target(equations, tolerance)
    guess = _keep_sign(equations.chart, guess)

    def linearise(
        now: Equations, increments: Stages, ys: Stages, steep: Mask
    ) -> Linearisation:
        middle = rule.size // 2
        steep |= (largest(jnp.abs(increments)) > _STEEP) | now.chart.lifted
        return Linearisation.of(system, now, increments[middle], ys[middle], steep)

    def update(carry: tuple[Array, Iterate, Linearisation]) -> tuple:
        count, old, frozen = carry
        now = equations.in_chart(old.linear)
        ys = now.visible(old.increments)
        frozen = lax.cond(
            anywhere(old.stale & old.running),
            lambda: choose(
                old.stale & old.running,
                linearise(now, old.increments, ys, frozen.steep),
                frozen,
            ),
            lambda: frozen,
        )
        values = once(model.at_nodes(now.times, ys))
        slopes = now.slopes(rule, old.increments)
        defect = now.rate_from(values, ys) - slopes.rest
        scale = frozen.scale(now, ys)
        step = once(frozen.solve(system, now, scale, defect))

        # A stiff component's h f / y is huge at the least error, so judge a flood by
        # the rise that Newton asks for; unless its model is in log y, and asks for 1.
        first = h * now.opening.per_capita_rate
        flood = jnp.where(
            frozen.steep,
            flooded(now.chart, first, h * values, ys, FLOODING),
            largest(step) > FLOODING.within_step,
        )
        flood = once(flood & ~old.linear & (not model.per_capita))
        proposed = old.increments + step
        highest = jnp.maximum(old.increments, 0) + _STEEP
        highest += now.chart.lift
        proposed = jnp.where(~old.linear & (proposed > highest), highest, proposed)
        increments = _keep_sign(now.chart, proposed)

        end = now.chart.point.moved(increments[-1], model.signed).shallow
        # However deep a component, f needs its ratios to the others.
        start = now.chart.point
        start = start._replace(exponent=jnp.maximum(start.exponent, -(eps**-0.5)))
        allowed = target.allowed(start, increments[-1], end, slopes.rest[-1])
        norm = once(largest(largest(jnp.abs(increments - old.increments)) / allowed))
        contraction = norm / old.last_norm
        to_come = jnp.maximum(contraction / (1 - contraction), 0.1)
        to_come = jnp.where(jnp.isinf(old.last_norm), 1, to_come)
        # A flooded lane has spent this round, and starts afresh in its new chart.
        restart = largest(flood)
        converged = ~restart & jnp.where(
            contraction > 0.9,
            (old.stale | adaptive) & (norm < noise),
            norm * to_come < 1,
        )
        failed = ~restart & (jnp.isnan(norm) | (adaptive & (contraction > 2)))
        # An adaptive step renews its Jacobian once at most, and all lanes together.
        slow = (contraction > 0.4) | (norm * target.rtol > 0.3)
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
    blank = jax.eval_shape(linearise, equations, guess, guess, linear)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    far, zero = jnp.full_like(h, jnp.inf), jnp.zeros_like(guess)
    start = Iterate(guess, zero, zero, linear, yes, far, yes, ~yes)
    return lax.while_loop(
        lambda carry: anywhere(carry[1].running) & (carry[0] < max_count),
        update,
        (jnp.int32(0), start, blank),
    )[1:]


def _target(equations: Equations, tolerance: Tolerance | None) -> Tolerance:
    zero, eps = jnp.zeros_like(equations.h), limits_of(equations.h).eps
    if tolerance is None:
        slack = equations.opening.slack[None]
        return Tolerance(zero + 20 * eps, slack, zero, zero + 1e3, zero + jnp.inf)
    share = jnp.maximum(_SHARE, 10 * eps / tolerance.rtol)
    return tolerance._replace(
        rtol=share * tolerance.rtol,
        atol=share * tolerance.atol,
        max_log_error=share * tolerance.max_log_error,
        jitter=None,
    )


def _keep_sign(chart: Chart, increments: Stages) -> Stages:
    least = -chart.point.shallow
    return jnp.where(chart.filling & (increments < least), least, increments)
