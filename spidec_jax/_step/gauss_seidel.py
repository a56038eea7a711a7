"""Gauss-Seidel sweeps: the nodes in turn, each seeing the corrections before it.

They have the fixed point of the paper's sweeps, and come as near it in two as those do
in three or four. To Q r, a node adds the Adams-Bashforth integral of the changes that
the sweep has made to r so far.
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

STIFF = 2.2
"""A predicted step is stable to 2.4 e-folds of the fastest decay. From this many, it
goes without prediction and with Q's own weights, and its limit is then 9.3."""
MODE_MISS = 4.0
"""The step errs in a mode by up to this many times `mode_error`."""

_SWEEPS = 2
"""After a prediction, a third would gain less than its five calls of f cost."""
_TOP_WEIGHT = 10.0
"""With so little error from the sweeps, the top Legendre term carries the estimate."""
_FORGETTING = 0.3
"""A step shows the fastest decay only while it is excited, so the estimate fades
by no more than this share."""
_LEAVING_ZERO = 0.25
"""A component in y that changes by this share of itself in a step is filling."""


class Swept(NamedTuple):
    rates: Rates
    states: Stages
    seen: Vector
    """The increment at which f last saw the step's end."""
    shift: Vector
    response: Vector
    """How the last sweep changed that increment, and the rate there."""


def gauss_seidel_sweeps(
    rule: Quadrature,
    state_at: Callable[[Vector], Vector],
    rate_at: Callable[[Array, Vector], Vector],
    guess: Rates,
    stiff: Bool[Array, " lanes"],
) -> Swept:
    """`rate_at(m, state_at(increment))` is the rate at node m.

    In `stiff` lanes a change counts as it does in Q: less accurate, but more stable.
    """
    first, Q = guess.first, rule.matrix
    of_new = np.tril(Q[:, 1:], -1), rule.adams_bashforth
    # One more row keeps the last rate, which the sweep then overwrites in place.
    last = np.eye(rule.size + 1)[-1:]
    of_old = [np.vstack([Q - np.pad(x, ((0, 0), (1, 0))), last]) for x in of_new]
    new = jnp.asarray(np.stack(of_new, -1), first.dtype)

    def sweep(_: Array, carry: tuple[Stages, Stages, Vector, Vector, Vector]) -> tuple:
        base = materialize(Rates(first, carry[0]).through_either(stiff, *of_old))

        def visit(m: Array, carry: tuple[Stages, Stages, Vector]) -> tuple:
            rates, states, _ = carry
            weights = [jnp.where(stiff, *w) for w in materialize(_row(new, m))[:-1]]
            terms = (w * rates[j] for j, w in enumerate(weights))
            increment = materialize(functools.reduce(jnp.add, terms, _row(base, m)))
            states = with_row(states, m, state_at(increment))
            return with_row(rates, m, rate_at(m, _row(states, m))), states, increment

        return *repeat(rule.size, visit, carry[:3]), carry[2], base[-1]

    start = guess.rest, jnp.zeros_like(guess.rest), first, first, first
    rates, states, seen, seen_before, rate_before = repeat(_SWEEPS, sweep, start)
    shift, response = seen - seen_before, rates[-1] - rate_before
    return Swept(Rates(first, rates), states, seen, shift, response)


def _row(rows: Array, m: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, m, 0, False, allow_negative_indices=False)


@dataclass(frozen=True)
class GaussSeidel(Sweeps):
    """Two such sweeps from a prediction. A fixed step takes the paper's sweeps."""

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
        rule, (model, start, linear, times, h) = self.rule, equations
        predictor, history = control.predictor, control.history
        span = jnp.abs(h)
        stiff = materialize(span * history.decay > STIFF)
        trend = predictor.trend(rule, jnp.where(stiff, 0, predictor.ratio(h)))
        first = materialize(equations.first)
        guess = first + equations.predicted(trend)

        def state_at(increment: Vector) -> Vector:
            return apply_increment(start.y, increment, linear, model.signed)

        def rate_at(m: Array, y: Vector) -> Vector:
            return equations.rate_from(model(_row(times, m), y, Use.EACH_NODE), y)

        swept = gauss_seidel_sweeps(rule, state_at, rate_at, Rates(first, guess), stiff)
        increment = materialize(swept.rates.through(rule.matrix[-1]))
        rates, states, seen, *_ = swept
        error = jnp.maximum(
            jnp.abs(increment - seen),
            quadrature_error(rule, model, rates, _TOP_WEIGHT),
        )
        found = _rayleigh(equations, control, swept)
        old = span * history.decay
        decay = jnp.maximum(found, old + _FORGETTING * (found - old))
        known = jnp.isfinite(found) & (span > 0)
        decay = materialize(jnp.where(known, decay / span, history.decay))
        return Outcome(
            linear=linear,
            rates=swept.rates,
            states=swept.states,
            increment=increment,
            gain=rates.times(start.y, states).through(rule.matrix[-1]),
            error=error,
            stiffness=span * jnp.abs(decay),
            history=history._replace(decay=decay),
        )


def _rayleigh(equations: Equations, control: Control, swept: Swept) -> Lanes:
    """E-folds of decay in what the last sweep changed, which is the fastest mode."""
    y, change = jnp.abs(equations.y), jnp.abs(swept.seen)
    # Relative to itself, each link of a chain that fills would seem a fast mode.
    fills = largest(equations.linear & (change > _LEAVING_ZERO * y))
    absolute = jnp.where(equations.linear, 1, y) / jnp.maximum(
        control.tolerance.most, control.tolerance.unit
    )
    relative = jnp.where(equations.linear, 1 / (y + limits_of(y).floor), 1)
    weight = jnp.where(fills, absolute, relative)
    shift = swept.shift * weight
    found = -total(shift * (swept.response * weight)) / total(shift * shift)
    if equations.model.stays_in_log:
        return found
    # f sees nothing below zero, so it hides the mode that throws a rise back there.
    thrown = equations.bounded & (swept.rates.first > 0) & (y + swept.seen < 0)
    return jnp.where(largest(thrown) & ~(found > STIFF), STIFF, found)
