"""The adjoint across a step's end, where a dose, a switch or an event may act.

It is the transpose of the code that the solve itself ran there. If the inputs delay
that time, the state goes on for so long by the old f, and not by the new.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.lanes import Lanes, Mask, Vector, anywhere, choose, largest
from .._loops.crossing import reach
from .._loops.ivp import IVP, Position, pass_stop
from .._loops.margins import Path
from .._steps.variation import coordinate
from .cotangents import Cotangent, add
from .substep import Substep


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
    crossed = step.crossing is not None and largest(step.crossing.lead)
    jumps = arrives & (at_stop | crossed)

    def arrival(inputs: IVP, change: Cotangent) -> tuple[Vector, Lanes]:
        ivp = eqx.combine(inputs, fixed).during(step.passed, step.modes)
        start, dense = step.dense.start, step.dense
        offset = change.y if start.offset is None else start.offset + change.y
        scale = start.scale * jnp.where(start.linear, 1, 1 + change.log)
        start = start._replace(
            scale=scale + jnp.where(start.linear, offset, 0),
            offset=jnp.where(start.linear, 0, offset),
        )
        dense = dense._replace(start=start)
        t1 = jnp.where(at_stop, ivp.schedule.next_stop(step.passed), step.t1)
        end = dense.moved((t1 - step.t0) / (step.t1 - step.t0))
        position = Position(step.t0, start, step.passed, step.modes)
        if step.crossing is None:
            position = pass_stop(ivp, position._replace(t=t1, point=end))[0]
        else:
            path = Path(ivp, position, step.t1, dense)
            position = reach(path, (t1, end), step.crossing, jumps).position
        return coordinate(position.point, additive), position.t

    def jumped() -> tuple[Cotangent, IVP]:
        zero = jnp.zeros_like(w)
        more, found = eqx.filter_vjp(arrival, inputs, Cotangent(zero, zero))[1](
            (w, to_t)
        )
        found = found._replace(
            log=jnp.where(step.dense.start.linear, found.y * at.y, found.log)
        )
        return choose(jumps, (found, add(to_inputs, more)), (unchanged, to_inputs))

    found = unchanged
    acts = ivp.schedule.amounts is not None or step.crossing is not None
    if acts or jax.tree.leaves(inputs.schedule):
        found, to_inputs = lax.cond(anywhere(jumps), jumped, lambda: (found, to_inputs))
    return found, jnp.where(jumps, -at.along_f(found), to_t), to_inputs
