"""A substep of the adjoint equation, and its error.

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

from ..._coordinates.point import Point, scaled
from ..._integrate.ivp import IVP
from ..._integrate.state import is_coarse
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
"""Of the error estimate."""


class Pulled(NamedTuple):
    w: Vector
    added: Constants
    """To their cotangents. It is zero unless the substep is kept."""
    ratio: Lanes
    kept: Bool[Array, " lanes"]
    out_of_range: Mask
    """As in `Scales`."""


class Substep(NamedTuple):
    step: StoredStep
    times: Times
    h: Lanes
    samples: Samples
    end: Point
    """The state at its later end, which is the last node."""
    y: Vector
    """That of `end`."""

    @staticmethod
    def of(step: StoredStep, t0: Lanes, t1: Lanes) -> "Substep":
        start, span = step.dense.start, step.span
        # Not from the nodes' times, whose rounding is much of a very short step.
        tau = materialize(
            node_times(RULE, (t0 - step.t0) / span, (t1 - step.t0) / span)
        )
        samples = Samples.of(step.dense, step.drift, tau)
        exponent = start.exponent + tau[-1] * step.drift
        end = start._replace(scale=samples.y[-1], exponent=exponent, offset=None)
        y = materialize(scaled(end.scale, exponent))
        return Substep(step, node_times(RULE, t0, t1), t1 - t0, samples, end, y)

    def along_f(self, cotangent: Cotangent) -> Lanes:
        """Its product with y' at the later end."""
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
    ) -> Pulled:
        step, end = self.step, lax.stop_gradient(self.end)
        ivp = eqx.combine(inputs, fixed).during(step.passed, step.modes)
        assert ivp.rtol is not None
        direction, weights = ivp.schedule.direction, RULE.matrix[-1, 1:, None, None]
        terms = Variation.of(self.samples, additive, self.h / step.span)
        floors = scales.floors(end, lax.stop_gradient(w), additive, ivp.rtol)
        accuracy = Accuracy(ivp.rtol, floors.pick(additive))
        x, converged, rounds = self._solved(system, ivp, terms, w, additive, accuracy)
        stages = materialize(x / weights.astype(x.dtype))
        earlier = matmul(RULE.rate_at(0 * RULE.grid[:1])[0, 1:], stages)

        constants, so_far = (Constants.of(x, step) for x in (inputs, to_inputs))
        integrals = Integrals.of(
            constants,
            Setting(Constants.of(fixed, step), step.modes, direction, self.h),
            times=ivp.schedule.user_time(self.times, step.passed),
            ys=self.samples.y,
            to_flows=x * terms.per_unit,
            least=accuracy.floor * lax.stop_gradient(terms.per_unit[-1]),
        )
        at, terms, stages, incoming = lax.stop_gradient((self, terms, stages, w))
        error = jnp.maximum(
            largest(at._errors(terms, stages, incoming, additive, floors)),
            integrals.error(constants, so_far, scales.log_peak, ivp.rtol),
        )
        ratio = jnp.maximum(error / ivp.rtol, effort_ratio(rounds, error))

        # A cotangent that is NaN stays so, whatever the substep.
        lost = largest(~jnp.isfinite(w)) | ((rounds < 2) & largest(jnp.isnan(earlier)))
        out_of_range = additive & ~end.linear & is_tiny(end) & converged & ~lost
        out_of_range &= scales.overflows(end, largest(jnp.abs(stages)))
        ratio = jnp.where(converged & ~largest(out_of_range), ratio, jnp.inf)
        shortest = is_coarse(self.times[-1], self.h) & ~largest(out_of_range)
        kept = materialize(active & ((ratio <= 1) | lost | shortest))
        counts = kept & (converged | lost)
        return Pulled(
            w=jnp.where(counts, earlier, w),
            added=jax.tree.map(lambda x: jnp.where(counts, x, 0), integrals.value),
            ratio=materialize(jnp.where(lost, 0, ratio)),
            kept=kept,
            out_of_range=~kept & (scales.out_of_range | out_of_range),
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
        """Relative ones, in both coordinates: an input may act on y or on log y."""
        jump = jnp.abs(stages[-1] - w)

        def error(stages: Stages, jump: Vector, floor: Vector) -> Vector:
            top = jnp.abs(matmul(RULE.top_terms[0, 1:], stages))
            size = jnp.maximum(largest(jnp.abs(stages)), jump)
            return relative_error(top, size, floor, jump)

        per_w = jnp.where(additive, self.samples.y, terms.per_unit)
        other = error(stages * per_w, jump * per_w[-1], floors.pick(~additive))
        other = jnp.where(self.end.is_rescaled | self.end.linear, 0, other)
        return jnp.maximum(error(stages, jump, floors.pick(additive)), other)
