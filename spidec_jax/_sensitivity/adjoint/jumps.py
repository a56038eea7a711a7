"""The adjoint's jump condition at a step's end, where a dose, switch or event acts.

It is the transpose of the code that the solve itself ran there. If the inputs delay
that time, the state follows the old f for the length of the delay, not the new f.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._coordinates.increment import rate_in_coordinates
from ..._integrate.events.crossing import arrive_at_step_end
from ..._integrate.events.switching_functions import Path
from ..._integrate.ivp import IVP, Position, pass_stop
from ..._jaxpr.traced import Use
from ..._step.dense_output import DenseOutput
from ..._step.variational.equation import coordinate
from ..._xla.lanes import Lanes, Mask, Vector, anywhere, choose, largest, spread
from .cotangents import Cotangent, add
from .substep import Substep

_SLOPE_ERROR = 100
"""The most by which a step's slope errs between its nodes, as a multiple of `rtol`."""


def over_jump(
    inputs: IVP,
    fixed: IVP,
    at: Substep,
    at_step_end: Array,
    after: tuple[Vector, Mask, Lanes],
    unchanged: Cotangent,
    to_inputs: IVP,
) -> tuple[Cotangent, Lanes, IVP]:
    """The cotangents of y, t and the inputs, just before the end of the step.

    `after` holds w, its additive mask and the cotangent of t, just after the end. Lanes
    that are not `at_step_end`, or have no jump there, keep `unchanged`.
    """
    step, (w, additive, to_t), ivp = at.step, after, eqx.combine(inputs, fixed)
    at_stop = step.t1 >= ivp.schedule.next_stop(step.passed)
    crossed = (
        jnp.zeros_like(at_step_end)
        if step.crossing is None
        else largest(step.crossing.lead)
    )
    jumps = at_step_end & (at_stop | crossed)

    here, span = at.end, step.span

    def across_jump(
        rate: Vector, inputs: IVP, change: Cotangent, t: Lanes
    ) -> tuple[Vector, Lanes]:
        """The coordinates and time after the jump, from a perturbed state and time.

        The step is replaced by its tangent line, all that a first derivative sees.
        """
        ivp = eqx.combine(inputs, fixed).during(step.passed, step.modes)
        point = here._replace(
            scale=here.scale
            + jnp.where(here.linear, change.y, here.scale * change.log),
            offset=jnp.where(here.linear, 0, change.y),
        )
        line = DenseOutput(
            start=point,
            series=rate[None],
            offsets=None,
            signed=ivp.model.signed,
            conserve=None,
        )
        position = Position(t=t, point=point, passed=step.passed, modes=step.modes)
        t1 = jnp.where(at_stop & ~crossed, ivp.schedule.next_stop(step.passed), t)
        end = line.moved((t1 - t) / span)
        if step.crossing is None:
            position = pass_stop(ivp, position._replace(t=t1, point=end))[0]
        else:
            path = Path(ivp, position, t + span, line)
            position = arrive_at_step_end(
                path, (t1, end), step.crossing, jumps
            ).position
        return coordinate(position.point, additive), position.t

    def jumped() -> tuple[Cotangent, Lanes, IVP]:
        zero, rate = jnp.zeros_like(w), at.samples.slope[-1]
        if step.crossing is not None:
            rate = _rate_at_root(ivp, at)
        _, pull = eqx.filter_vjp(
            functools.partial(across_jump, rate),
            spread(inputs, len(to_t)),
            Cotangent(zero, zero),
            step.reached,
        )
        more, cotangent, to_t_before = pull((w, to_t))
        cotangent = cotangent._replace(
            log=jnp.where(here.linear, cotangent.y * at.y, cotangent.log)
        )
        return choose(
            jumps, (cotangent, to_t_before, add(to_inputs, more)), without_jump
        )

    without_jump = unchanged, jnp.where(jumps, -at.along_f(unchanged), to_t), to_inputs
    can_jump = ivp.schedule.amounts is not None or step.crossing is not None
    if not can_jump and not jax.tree.leaves(inputs.schedule):
        return without_jump
    return lax.cond(anywhere(jumps), jumped, lambda: without_jump)


def _rate_at_root(ivp: IVP, at: Substep) -> Vector:
    """The rate just before a root, over the whole step.

    It is taken from f, so that it cancels the rate after the root wherever f is
    continuous. Where stiffness magnifies the error of y, the interpolant's slope is
    more accurate and is used instead.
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
