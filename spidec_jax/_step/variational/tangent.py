"""The JVP rule of a step: collocation on the variational equation, at its nodes.

The sweeps or Newton iterations that found the values are not differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._coordinates.conservation import restore_totals
from ..._coordinates.point import Point
from ..._jaxpr.linearise import linearised
from ..._model.model import Model
from ..._model.precision import finite_or_zero, limits_of
from ..._xla.fusion import materialize
from ..._xla.lanes import Lanes, Mask, Stages, Times, Vector, largest
from ..._xla.settings import solver_settings
from ..dense_output import DenseOutput, Samples
from ..quadrature import Quadrature
from ..rates import Rates
from ..scheme import Scheme, times_at
from .equation import Variation, collocate, coordinate, flows, generic_vector
from .preconditioner import precondition
from .refinement import Accuracy

T = TypeVar("T")

_DEFECT_WEIGHT = 0.3
"""The defect changes sign at each node, so only about this share of it accumulates."""
_PROBE_DIVISOR = 30
"""To measure a tangent's sensitivity to errors in y, y is perturbed by its tolerance
over this number and the response is scaled up again. The result lies well above the
rounding error of a tangent that cancels to nothing."""
_FLUSH_ERROR = 100
"""The most that h f loses when flushed to zero, in least normal numbers."""

Chooser = Callable[[Any, Vector, Vector], Mask]
"""Maps `TangentOptions.out_of_range`, and |dy| and |h dy'| for the starting tangent, to
the mask of components whose tangent is out of range in log y."""


class Inputs(NamedTuple):
    """The inputs that a step is differentiated in. Times are those that f is given."""

    model: Model
    point: Point
    t0: Lanes
    t1: Lanes
    h: Lanes

    def times(self, tau: np.ndarray) -> Times:
        return times_at(tau, self.t0, self.t1)


class StepValues(NamedTuple):
    """The outputs of a step that have derivatives."""

    dense: DenseOutput
    end: Point


class TangentOptions(NamedTuple):
    """The data of a step's JVP rule that are not differentiated."""

    drift: Vector
    """The rate at which a rescaled component's exponent moves; see `Start`."""
    out_of_range: Any = False
    """The components stepped in log y whose tangent is in y, or a `Chooser`'s input."""
    rtol: Lanes | None = None
    """None if the tangent has no error control."""
    allowed: Vector | None = None
    """The error scale of the values. Given with `rtol`."""
    noise: Vector | None = None
    """`TangentSizes.noise` of the recent steps. Given with `rtol`."""


class TangentSizes(NamedTuple):
    """A tangent's magnitudes, in its own coordinates; zero if there is no tangent."""

    first: Vector
    last: Vector
    error: Vector
    noise: Vector
    """The change in the tangent that errors within the values' tolerance can cause."""
    iterations: Int[Array, " lanes"]
    """The iterations of the linear solve."""


def differentiable(
    scheme: Scheme,
    inputs: Inputs,
    step_values: StepValues,
    options: TangentOptions,
    choose_out_of_range: Chooser | None = None,
) -> tuple[StepValues, TangentSizes | None]:
    """Return `step_values` with a JVP rule in `inputs`, and the tangent's
    `TangentSizes`.

    `TangentSizes` and `choose_out_of_range` read the tangents, so they work only in
    forward mode. There are no `TangentSizes` without `options.rtol`.
    """

    @eqx.filter_custom_jvp
    def stepped(
        inputs: Inputs, step_values: StepValues, options: TangentOptions
    ) -> tuple:
        zero = jnp.zeros_like(step_values.end.scale)
        sizes = TangentSizes(
            first=zero,
            last=zero,
            error=zero,
            noise=zero,
            iterations=zero[0].astype(jnp.int32),
        )
        totals, dense = inputs.point.totals, step_values.dense
        dense = dense._replace(start=dense.start._replace(totals=totals))
        step_values = StepValues(dense, step_values.end._replace(totals=totals))
        return step_values, None if options.rtol is None else sizes

    @stepped.def_jvp
    @solver_settings()
    def _(primals: tuple, tangents: tuple) -> tuple:
        # Calling `stepped` again gives `step_values` any higher-order tangents.
        (inputs, _, options), (step_values, higher) = primals, stepped(*primals)
        tangent, sizes = _tangent(
            scheme, inputs, tangents[0], step_values, options, choose_out_of_range
        )
        sizes = jax.tree.map(jnp.maximum, lax.stop_gradient(sizes), higher)
        return (step_values, sizes), (tangent, _no_tangent(sizes))

    return stepped(inputs, *lax.stop_gradient((step_values, options)))


def _no_tangent(tree: Any) -> Any:
    return jax.tree.map(lambda _: None, tree)


class _StepWithTangents(NamedTuple):
    """A step, and the tangents of its inputs."""

    rule: Quadrature
    inputs: Inputs
    d_inputs: Inputs
    dense: DenseOutput
    drift: Vector

    def sampled(self, tau: np.ndarray) -> Samples:
        shares = jnp.asarray(tau[:, None], self.drift.dtype)
        return Samples.of(self.dense, self.drift, shares)

    def at_start(self, additive: Mask) -> Vector:
        of = functools.partial(coordinate, additive=additive)
        return _jvp(of, (self.inputs.point,), (self.d_inputs.point,))

    def change_of_flows(self, tau: np.ndarray, ys: Stages, dys: Stages) -> Stages:
        def of(inputs: Inputs, ys: Stages) -> Stages:
            return flows(inputs.model, inputs.times(tau), ys, inputs.h)

        dys = materialize(jnp.broadcast_to(dys, ys.shape))
        return _jvp(of, (self.inputs, ys), (self.d_inputs, dys))

    def rates(self, tau: np.ndarray, ys: Stages, terms: Variation, w: Array) -> Stages:
        """b + A w."""
        return materialize(terms.rate(self.change_of_flows(tau, ys, terms.unit * w), w))

    def through(self, solution: Rates, matrix: np.ndarray) -> Array:
        """Apply a matrix meant for rates to the first rate and the increments."""
        to_rates = np.vstack([np.eye(self.rule.size + 1)[:1], self.rule.inverse])
        return materialize(solution.through(matrix @ to_rates))

    def defects(
        self,
        w0: Vector,
        solution: Rates,
        at: tuple[Samples, Variation],
        options: TangentOptions,
    ) -> Array:
        """The defect between two nodes, and its change when y and w are perturbed."""
        assert options.rtol is not None and options.allowed is not None
        (samples, terms), rule, tau = at, self.rule, self.rule.between
        w = w0 + self.through(solution, rule.integral_to(tau))
        rounding = limits_of(w0).rounding
        pattern = np.stack([0 * generic_vector(w0), generic_vector(w0)])
        allowed = options.allowed * jnp.where(self.dense.start.linear, 1, samples.y)
        shift = allowed / _PROBE_DIVISOR + rounding * jnp.abs(samples.y)
        ys = samples.y + pattern * shift
        # w is perturbed in another pattern than y, so that the two do not cancel.
        w *= 1 + pattern**2 / 4 * (options.rtol / _PROBE_DIVISOR + rounding)
        rate, moved = self.rates(tau.repeat(2), materialize(ys), terms, w)
        slope = self.through(solution, rule.rate_at(tau)[0])
        return lax.stop_gradient(jnp.stack([rate - slope, moved - rate]))


def _tangent(
    scheme: Scheme,
    inputs: Inputs,
    d_inputs: Inputs,
    step_values: StepValues,
    options: TangentOptions,
    choose_out_of_range: Chooser | None,
) -> tuple[StepValues, TangentSizes | None]:
    rule, start = scheme.rule, step_values.dense.start
    model, h = inputs.model, inputs.h
    drift = jnp.where(start.linear, 0, lax.stop_gradient(h) * options.drift)
    step = _StepWithTangents(
        rule=rule,
        inputs=inputs,
        d_inputs=d_inputs,
        dense=step_values.dense,
        drift=drift,
    )
    # If 0 is no node, the rate at the start is not needed.
    tau, out_of_range = rule.grid[-rule.num_nodes :], options.out_of_range
    # Sampling once is quicker to compile.
    samples = step.sampled(np.append(rule.between, tau))
    ys = samples.y[1:]
    if choose_out_of_range is not None:
        dy = step.at_start(jnp.ones_like(start.linear))
        forcing = largest(jnp.abs(materialize(step.change_of_flows(tau, ys, dy))))
        out_of_range = choose_out_of_range(
            out_of_range, *lax.stop_gradient((jnp.abs(dy), forcing))
        )
    additive = materialize(start.linear | out_of_range)
    w0, terms = materialize(step.at_start(additive)), Variation.of(samples, additive)
    between = _rows((samples, terms), slice(1))
    rates = step.rates(tau, ys, _rows(terms, slice(1, None)), w0)
    first, b = rates[0], rates[-rule.size :]
    if rule.includes_start:
        b -= rule.inverse[:, :1, None].astype(b.dtype) * first

    samples, terms = _rows((samples, terms), slice(-rule.size, None))
    times = inputs.times(rule.grid[1:])
    of_y = functools.partial(flows, model, times, h=h)
    push = linearised(of_y, samples.y, transposes=options.rtol is None)
    preconditioner = precondition(
        scheme.system, model, start, (times, h, samples), options.drift, additive
    )
    accuracy, flushed = None, _FLUSH_ERROR * limits_of(h).tiny * terms.per_unit[-1]
    if options.rtol is not None and options.noise is not None:
        floor = jnp.abs(w0) + (options.noise / _PROBE_DIVISOR + flushed) / options.rtol
        y = jnp.abs(samples.y[-1])
        share = jnp.where(start.linear & (y > 0), y / largest(y), 1)
        floor += limits_of(y).eps * share * largest(jnp.abs(w0) + largest(jnp.abs(b)))
        accuracy = Accuracy(options.rtol, materialize(floor))
    x, converged, iterations = collocate(
        rule,
        lambda x: terms.rate(push(materialize(terms.unit * x)), x),
        materialize(b),
        preconditioner,
        accuracy,
    )
    if accuracy is not None:
        # An unconverged step is rejected, unless it is at the resolution of t.
        x = jnp.where(converged | ~jnp.isfinite(b), x, 0)
    solution = Rates(first, materialize(x))

    w1 = w0 + solution.rest[-1]
    # A value that underflows to zero may have a tangent that does not.
    vanished = ~additive & (step_values.end.scale == 0)
    last = jnp.where(vanished, w1 * samples.y[-1], w1)
    w = w0, step.through(solution, rule.mean_series), last
    tangent = _as_tangent(inputs, d_inputs, step_values, additive, w)
    if accuracy is None:
        return tangent, None
    defects = step.defects(w0, solution, between, options)
    error, noise = _DEFECT_WEIGHT * preconditioner.responses(rule, defects)
    # An input that cancels leaves rounding error, which the probe may not reproduce.
    unseen = limits_of(h).rounding * _relative_change(model, d_inputs.model, h)
    unseen *= jnp.where(additive, jnp.abs(samples.y[-1]), 1)
    noise = _PROBE_DIVISOR * noise + flushed + unseen
    return tangent, TangentSizes(
        first=jnp.abs(w0),
        last=jnp.abs(w1),
        error=error,
        noise=noise,
        iterations=iterations,
    )


def _relative_change(model: Model, d_model: Model, like: Lanes) -> Lanes:
    """The largest change of a constant of f, over its size.

    A tiny constant counts as 1: its effect matters although y cannot show it.
    """
    change, tiny = jnp.zeros_like(like), limits_of(like).eps ** 0.5
    for x, dx in zip(model.field.constants, d_model.field.constants, strict=True):
        if dx is not None and x.size:
            ratio = jnp.abs(dx) / jnp.where(jnp.abs(x) < tiny, 1, jnp.abs(x))
            change = jnp.maximum(change, ratio.reshape(-1, ratio.shape[-1]).max(axis=0))
    return lax.stop_gradient(finite_or_zero(change)).astype(like.dtype)


def _rows(tree: T, rows: slice) -> T:
    return jax.tree.map(lambda x: x[rows], tree)


def _jvp(fn: Callable[..., Array], primals: tuple, tangents: tuple) -> Array:
    value, change = eqx.filter_jvp(fn, primals, tangents)
    return jnp.zeros_like(value) if change is None else change


def _as_tangent(
    inputs: Inputs,
    d_inputs: Inputs,
    step_values: StepValues,
    additive: Mask,
    w: tuple[Vector, Stages, Vector],
) -> StepValues:
    """Arrange `w` as a tangent of `step_values`.

    `w` holds the tangent at the start, its `DenseOutput` series, and that at the end.
    """
    (dense, end), (w0, series, w1), tangent = step_values, w, _no_tangent(step_values)
    start, totals = dense.start, d_inputs.point.totals
    as_offset = additive & ~start.linear

    def at(point: Point, w: Vector, in_offset: Mask) -> Point:
        unit = jnp.where(additive | (point.scale == 0), 1, point.scale)
        scale = jnp.where(in_offset, 0, w * unit)
        offset = None if point.offset is None else jnp.where(in_offset, w, 0)
        return _no_tangent(point)._replace(scale=scale, totals=totals, offset=offset)

    to_end = at(end, w1, as_offset & end.is_rescaled)
    if inputs.model.conserve is not None:
        primals = end, inputs.model.conserve
        _, to_end = eqx.filter_jvp(restore_totals, primals, (to_end, None))
    to_dense = tangent.dense._replace(
        start=at(start, w0, as_offset),
        series=jnp.where(as_offset, 0, series),
        offsets=None if dense.offsets is None else jnp.where(as_offset, series, 0),
    )
    return StepValues(to_dense, to_end)
