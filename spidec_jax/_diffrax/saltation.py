"""The saltation matrix: the derivative across a jump in f that lies inside a step.

If the inputs delay the jump by τ, the state follows the old f for that long, not the
new one. So its tangent jumps by τ times their difference. Under `diffeqsolve`, error
control makes the step across a jump tiny, and the next step adds this term at its
start.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._coordinates.point import Point
from .._model.mode_changes import Place
from .._model.model import Model
from .._model.precision import finite_or_zero, limits_of
from .._model.sliding import HybridSystem
from .._model.switches import UNLOCATED_JUMPS
from .._xla.lanes import anywhere
from .._xla.settings import solver_settings


@eqx.filter_custom_jvp
def past_jumps(model: Model, point: Point, now: Place, before: Place) -> Point:
    """Return `point`, adding to its tangent the term of each jump since `before`.

    `now` is the time and the state as f sees them at `point`.
    """
    return point


@past_jumps.def_jvp
@solver_settings()
def _(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    model, unlocated = primals[0].with_switches()
    if unlocated:
        warnings.warn(UNLOCATED_JUMPS, RuntimeWarning, stacklevel=1)
    if model.switches is None or not model.switches.programs.jumps.any():
        return past_jumps(*primals), tangents[1]
    return past_jumps(*primals), eqx.filter_jvp(_shifted, primals, tangents)[1]


def _shifted(model: Model, point: Point, now: Place, before: Place) -> Point:
    """`point`, plus terms that are zero but have the jumps' derivatives."""
    model, y = model.with_switches()[0], point.y
    fixed, now_fixed, before = lax.stop_gradient((model, now, before))
    old, crossed = fixed.each_member(_crossed_jumps, before, now_fixed)

    def changes() -> tuple[Array, Array]:
        moving = Place(now.t, now_fixed.y + (y - lax.stop_gradient(y)))
        switch_values = model.each_member(
            HybridSystem.read_switches, old, *moving
        ).switch_value
        per_switch_value = fixed.each_member(
            _jump_sensitivities, old, crossed, now_fixed
        )
        moved = switch_values - lax.stop_gradient(switch_values)
        moved = jnp.where(crossed, moved, 0)[:, None]
        # A rescaled component's jump goes to its exponent, unless it is an inflow: that
        # is unbounded relative to y, and goes to the offset.
        rate = per_switch_value / jnp.where(point.is_rescaled, now_fixed.y, 1)
        in_log = point.is_rescaled & (jnp.abs(rate) < limits_of(y).unbounded)
        both = jnp.where(in_log, 0, per_switch_value), jnp.where(in_log, rate, 0)
        return (both[0] * moved).sum(axis=0), (both[1] * moved).sum(axis=0)

    zero = jnp.zeros_like(y)
    added, e_folds = lax.cond(anywhere(crossed), changes, lambda: (zero, zero))
    point = point._replace(exponent=point.exponent + e_folds)
    return point.with_offset(added if point.offset is None else point.offset + added)


def _crossed_jumps(
    hybrid: HybridSystem, before: Place, now: Place
) -> tuple[Array, Array]:
    """The modes at `before`, and the jumps of f that have been crossed since."""
    old = hybrid.natural_modes(*before)
    return old, (hybrid.read_switches(old, *now).natural != old) & hybrid.programs.jumps


def _jump_sensitivities(
    hybrid: HybridSystem, old: Array, crossed: Array, now: Place
) -> Array:
    """The derivative of y in each switching function. Switches flip in index order."""
    reading, index = hybrid.read_switches(old, *now), jnp.arange(len(old))
    floors = jnp.where(crossed, -jnp.inf, jnp.full_like(reading.switch_value, jnp.inf))

    def velocity(flips: Array, at: Place) -> Array:
        chosen = jnp.where(crossed & (index < flips), reading.natural, old)
        used = hybrid.read_switches(chosen, *now, floors).used
        return hybrid.velocity(hybrid.held_value(used, *at), at.y)

    motion = velocity(index[0], now)
    slopes = hybrid.slopes(old, *now, jnp.ones_like(now.t), motion)

    def jump(k: Array, switch_value: Array, slope: Array) -> Array:
        # Extrapolate back to the root, where a mere kink contributes no jump.
        since = finite_or_zero(switch_value / slope)
        root = Place(now.t - since, now.y - since * motion)
        before, after = jax.vmap(velocity, (0, None))(jnp.stack([k, k + 1]), root)
        return (after - before) / slope

    jumps = jax.vmap(jump)(index, reading.switch_value, slopes)
    return jnp.where(crossed[:, None], finite_or_zero(jumps), 0)
