"""Going back over a step that ended at a switch.

If the inputs delay the root by τ, the state goes on for that long by the old f, and not
by the new: its tangent jumps by τ times their difference.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.lanes import Lanes, Vector, anywhere, choose, spread, total
from .._backend.traced import Use
from .._loops.ivp import IVP
from .._loops.trail import Flip
from .._model.flips import Place
from .._model.sliding import Hybrid, Modes
from .._steps.dense_output import increment_at
from .._steps.quadrature import Quadrature
from .._steps.rates import Rates
from .cotangents import add


def cut_short(rule: Quadrature, rates: Rates, share: Lanes, crossed: Array) -> Rates:
    """The rates of the step that spans this `share` of theirs, where it `crossed`."""

    def shortened() -> Rates:
        series = rates.through(rule.mean_series)

        def rate_at(node: Array) -> Vector:
            curve = lambda tau: increment_at(series, tau)  # noqa: E731
            return jax.jvp(curve, (node * share,), (share,))[1]

        new = jax.vmap(rate_at)(jnp.asarray(rule.grid, share.dtype))
        return choose(crossed, Rates(share * rates.first, new[1:]), rates)

    return lax.cond(anywhere(crossed), shortened, lambda: rates)


def over_switch(
    during: Callable[[IVP], IVP],
    inputs: IVP,
    flip: Flip,
    end: Place,
    to_y: Vector,
    to_inputs: IVP,
) -> tuple[Vector, IVP]:
    """The cotangents of y and the inputs before the switch, from those after it."""

    def margin(inputs: IVP, at: Place) -> Lanes:
        gauge = during(inputs).model.each_member(Hybrid.gauge, flip.held, *at)
        return total(jnp.where(flip.lead & flip.moves, gauge.margin, 0))

    def jumped() -> tuple[Vector, IVP]:
        model = during(inputs).model
        after = model.during(None, Modes(flip.after, None, None), False)
        old, new = (x.velocity(*end, Use.SELDOM) for x in (model, after))
        motion = spread(Place(jnp.ones_like(end.t), old), len(flip.moves))
        _, slope = jax.jvp(lambda at: margin(inputs, at), (end,), (motion,))
        sound = flip.moves & (slope != 0)
        weight = jnp.where(sound, total(to_y * (new - old)) / slope, 0)
        more_inputs, more = eqx.filter_vjp(margin, inputs, end)[1](weight)
        return to_y + more.y, add(to_inputs, more_inputs)

    return lax.cond(anywhere(flip.moves), jumped, lambda: (to_y, to_inputs))
