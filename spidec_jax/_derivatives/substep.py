"""A substep of the adjoint equation, with its error and its choice of coordinates.

It is the transpose of Radau collocation on the variational equation; see `variation`.
That is a discontinuous Galerkin step of order nine, whose error is about the square of
its polynomial's.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Mask, Stages, Times, Vector, largest, take, total
from .._backend.matmul import matmul
from .._charts.point import scaled
from .._loops.ivp import IVP
from .._loops.state import is_coarse
from .._model.model import Model
from .._model.precision import finite_or_zero, limits_of
from .._steps.dense_output import Samples
from .._steps.newton_system import NewtonSystem
from .._steps.preconditioner import precondition
from .._steps.refinement import Accuracy
from .._steps.scheme import node_times
from .._steps.tolerance import SIGNED_FLOOR
from .._steps.variation import (
    Variation,
    collocate,
    effort_ratio,
    flows,
    is_flooded,
)
from .cotangents import Cotangent, add, add_to_rows
from .quadrature import RULE, Integrals, relative_error
from .trajectory import StoredStep

ORDER = 8
"""Of the error estimate."""


class Scales(NamedTuple):
    """What the adjoint's errors are measured against. None of it is differentiable."""

    peak: Vector
    """Of the cotangent of y."""
    log_peak: Lanes
    """Of the cotangent of log y, in any component."""
    most: Lanes
    """The largest value of the solution."""
    flooded: Mask
    """The last attempt showed that these cotangents of y are out of range."""

    @staticmethod
    def at_end(y: Vector, most: Lanes) -> "Scales":
        zero = jnp.zeros_like(y)
        return Scales(zero, zero[0], most, jnp.zeros(y.shape, bool))

    @property
    def usual(self) -> Lanes:
        """The cotangent of y that the largest component would have."""
        return finite_or_zero(self.log_peak / self.most)

    def overflows(self, at: "Substep", to_y: Vector) -> Mask:
        """Is this cotangent of y so large that even a lifted component's log counts?"""
        seen = lax.stop_gradient(at.samples.y[-1])
        counts = to_y * seen > limits_of(seen).eps * self.log_peak
        return is_flooded(to_y, self.usual) & (counts | ~at.is_deep)

    def coordinates(self, at: "Substep", found: Cotangent) -> tuple[Mask, "Scales"]:
        """The components to step in y: those whose log y has next to no effect.

        Below the float range that is all but those of which y's cotangent overflows.
        """
        log, y = map(jnp.abs, lax.stop_gradient(found))
        new = self._replace(
            peak=jnp.maximum(self.peak, y),
            log_peak=materialize(jnp.maximum(self.log_peak, largest(log))),
        )
        matters = ~at.is_deep & (log > limits_of(y).eps ** 0.5 * new.log_peak)
        in_log = matters | self.flooded | new.overflows(at, y)
        return materialize(at.step.dense.start.linear | ~in_log), new


class Pulled(NamedTuple):
    w: Vector
    to_t: Lanes
    to_inputs: IVP
    """What is added to the first of these two, and the whole of the second."""
    ratio: Lanes
    kept: Bool[Array, " lanes"]
    scales: Scales


class _Constants(NamedTuple):
    """The inputs that f reads within a step, or their cotangents."""

    model: Model
    inflow: Vector | None
    delay: Lanes | None
    """Of the time that f is told, if any time can move. f may have no slope in t."""

    @staticmethod
    def of(inputs: IVP, step: StoredStep) -> "_Constants":
        inflows = inputs.schedule.inflows
        inflow = None if inflows is None else take(inflows, step.passed)
        times = jax.tree.leaves(inputs.schedule._replace(amounts=None, inflows=None))
        delay = jnp.zeros_like(step.t0) if times or step.crossing is not None else None
        return _Constants(inputs.model, inflow, delay)

    def added_to(self, total: IVP, step: StoredStep, direction: Lanes) -> IVP:
        origin, inflows = total.schedule.origin, total.schedule.inflows
        if inflows is not None and self.inflow is not None:
            inflows = add_to_rows(inflows, step.passed, self.inflow)
        if origin is not None and self.delay is not None:
            origin += direction * self.delay
        schedule = total.schedule._replace(origin=origin, inflows=inflows)
        return total._replace(model=add(total.model, self.model), schedule=schedule)


def _inflow(constants: _Constants, fixed: IVP, step: StoredStep) -> Vector | None:
    return eqx.combine(constants.inflow, _Constants.of(fixed, step).inflow)


class Substep(NamedTuple):
    step: StoredStep
    times: Times
    h: Lanes
    samples: Samples
    y: Vector
    """The true state at its later end, which is the last node."""

    @staticmethod
    def of(step: StoredStep, t0: Lanes, t1: Lanes) -> "Substep":
        times, span, start = node_times(RULE, t0, t1), _span(step), step.dense.start
        # Not from `times`, whose rounding is a large share of a very short step.
        tau = node_times(RULE, (t0 - step.t0) / span, (t1 - step.t0) / span)
        tau, drift = materialize(tau), step.drift
        samples = Samples.of(step.dense, drift, tau)
        y = scaled(samples.y[-1], start.exponent + tau[-1] * drift)
        return Substep(step, times, t1 - t0, samples, materialize(y))

    @property
    def is_deep(self) -> Mask:
        return self.step.dense.start.is_rescaled | (
            jnp.abs(self.y) < limits_of(self.y).deep
        )

    def along_f(self, cotangent: Cotangent) -> Lanes:
        """Its product with y' at the later end."""
        w = cotangent.pick(self.step.dense.start.linear)
        return total(w * self.samples.slope[-1]) / _span(self.step)

    def pull_back(
        self,
        system: NewtonSystem | None,
        inputs: IVP,
        fixed: IVP,
        to_inputs: IVP,
        w: Vector,
        additive: Mask,
        scales: Scales,
        active: Array,
    ) -> Pulled:
        step, samples = self.step, self.samples
        ivp = eqx.combine(inputs, fixed).during(step.passed, step.modes)
        assert ivp.rtol is not None
        direction, weights = ivp.schedule.direction, RULE.matrix[-1, 1:]

        times = ivp.schedule.user_time(self.times, step.passed)
        h = direction * self.h
        _, pull = jax.vjp(lambda ys: flows(ivp.model, times, ys, h), samples.y)
        share = self.h / _span(step)
        terms = Variation.of(samples, additive, share)

        def slope(x: Stages) -> Stages:
            to_y = pull(materialize(x * terms.per_unit))[0]
            return terms.unit * to_y - terms.growth * x

        preconditioner = precondition(
            system and replace(system, rule=RULE),  # pyright: ignore[reportArgumentType]
            ivp.model,
            step.dense.start,
            (times, h, samples._replace(slope=share * samples.slope)),
            step.drift / (direction * _span(step)),
            additive,
        )
        floors = _floors(self, scales, w, additive, ivp.rtol)
        last = lax.broadcasted_iota(jnp.int32, (RULE.size, 1, 1), 0) == RULE.size - 1
        accuracy = Accuracy(ivp.rtol, floors.pick(additive))
        b = jnp.where(last, w, 0)
        x, converged, rounds = collocate(RULE, slope, b, preconditioner, accuracy, True)
        stages = materialize(x / weights[:, None, None].astype(x.dtype))
        earlier = matmul(RULE.rate_at(0 * RULE.grid[:1])[0, 1:], stages)

        def flows_of(constants: _Constants, times: Times, ys: Stages) -> Stages:
            model = eqx.combine(constants.model, fixed.model)
            model = model.during(_inflow(constants, fixed, step), step.modes, True)
            if constants.delay is not None:
                times += direction * constants.delay
            return flows(model, times, ys, h)

        constants, so_far = (_Constants.of(x, step) for x in (inputs, to_inputs))
        least = floors.pick(additive) * lax.stop_gradient(terms.per_unit[-1])
        found = Integrals.of(
            flows_of, constants, times, samples.y, x * terms.per_unit, least
        )
        timeless = lambda x: x._replace(delay=None)  # noqa: E731
        error = Integrals(*map(timeless, found)).error(
            timeless(constants), timeless(so_far), scales.log_peak, ivp.rtol
        )

        still = lax.stop_gradient((self, terms, stages, w))
        ratio = (
            jnp.maximum(largest(_errors(*still, additive, floors)), error) / ivp.rtol
        )
        ratio = jnp.maximum(ratio, effort_ratio(rounds, ratio))
        # A cotangent that is NaN stays so, whatever the substep.
        lost = largest(~jnp.isfinite(w)) | ((rounds < 2) & largest(jnp.isnan(earlier)))
        coarse = is_coarse(self.times[-1], self.h)
        flooded = additive & ~step.dense.start.linear & self.is_deep & converged
        flooded &= scales.overflows(self, largest(jnp.abs(still[2]))) & ~lost
        ratio = jnp.where(converged & ~largest(flooded), ratio, jnp.inf)
        kept = active & ((ratio <= 1) | lost | (coarse & ~largest(flooded)))
        kept = materialize(kept)
        counts = kept & (converged | lost)
        added = jax.tree.map(lambda x: jnp.where(counts, x, 0), found.value)
        return Pulled(
            w=jnp.where(counts, earlier, w),
            to_t=jnp.zeros_like(ratio) if added.delay is None else added.delay,
            to_inputs=added.added_to(to_inputs, step, direction),
            ratio=materialize(jnp.where(lost, 0, ratio)),
            kept=kept,
            scales=scales._replace(flooded=~kept & (scales.flooded | flooded)),
        )


def _span(step: StoredStep) -> Lanes:
    return step.t1 - step.t0


def _floors(
    at: Substep, scales: Scales, w: Vector, additive: Mask, rtol: Lanes
) -> Cotangent:
    """Below these sizes the tolerance is absolute. Each serves both coordinates."""
    now = largest(jnp.abs(jnp.where(additive, lax.stop_gradient(w), 0)))
    # The terms in `noise` are for what cancels to the rounding of the others.
    noise, y = limits_of(w).eps / rtol, jnp.abs(lax.stop_gradient(at.y))
    of_y = SIGNED_FLOOR * (scales.usual + SIGNED_FLOOR * scales.peak) + 8 * noise * now
    of_log = (SIGNED_FLOOR + noise) * scales.log_peak
    floors = (
        jnp.where(at.is_deep, of_log, jnp.minimum(of_log, of_y * y)),
        jnp.where(at.is_deep, of_y, jnp.minimum(of_y, of_log / y)),
    )
    return Cotangent(*map(materialize, floors))


def _errors(
    at: Substep,
    terms: Variation,
    stages: Stages,
    w: Vector,
    additive: Mask,
    floors: Cotangent,
) -> Vector:
    """Relative ones. An input may act in proportion to y or not, so both must hold."""
    ys = at.samples.y
    jump = jnp.abs(stages[-1] - w)

    def error(stages: Stages, jump: Vector, floor: Vector) -> Vector:
        top = jnp.abs(matmul(RULE.top_terms[0, 1:], stages))
        return relative_error(
            top, jnp.maximum(largest(jnp.abs(stages)), jump), floor, jump
        )

    per_w = jnp.where(additive, ys, terms.per_unit)
    other = error(stages * per_w, jump * per_w[-1], floors.pick(~additive))
    other = jnp.where(at.step.dense.start.is_rescaled, 0, other)
    other = jnp.where(at.step.dense.start.linear, 0, other)
    own = error(stages, jump, floors.pick(additive))
    return jnp.maximum(own, other)
