"""A substep of the adjoint equation, and its error estimate.

It is the transpose of Radau collocation on the variational equation (see
`_step/variational/equation.py`). That is a discontinuous Galerkin step of order nine,
whose error is about the square of its polynomial's.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._coordinates.point import Point, scaled
from ..._integrate.ivp import IVP
from ..._integrate.state import is_at_time_resolution
from ..._step.dense_output import Samples
from ..._step.implicit.linear_solvers import NewtonSystem
from ..._step.scheme import node_times
from ..._step.variational.equation import Variation, collocate, effort_ratio, flows
from ..._step.variational.preconditioner import precondition
from ..._step.variational.refinement import Accuracy, Refined
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Stages, Times, Vector, largest, total
from ..._xla.matmul import matmul
from .cotangents import Cotangent
from .quadrature import RULE, Constants, Integrals, Setting, relative_error
from .scales import Scales, is_tiny
from .trajectory import StoredStep

ORDER = 8
"""The order of the error estimate."""


class SubstepResult(NamedTuple):
    """The outcome of an attempted substep."""

    w: Vector
    added: Constants
    """The increments to the constants' cotangents; zero unless it is accepted."""
    ratio: Lanes
    """The error over the tolerance."""
    accepted: Bool[Array, " lanes"]
    out_of_range: Mask
    """The components whose cotangent of y overflowed, to be retried in log y."""


class Substep(NamedTuple):
    """A part of a stored step, with the solution sampled at the adjoint's nodes."""

    step: StoredStep
    times: Times
    h: Lanes
    samples: Samples
    end: Point
    """The state at its later end, which is the last node."""
    y: Vector
    """The value of `end`, without rescaling."""

    @staticmethod
    def of(step: StoredStep, t0: Lanes, t1: Lanes) -> "Substep":
        start, span = step.dense.start, step.span
        # Compute tau from the ends: in a very short step, the rounding of the nodes'
        # times would be a large share of it.
        tau = materialize(
            node_times(RULE, (t0 - step.t0) / span, (t1 - step.t0) / span)
        )
        samples = Samples.of(step.dense, step.drift, tau)
        exponent = start.exponent + tau[-1] * step.drift
        end = start._replace(scale=samples.y[-1], exponent=exponent, offset=None)
        y = materialize(scaled(end.scale, exponent))
        return Substep(
            step=step,
            times=node_times(RULE, t0, t1),
            h=t1 - t0,
            samples=samples,
            end=end,
            y=y,
        )

    def along_f(self, cotangent: Cotangent) -> Lanes:
        """The product of `cotangent` with y' at the later end."""
        w = cotangent.pick(self.end.linear)
        return total(w * self.samples.slope[-1]) / self.step.span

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
    ) -> SubstepResult:
        """Carry the cotangent `w` from the later end to the earlier, if accepted."""
        step, end = self.step, lax.stop_gradient(self.end)
        ivp = eqx.combine(inputs, fixed).during(step.passed, step.modes)
        assert ivp.rtol is not None
        direction, weights = ivp.schedule.direction, RULE.matrix[-1, 1:, None, None]
        terms = Variation.of(self.samples, additive, self.h / step.span)
        floors = scales.floors(end, lax.stop_gradient(w), additive, ivp.rtol)
        accuracy = Accuracy(ivp.rtol, floors.pick(additive))
        x, converged, iterations = self._solved(
            system, ivp, terms, w, additive, accuracy
        )
        stages = materialize(x / weights.astype(x.dtype))
        earlier = matmul(RULE.rate_at(0 * RULE.grid[:1])[0, 1:], stages)

        constants, so_far = (Constants.of(x, step) for x in (inputs, to_inputs))
        integrals = Integrals.of(
            constants,
            Setting(
                fixed=Constants.of(fixed, step),
                modes=step.modes,
                direction=direction,
                h=self.h,
            ),
            times=ivp.schedule.user_time(self.times, step.passed),
            ys=self.samples.y,
            to_flows=x * terms.per_unit,
            negligible=accuracy.floor * lax.stop_gradient(terms.per_unit[-1]),
        )
        at, terms, stages, incoming = lax.stop_gradient((self, terms, stages, w))
        error = jnp.maximum(
            largest(at._errors(terms, stages, incoming, additive, floors)),
            integrals.error(constants, so_far, scales.log_peak, ivp.rtol),
        )
        ratio = jnp.maximum(error / ivp.rtol, effort_ratio(iterations, error))

        # No shorter substep would cure a NaN cotangent, so accept and propagate it.
        nonfinite = largest(~jnp.isfinite(w))
        nonfinite |= (iterations < 2) & largest(jnp.isnan(earlier))
        out_of_range = additive & ~end.linear & is_tiny(end) & converged & ~nonfinite
        out_of_range &= scales.overflows(end, largest(jnp.abs(stages)))
        ratio = jnp.where(converged & ~largest(out_of_range), ratio, jnp.inf)
        shortest = is_at_time_resolution(self.times[-1], self.h) & ~largest(
            out_of_range
        )
        accepted = materialize(active & ((ratio <= 1) | nonfinite | shortest))
        applied = accepted & (converged | nonfinite)
        return SubstepResult(
            w=jnp.where(applied, earlier, w),
            added=jax.tree.map(lambda x: jnp.where(applied, x, 0), integrals.value),
            ratio=materialize(jnp.where(nonfinite, 0, ratio)),
            accepted=accepted,
            out_of_range=~accepted & (scales.out_of_range | out_of_range),
        )

    def _solved(
        self,
        system: NewtonSystem | None,
        ivp: IVP,
        terms: Variation,
        w: Vector,
        additive: Mask,
        accuracy: Accuracy,
    ) -> Refined:
        """The adjoint at the nodes, times the quadrature's weights."""
        step, samples, direction = self.step, self.samples, ivp.schedule.direction
        times, h = ivp.schedule.user_time(self.times, step.passed), direction * self.h
        _, pull = jax.vjp(lambda ys: flows(ivp.model, times, ys, h), samples.y)

        def slope(x: Stages) -> Stages:
            to_y = pull(materialize(x * terms.per_unit))[0]
            return terms.unit * to_y - terms.growth * x

        preconditioner = precondition(
            system and replace(system, rule=RULE),  # pyright: ignore[reportArgumentType]
            ivp.model,
            step.dense.start,
            (times, h, samples._replace(slope=self.h / step.span * samples.slope)),
            step.drift / (direction * step.span),
            additive,
        )
        last = lax.broadcasted_iota(jnp.int32, (RULE.size, 1, 1), 0) == RULE.size - 1
        b = jnp.where(last, w, 0)
        return collocate(RULE, slope, b, preconditioner, accuracy, transposed=True)

    def _errors(
        self,
        terms: Variation,
        stages: Stages,
        w: Vector,
        additive: Mask,
        floors: Cotangent,
    ) -> Vector:
        """The relative errors, in both coordinates: an input may act on y or log y."""
        jump = jnp.abs(stages[-1] - w)

        def error(stages: Stages, jump: Vector, floor: Vector) -> Vector:
            top = jnp.abs(matmul(RULE.top_terms[0, 1:], stages))
            size = jnp.maximum(largest(jnp.abs(stages)), jump)
            return relative_error(top, size, floor, jump)

        per_w = jnp.where(additive, self.samples.y, terms.per_unit)
        other = error(stages * per_w, jump * per_w[-1], floors.pick(~additive))
        other = jnp.where(self.end.is_rescaled | self.end.linear, 0, other)
        return jnp.maximum(error(stages, jump, floors.pick(additive)), other)
