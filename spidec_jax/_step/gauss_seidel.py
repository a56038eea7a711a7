"""Gauss-Seidel sweeps, in which each node uses the new rates of the nodes before it.

They have the same fixed point as the paper's sweeps, and two of them come as near it as
three or four of the paper's. Each node's increment is Q r, plus the Adams-Bashforth
integral of the changes that the sweep has made to r so far.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._coordinates.increment import apply_increment
from .._jaxpr.traced import Use
from .._model.precision import limits_of
from .._xla.fusion import materialize
from .._xla.lanes import Lanes, Stages, Vector, anywhere, choose, largest, total
from .._xla.loops import repeat
from .._xla.rows import with_row
from .equations import Equations
from .quadrature import Quadrature
from .rates import Rates
from .scheme import Control, Outcome
from .sweeps import Sweeps, quadrature_error

MODE_ERROR_FACTOR = 4.0
"""A step's error in a linear mode is up to this many times the next Taylor term."""

_STIFF_DECAY = 2.2
"""A predicted step is stable to h λ = -2.4. Once -h λ exceeds this value, the step
drops the prediction and uses Q's own weights, which is stable to -9.3."""
_NUM_SWEEPS = 2
"""After a prediction, a third sweep would gain less than its five calls of f cost."""
_TOP_WEIGHT = 10.0
"""The sweeps leave little error, so the top Legendre term has to carry the estimate."""
_FORGETTING = 0.3
"""A step shows the fastest mode only while it is excited, so the estimate of its decay
moves only this share of the way to a lower value."""
_LEAVING_ZERO = 0.25
"""A component in y that changes by this share of itself in a step is leaving zero."""


class SweepResult(NamedTuple):
    """The last iterate, and how much the last sweep changed it."""

    rates: Rates
    states: Stages
    end_increment: Vector
    """The increment at which f was last called at the step's end."""
    increment_change: Vector
    """The last sweep's change to `end_increment`."""
    rate_change: Vector
    """The last sweep's change to the rate at the step's end."""


class _Iterate(NamedTuple):
    rates: Stages
    states: Stages
    end_increment: Vector
    previous_increment: Vector
    previous_rate: Vector


def gauss_seidel_sweeps(
    rule: Quadrature,
    state_at: Callable[[Vector], Vector],
    rate_at: Callable[[Array, Vector], Vector],
    guess: Rates,
    stiff: Bool[Array, " lanes"],
) -> SweepResult:
    """Sweep from `guess`. `rate_at(m, state_at(increment))` is the rate at node m.

    `stiff` lanes weight the changes by the lower triangle of Q instead of by
    Adams-Bashforth, which is less accurate but more stable.
    """
    first, Q = guess.first, rule.matrix
    # Weights of this sweep's rates and of the last sweep's, as (stiff, non-stiff).
    of_new = np.tril(Q[:, 1:], -1), rule.adams_bashforth
    # One more row keeps the last rate, which the sweep then overwrites in place.
    last = np.eye(rule.size + 1)[-1:]
    of_old = [np.vstack([Q - np.pad(x, ((0, 0), (1, 0))), last]) for x in of_new]
    new = jnp.asarray(np.stack(of_new, -1), first.dtype)

    def sweep(_: Array, old: _Iterate) -> _Iterate:
        base = materialize(Rates(first, old.rates).through_either(stiff, *of_old))

        def visit(m: Array, carry: tuple[Stages, Stages, Vector]) -> tuple:
            rates, states, _ = carry
            weights = [jnp.where(stiff, *w) for w in materialize(_row(new, m))[:-1]]
            terms = (w * rates[j] for j, w in enumerate(weights))
            increment = materialize(functools.reduce(jnp.add, terms, _row(base, m)))
            states = with_row(states, m, state_at(increment))
            return with_row(rates, m, rate_at(m, _row(states, m))), states, increment

        carry = old.rates, old.states, old.end_increment
        rates, states, increment = repeat(rule.size, visit, carry)
        return _Iterate(
            rates=rates,
            states=states,
            end_increment=increment,
            previous_increment=old.end_increment,
            previous_rate=base[-1],
        )

    start = _Iterate(
        rates=guess.rest,
        states=jnp.zeros_like(guess.rest),
        end_increment=first,
        previous_increment=first,
        previous_rate=first,
    )
    final = repeat(_NUM_SWEEPS, sweep, start)
    return SweepResult(
        rates=Rates(first, final.rates),
        states=final.states,
        end_increment=final.end_increment,
        increment_change=final.end_increment - final.previous_increment,
        rate_change=final.rates[-1] - final.previous_rate,
    )


def _row(rows: Array, m: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, m, 0, False, allow_negative_indices=False)


@dataclass(frozen=True)
class GaussSeidel(Sweeps):
    """The default `Scheme`: Gauss-Seidel sweeps, or the paper's in a fixed step."""

    @property
    def is_tuned(self) -> bool:
        return True

    def __call__(self, equations: Equations, control: Control | None) -> Outcome:
        fixed = functools.partial(super().__call__, equations, control)
        if control is None:
            return fixed()
        if (as_fixed := control.as_fixed) is None:
            return self._adaptive(equations, control)
        outcome = self._adaptive(equations, control)
        return lax.cond(
            anywhere(as_fixed),
            lambda: choose(as_fixed, fixed(), outcome),
            lambda: outcome,
        )

    def _adaptive(self, equations: Equations, control: Control) -> Outcome:
        rule, model, start = self.rule, equations.model, equations.start
        linear, times, h = equations.linear, equations.times, equations.h
        predictor, history = control.predictor, control.history
        span = jnp.abs(h)
        stiff = materialize(span * history.decay > _STIFF_DECAY)
        trend = predictor.trend(rule, jnp.where(stiff, 0, predictor.ratio(h)))
        first = materialize(equations.first)
        guess = first + equations.predicted(trend)

        def state_at(increment: Vector) -> Vector:
            return apply_increment(start.y, increment, linear, model.signed)

        def rate_at(m: Array, y: Vector) -> Vector:
            return equations.rate_from(model(_row(times, m), y, Use.EACH_NODE), y)

        swept = gauss_seidel_sweeps(rule, state_at, rate_at, Rates(first, guess), stiff)
        increment = materialize(swept.rates.through(rule.matrix[-1]))
        rates, states = swept.rates, swept.states
        # The larger of the residual at the last node and the quadrature's error.
        error = jnp.maximum(
            jnp.abs(increment - swept.end_increment),
            quadrature_error(rule, model, rates, _TOP_WEIGHT),
        )
        # The estimate of the fastest decay rises at once, and falls gradually.
        found = _fastest_decay(equations, control, swept)
        old = span * history.decay
        decay = jnp.maximum(found, old + _FORGETTING * (found - old))
        known = jnp.isfinite(found) & (span > 0)
        decay = materialize(jnp.where(known, decay / span, history.decay))
        return Outcome(
            linear=linear,
            rates=rates,
            states=states,
            increment=increment,
            integral_of_f=rates.in_y(start.y, states).through(rule.matrix[-1]),
            error=error,
            stiffness=span * jnp.abs(decay),
            history=history._replace(decay=decay),
        )


def _fastest_decay(equations: Equations, control: Control, swept: SweepResult) -> Lanes:
    """-h λ of the fastest mode, as the Rayleigh quotient of the last sweep's change."""
    y, change = jnp.abs(equations.y), jnp.abs(swept.end_increment)
    # The norm is relative, unless a component is leaving zero: relative to its own
    # size, each link of a chain that fills from zero would look like a fast mode.
    leaving_zero = largest(equations.linear & (change > _LEAVING_ZERO * y))
    absolute = jnp.where(equations.linear, 1, y) / jnp.maximum(
        control.tolerance.largest_peak, control.tolerance.unit
    )
    relative = jnp.where(equations.linear, 1 / (y + limits_of(y).floor), 1)
    weight = jnp.where(leaving_zero, absolute, relative)
    shift = swept.increment_change * weight
    found = -total(shift * (swept.rate_change * weight)) / total(shift * shift)
    if equations.model.stays_in_log:
        return found
    # A component that starts by rising and ends below zero shows an instability. The
    # quotient misses it, because f is never called at a negative value.
    unstable = (
        equations.bounded & (swept.rates.first > 0) & (y + swept.end_increment < 0)
    )
    return jnp.where(largest(unstable) & ~(found > _STIFF_DECAY), _STIFF_DECAY, found)
