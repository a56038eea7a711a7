"""Measuring what a step takes on trust: f's rounding, and its linearity in troughs.

Each is a small change of the state, carried from step to step by the step's own
linear response. So it passes downstream, and fades where the model forgets.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialized
from .._backend.lanes import Lanes, Mask, Vector, anywhere, choose, largest
from .._backend.loops import for_few, unless_idle
from .._charts.chart import chart_rate
from .._charts.history import NOISY, History, underflow_level
from .._charts.point import Point
from .._charts.switching import FirstStage
from .._model.model import Model
from .._model.precision import finite_or_zero, limits_of
from .scheme import Response

_MATTERS = 0.75
"""Noise is kept once its share of the component is this power of eps."""
_MOST_NOISE = 100
"""Roundings of the largest value so far. The bound is infinite where f's slope is."""
_MARGIN = 3
"""Steps grow only if their error is well below what is allowed."""
_MEMORY = 0.7
"""The share of the noise that a step hands on, so that it ends with its source."""
_PROBE = 0.1
"""The largest change of log y that f is shown, so that its response is linear."""
_REAL = 100
"""A response or a doubt of fewer roundings than this is none."""
_ASTRAY = 0.04
"""A rate that changes by this share in each e-fold of lift is too wrong to follow."""
_RIPPLE, _RIPPLE_NOISE = 0.2, 1e-5
"""Its slope in the lift, and about the doubt that rounding may make through it."""


class _Changes(NamedTuple):
    """Of the step's rates, in the chart."""

    rounding: Vector
    """By f's own rounding, all in one direction."""
    scattered: Vector
    """The same with mixed signs and sizes. One of the two may cancel downstream."""
    noise: Vector
    """By the noise that the state already has."""
    lowered: Vector
    """By its doubt, and by lifting the deep components less."""


def audit(
    model: Model,
    stage0: FirstStage,
    h: Lanes,
    start: Point,
    end: Point,
    respond: Response,
    sent_back: Mask,
    due: Array,
) -> tuple[History, Mask]:
    """The history after a step, and the components whose value can no longer be had.

    It costs four calls of f. So it is measured only in lanes where it is `due`, in a
    trough, and while there is noise or doubt. Components were `sent_back` if the step
    tried them in log y, and had to return them to y.
    """
    model, stage0, h, start, end = lax.stop_gradient((model, stage0, h, start, end))
    old, none = stage0.history, jnp.zeros_like(start.linear)
    assert old is not None
    if model.field.is_eager:
        return old, none
    due |= largest(old.has_findings | (stage0.chart.lift > 0))

    @materialized
    def measured() -> tuple[History, Mask]:
        new = _measure(model, stage0, old, h, start.linear, sent_back, end, respond)
        return choose(due, new, (old, none))

    return unless_idle(anywhere(due), measured, (old, none), len(none))


def _measure(
    model: Model,
    stage0: FirstStage,
    old: History,
    h: Lanes,
    linear: Mask,
    sent_back: Mask,
    end: Point,
    respond: Response,
) -> tuple[History, Mask]:
    y, lifted, limits = stage0.y, stage0.chart.lifted, limits_of(h)
    lower = old.doubt - _stand_in(stage0.chart.lift)
    turn = (old.dropped > 0) & (old.dropped == largest(old.dropped))
    unsure = old.noise + jnp.where(old.dropped > 0, y, 0)
    rate, direct = _probe(model, stage0, unsure, lower, turn, h, linear)
    # A step only damps a change, though one that failed can seem to do anything.
    stacked = jnp.stack(direct)
    damped = finite_or_zero(for_few(respond, stacked))
    damped = _Changes(*jnp.clip(damped, -abs(stacked), abs(stacked)))

    size = jnp.where(linear, jnp.abs(end.scale), 1)
    fresh = _MARGIN * jnp.maximum(jnp.abs(damped.rounding), jnp.abs(damped.scattered))
    # The mark of a component that was just dropped is for the deep ones alone.
    marked = old.noise == underflow_level(y)
    before = jnp.where(marked, 0, old.noise / jnp.where(linear, 1, y))
    noise = before + jnp.where(largest(marked), 0, damped.noise)
    # What overshoots zero has not grown.
    noise = jnp.where(before > 0, jnp.maximum(noise, -before), noise)
    noise = jnp.maximum(fresh, _MEMORY * jnp.abs(noise))
    noise = jnp.where((noise > limits.eps**_MATTERS * size) & ~lifted, noise, 0)
    noise *= jnp.where(linear, 1, jnp.minimum(y, end.shallow))
    noise = jnp.minimum(noise, _MOST_NOISE * limits.eps * largest(old.peak))

    # In the linear chart it is the absolute change that carries over.
    kept = jnp.where(linear, jnp.minimum(jnp.abs(y), size), 1)
    doubt = old.doubt * kept + damped.lowered
    doubt = jnp.clip(doubt / jnp.maximum(size, limits.deep), -1, 1)
    doubt = jnp.where((jnp.abs(doubt) > _REAL * limits.eps) & (size > 0), doubt, 0)

    slope = jnp.abs(direct.lowered / lower) / _ASTRAY
    astray = old._replace(doubt=doubt).lost & (slope > jnp.abs(rate))
    # A step that fails for it shows no doubt, but then even the rate's terms change.
    astray |= (slope > direct.rounding / limits.eps) & (jnp.abs(direct.lowered) > 1)
    astray = (astray & ~linear) | (jnp.abs(direct.noise) > jnp.where(linear, y, 1))
    astray &= lifted
    # In log y it would be lifted too, and that seemed a flood: f is not linear there.
    astray |= sent_back & largest(lifted) & (y < underflow_level(y))
    dropped = _queue(old.dropped, astray, turn, jnp.abs(y))
    new = old._replace(
        # What a dropped component feeds learns of it by this noise.
        noise=jnp.where(astray, underflow_level(y), finite_or_zero(noise)),
        doubt=jnp.where(dropped > 0, 0, doubt),
        dropped=dropped,
    )
    # To come back it must pass the level at which f sees it, and be rising there.
    regrows = turn & linear & (direct.lowered > 0)
    # With little doubt it truly is deep, and a stiff one wobbles by as much as that.
    surely_deep = (end.exponent != 0) & (jnp.abs(old.doubt) < _ASTRAY)
    regrows |= old.lost & lifted & ~linear & ~astray & (rate > 0) & ~surely_deep
    return new, regrows | (new.lost & (jnp.abs(end.shallow) > limits.negligible))


def _stand_in(lift: Vector) -> Vector:
    """A few e-folds for each `lift`, by which the true state lies lower.

    The ripple tells groups apart at any depth, as far as rounding in the lift allows.
    """
    height = 1 / (1 + limits_of(lift).eps * lift / _RIPPLE_NOISE)
    return jnp.log1p(lift) + height * jnp.sin(_RIPPLE * lift)


def _probe(
    model: Model,
    stage0: FirstStage,
    noise: Vector,
    lower: Vector,
    seeded: Mask,
    h: Lanes,
    linear: Mask,
) -> tuple[Vector, _Changes]:
    """The rates, and their changes. A `seeded` component shows its own growth."""
    y, limits = stage0.y, limits_of(h)
    gain = _PROBE / (_PROBE + largest(jnp.abs(lower)))
    seed = jnp.where(seeded, underflow_level(y), 0)
    states = jnp.stack([y, y + noise, y * jnp.exp(gain * lower), y + seed])
    values, terms = model.field.each(
        functools.partial(model.with_term_sizes, stage0.t), states
    )
    rates = h * chart_rate(values, states, linear, model.per_capita)
    rounding = limits.eps * abs(h * chart_rate(terms[0], y, linear, model.per_capita))
    change = jnp.where(seeded, rates[3], rates[2]) - rates[0]
    real = jnp.abs(change) > _REAL * rounding
    scattered = rounding * jnp.cos(lax.broadcasted_iota(y.dtype, y.shape, 0) ** 2 * 2)
    changes = (
        rounding,
        scattered,
        rates[1] - rates[0],
        jnp.where(real, change / gain, 0),
    )
    return rates[0], _Changes(*map(finite_or_zero, changes))


def _queue(waits: Vector, joining: Mask, turn: Mask, y: Vector) -> Vector:
    """The dropped components' places in the queue for a probe, one at a time."""
    index = lax.broadcasted_iota(y.dtype, y.shape, 0)
    back = 1 + index / len(y)
    waits = jnp.where(joining | turn, back, waits + (waits > 0))
    return jnp.where(y < NOISY * underflow_level(y), waits, 0)
