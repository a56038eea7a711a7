"""Diffrax's solver contract, served by the same step as `solve`."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ._backend.autodiff import guard_derivative
from ._backend.fold import fold_vmap
from ._backend.kernel import in_one_kernel
from ._backend.lanes import (
    Lanes,
    add_lane,
    choose,
    count_lanes,
    drop_lane,
    largest,
    spread,
)
from ._charts.chart import Point
from ._charts.switching import open_step
from ._model.layout import Layout
from ._model.model import Model, PerCapita, VectorField, trace_model
from ._model.precision import limits_of
from ._model.status import Status
from ._steps.step import (
    MAX_LOG_ERROR,
    Scheme,
    Segment,
    Step,
    check_start,
    node_times,
    point_at,
    take_step,
)

_DORMANT_E_FOLDS = 30.0


class SolverState(NamedTuple):
    point: Point
    followed: Array
    """E-folds for which dormant compartments have limited the steps."""


def single_step(
    scheme: Scheme, model: Model, point: Point, t0: Lanes, t1: Lanes, h: Lanes
) -> Step:
    """One step with no history. Under `vmap` it runs in lanes."""

    def run(inputs: tuple[Model, Point, Lanes, Lanes, Lanes]) -> Step:
        model = inputs[0]
        point, t0, t1, h = spread(inputs[1:], count_lanes(inputs))
        times = node_times(scheme.rule, t0, t1)
        step = take_step(scheme, model, open_step(model, t0, point), times, h)
        return step._replace(
            trouble=jnp.maximum(step.trouble, check_start(model, point.scale))
        )

    def is_sound(step: Step) -> Array:
        return largest(step.trouble) == 0

    primal = run
    if scheme.folds(len(point.scale)):
        like = None if model.has_effects else lambda x: Step.blank(scheme.rule, x[1])
        primal = fold_vmap(run, in_one_kernel, like)
    return guard_derivative(primal, run, is_sound)((model, point, t0, t1, h))


class Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    segment: Segment
    like: PyTree
    """A state, for its structure."""

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        layout = Layout.of(self.like)
        h = self.t1 - self.t0
        tau = jnp.asarray((t0 - self.t0) / jnp.where(h == 0, 1, h), layout.dtype)
        return _restore(layout, self.segment.at(tau[None]).y, self.like)


class AbstractSPIDeC(diffrax.AbstractAdaptiveSolver):
    """What the two solvers share."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Interpolation]] = Interpolation

    positive: eqx.AbstractVar[PyTree]
    conserve: eqx.AbstractVar[Any]

    @property
    @abc.abstractmethod
    def _scheme(self) -> Scheme: ...

    @property
    def _preconditioner(self) -> Callable[..., PyTree] | None:
        return None

    def _trace(self, f: VectorField, args: Any, layout: Layout) -> Model:
        if not callable(f):
            raise TypeError(
                f"f must be a function f(t, y, args), not {type(f).__name__}."
            )
        return trace_model(
            f.g if isinstance(f, PerCapita) else f,
            args,
            layout,
            per_capita=isinstance(f, PerCapita),
            positive=self.positive,
            conserve=self.conserve,
            preconditioner=self._preconditioner,
        )

    def order(self, terms: PyTree) -> int:
        return self._scheme.order

    def error_order(self, terms: PyTree) -> int:
        return self._scheme.error_order

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> SolverState:
        layout = Layout.of(y0)
        model = self._trace(_field_of(terms, t0, t1)[0], args, layout)
        point = point_at(model, add_lane(layout.flatten(y0, "y0")))
        return SolverState(point, jnp.zeros((), layout.dtype))

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: Any,
        solver_state: SolverState,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict[str, Any], SolverState, diffrax.RESULTS]:
        layout, scheme = Layout.of(y0), self._scheme
        f, direction, h = _field_of(terms, t0, t1)
        model = self._trace(f, args, layout)
        y = add_lane(layout.flatten(y0, "y0"))
        times = (
            jnp.asarray(x, layout.dtype)[None]
            for x in (direction * t0, direction * t1, h)
        )
        step = single_step(scheme, model, _resume(model, solver_state.point, y), *times)

        # A failed step must leave finite values, or the next step size is NaN. A fatal
        # one must show no error: Diffrax drops the result of a step that it rejects.
        status = step.trouble.max()
        fatal, failed = status >= Status.UNDEFINED, status > 0
        end = choose(failed, step.start, step.end)
        coarse = jnp.abs(t1 - t0) < 100 * limits_of(y).eps * jnp.abs(t1)
        least, followed = _dormant_error(scheme, step, solver_state.followed)
        error = jnp.where(fatal, 0, _error_in_y(step, coarse, least))
        result = diffrax.RESULTS.where(
            failed,
            diffrax.RESULTS.where(
                status == Status.NEWTON_FAILED,
                diffrax.RESULTS.nonlinear_divergence,  # pyright: ignore
                diffrax.RESULTS.nonfinite,  # pyright: ignore
            ),
            diffrax.RESULTS.successful,
        )
        segment = Segment.of(scheme.rule, model, step.start, step.rates)
        series = jnp.where(failed, 0, segment.series)
        dense = {"segment": segment._replace(series=series), "like": y0}
        state = SolverState(end, lax.stop_gradient(followed))
        return (
            _restore(layout, end.y, y0),
            _restore(layout, error, y0),
            dense,
            state,
            result,
        )


def _error_in_y(step: Step, coarse: Array, least: Array) -> Array:
    """The error in units of y, and at `least` that share of it."""
    log = ~step.start.linear
    size = jnp.maximum(jnp.abs(step.start.shallow), jnp.abs(step.end.shallow))
    error = jnp.maximum(step.error * jnp.where(log, size, 1), least * size)
    error = jnp.where(log & coarse, jnp.minimum(error, size), error)
    # Errors that have no size in units of y can only be had by rejecting the step.
    rounding = 8 * limits_of(size).eps * jnp.abs(step.increment)
    cap = MAX_LOG_ERROR * jnp.where(log, 1, size) + rounding + limits_of(size).floor
    unseen = ~step.start.absolute & (step.error > cap) & ~coarse
    unseen |= (least > 1e-5) & (size.max() == 0)
    return lax.stop_gradient(jnp.where(unseen | (step.trouble > 0), jnp.inf, error))


def _dormant_error(scheme: Scheme, step: Step, followed: Array) -> tuple[Array, Array]:
    """A relative error for empty, unfed compartments, and the e-folds followed.

    They show no error at any step size, but their derivatives do. Those are followed
    until they have died away or exploded, and not at all where f is not smooth.
    """
    rate = jnp.abs(step.dormant_rate).max()
    rate = jnp.where((rate < 1e4) & (followed < _DORMANT_E_FOLDS), rate, 0)
    order = scheme.order + 1
    return rate**order / math.factorial(order), followed + rate


def _resume(model: Model, carried: Point, y: Array) -> Point:
    """The carried point, but for components that the caller has changed since."""
    fresh = point_at(model, y)
    last = carried.y
    same = jnp.abs(last - y) <= 4 * limits_of(y).eps * jnp.abs(y)
    deep = same & (carried.exponent != 0)
    totals = fresh.totals
    if totals is not None and carried.totals is not None:
        totals += lax.stop_gradient(jnp.where(same.all(), carried.totals - totals, 0))
    return Point(
        jnp.where(deep, carried.scale, y),
        jnp.where(deep, carried.exponent, 0),
        jnp.where(same, carried.linear, fresh.linear),
        jnp.where(same, carried.absolute, fresh.absolute),
        totals,
    )


def _restore(layout: Layout, flat: Array, like: PyTree) -> PyTree:
    tree = layout.unflatten(drop_lane(flat))
    return jax.tree.map(lambda x, model: x.astype(model.dtype), tree, like)


def _field_of(terms: Any, t0: Any, t1: Any) -> tuple[VectorField, Array, Array]:
    """The terms as f(t, y, args) in the user's own time, its direction, and h."""
    parts = _ode_terms(terms)
    control = terms.contr(t0, t1)
    h = jax.tree.leaves(control)[0]
    direction = lax.stop_gradient(jax.tree.leaves(terms.contr(0 * t0, 0 * t0 + 1))[0])
    if len(parts) == 1 and isinstance(parts[0].vector_field, PerCapita):
        return parts[0].vector_field, direction, h
    unit = jax.tree.map(jnp.ones_like, control)

    def f(t: Array, y: PyTree, args: Any) -> PyTree:
        return terms.vf_prod(direction * t.astype(direction.dtype), y, args, unit)

    return f, direction, h


def _ode_terms(term: Any) -> list[diffrax.ODETerm]:
    if isinstance(term, diffrax.ODETerm):
        return [term]
    if isinstance(term, diffrax.MultiTerm):
        return [part for inner in term.terms for part in _ode_terms(inner)]
    if type(term).__name__ == "AdjointTerm":
        raise ValueError(
            "BacksolveAdjoint solves for a signed state, which SPIDeC cannot step. "
            "Pass adjoint=diffrax.BacksolveAdjoint(solver=diffrax.Tsit5()), or keep "
            "the default adjoint."
        )
    if hasattr(term, "term"):  # Diffrax's wrapper for the direction of time.
        return _ode_terms(term.term)
    raise ValueError(
        f"SPIDeC solves ODEs only, but got a {type(term).__name__}. Pass an ODETerm; "
        "for an SDE or a CDE use one of Diffrax's own solvers."
    )
