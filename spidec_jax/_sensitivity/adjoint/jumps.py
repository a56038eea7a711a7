"""The adjoint across a step's end, where a dose, a switch or an event may act.

It is the transpose of the code that the solve itself ran there. If the inputs delay
that time, the state goes on for so long by the old f, and not by the new.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._coordinates.increment import rate_in_coordinates
from ..._integrate.events.crossing import reach
from ..._integrate.events.switching_functions import Path
from ..._integrate.ivp import IVP, Position, pass_stop
from ..._jaxpr.traced import Use
from ..._step.dense_output import DenseOutput
from ..._step.variational.equation import coordinate
from ..._xla.lanes import Lanes, Mask, Vector, anywhere, choose, largest, spread
from .cotangents import Cotangent, add
from .substep import Substep

_SLOPE_ERROR = 100
"""In tolerances, the most by which a step's slope errs between its nodes."""


def over_jump(
    inputs: IVP,
    fixed: IVP,
    at: Substep,
    arrives: Array,
    after: tuple[Vector, Mask, Lanes],
    unchanged: Cotangent,
    to_inputs: IVP,
) -> tuple[Cotangent, Lanes, IVP]:
    """The cotangents of y, t and the inputs, just before the end of the step.

    `after` holds w, its additive components and the cotangent of t, just after it.
    """
    step, (w, additive, to_t), ivp = at.step, after, eqx.combine(inputs, fixed)
    at_stop = step.t1 >= ivp.schedule.next_stop(step.passed)
    crossed = (
        jnp.zeros_like(arrives)
        if step.crossing is None
        else largest(step.crossing.lead)
    )
    jumps = arrives & (at_stop | crossed)

    here, span = at.end, step.span

    def arrival(
        rate: Vector, inputs: IVP, change: Cotangent, t: Lanes
    ) -> tuple[Vector, Lanes]:
        """Of the state's tangent line, which is all that a first derivative sees."""
        ivp = eqx.combine(inputs, fixed).during(step.passed, step.modes)
        point = here._replace(
            scale=here.scale
            + jnp.where(here.linear, change.y, here.scale * change.log),
            offset=jnp.where(here.linear, 0, change.y),
        )
        line = DenseOutput(point, rate[None], None, ivp.model.signed, None)
        position = Position(t, point, step.passed, step.modes)
        t1 = jnp.where(at_stop & ~crossed, ivp.schedule.next_stop(step.passed), t)
        end = line.moved((t1 - t) / span)
        if step.crossing is None:
            position = pass_stop(ivp, position._replace(t=t1, point=end))[0]
        else:
            path = Path(ivp, position, t + span, line)
            position = reach(path, (t1, end), step.crossing, jumps).position
        return coordinate(position.point, additive), position.t

    def jumped() -> tuple[Cotangent, Lanes, IVP]:
        zero, rate = jnp.zeros_like(w), at.samples.slope[-1]
        if step.crossing is not None:
            rate = _rate_at_root(ivp, at)
        _, pull = eqx.filter_vjp(
            functools.partial(arrival, rate),
            spread(inputs, len(to_t)),
            Cotangent(zero, zero),
            step.reached,
        )
        more, found, before = pull((w, to_t))
        found = found._replace(log=jnp.where(here.linear, found.y * at.y, found.log))
        return choose(jumps, (found, before, add(to_inputs, more)), passed)

    passed = unchanged, jnp.where(jumps, -at.along_f(unchanged), to_t), to_inputs
    acts = ivp.schedule.amounts is not None or step.crossing is not None
    if not acts and not jax.tree.leaves(inputs.schedule):
        return passed
    return lax.cond(anywhere(jumps), jumped, lambda: passed)


def _rate_at_root(ivp: IVP, at: Substep) -> Vector:
    """From f, so that it cancels that after the root wherever f does not jump.

    But where stiffness magnifies the error of y, the polynomial's slope is the better.
    """
    step, y, slope = at.step, at.samples.y[-1], at.samples.slope[-1]
    model, linear = ivp.during(step.passed, step.modes).model, step.dense.start.linear
    value = model(ivp.schedule.user_time(step.reached, step.passed), y, Use.SELDOM)
    h = ivp.schedule.direction * step.span
    rate = h * rate_in_coordinates(value, y, linear, model.per_capita)
    assert ivp.rtol is not None
    size = jnp.where(linear, largest(jnp.abs(y)), 1) + jnp.abs(slope)
    stiff = largest(~(jnp.abs(rate - slope) <= _SLOPE_ERROR * ivp.rtol * size))
    return jnp.where(stiff, slope, rate)
