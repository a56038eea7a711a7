"""Diffrax's solver interface, implemented with the same step as `solve`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._model.layout import Layout
from .._model.model import Extras, Model, PerCapita, VectorField, trace_model
from .._model.status import Status
from .._step.dense_output import DenseOutput
from .._step.scheme import Scheme
from .._xla.lanes import Lanes, Vector, add_lane, drop_lane
from .._xla.packing import Packed
from .._xla.settings import full_precision, solver_settings
from .step import SolverState, StepInput, delegated_step


class Interpolation(diffrax.AbstractLocalInterpolation):
    """The dense output of one step, as a Diffrax local interpolation."""

    t0: Any
    t1: Any
    dense: DenseOutput | None
    """None for an empty state."""
    like: PyTree
    """A state, for its structure."""

    @solver_settings()
    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if self.dense is None:
            return self.like
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        layout = Layout.of(self.like)
        h = self.t1 - self.t0
        tau = jnp.asarray((t0 - self.t0) / jnp.where(h == 0, 1, h), layout.dtype)
        return _restore(layout, self.dense.y(tau[None]), self.like)


class AbstractSPIDeC(diffrax.AbstractAdaptiveSolver):
    """The base class of the SPIDeC solvers, which makes them Diffrax solvers."""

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

    def _trace(
        self,
        f: VectorField,
        args: Any,
        layout: Layout,
        start: tuple,
        extras: Extras = Extras(),  # noqa: B008
    ) -> Model:
        return trace_model(
            f,
            args,
            layout,
            start,
            extras,
            positive=self.positive,
            conserve=self.conserve,
            preconditioner=self._preconditioner,
        )

    def order(self, terms: PyTree) -> int:
        return self._scheme.order

    def error_order(self, terms: PyTree) -> int:
        return self._scheme.error_order

    @full_precision()
    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any
    ) -> Packed[SolverState] | None:
        layout = Layout.of(y0)
        if not layout.size:
            return None
        model, y, (start, *_) = self._prepare(terms, t0, t1, y0, args)
        with solver_settings():
            return SolverState.at_start(model, start, y).packed()

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: Any,
        solver_state: Packed[SolverState] | None,
        made_jump: Any,
    ) -> tuple[
        PyTree, PyTree, dict[str, Any], Packed[SolverState] | None, diffrax.RESULTS
    ]:
        if not Layout.of(y0).size:
            return y0, y0, {"dense": None, "like": y0}, None, diffrax.RESULTS.successful
        assert solver_state is not None, "Pass the solver_state that init returned."
        model, y, (start, end, h) = self._prepare(terms, t0, t1, y0, args)
        jumped = jnp.asarray(made_jump, bool)[None]
        given = StepInput(
            model=model, state=solver_state, y=y, t0=start, t1=end, h=h, jumped=jumped
        )
        return _step(self._scheme, given, y0)

    def _prepare(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any
    ) -> tuple[Model, Vector, list[Lanes]]:
        """The model, the flat state, and the step's ends and size in user time."""
        layout, (f, direction, h) = Layout.of(y0), _field_of(terms, t0, t1)
        y = layout.flatten(y0, "y0")
        times = [
            jnp.asarray(x, layout.dtype) for x in (direction * t0, direction * t1, h)
        ]
        model = self._trace(f, args, layout, (times[0], y, times))
        return model, add_lane(y), add_lane(times)


@solver_settings()
def _step(
    scheme: Scheme, given: StepInput, y0: PyTree
) -> tuple[PyTree, PyTree, dict[str, Any], Packed[SolverState], diffrax.RESULTS]:
    layout, model, output = Layout.of(y0), given.model, delegated_step(scheme, given)
    result = diffrax.RESULTS.where(
        output.status[0] > 0,
        diffrax.RESULTS.where(
            output.status[0] == Status.NEWTON_FAILED,
            diffrax.RESULTS.nonlinear_divergence,  # pyright: ignore
            diffrax.RESULTS.nonfinite,  # pyright: ignore
        ),
        diffrax.RESULTS.successful,
    )
    y1, error = (_restore(layout, x, y0) for x in (output.y, output.error))
    return y1, error, {"dense": output.dense(model), "like": y0}, output.state, result


def _restore(layout: Layout, flat: Array, like: PyTree) -> PyTree:
    """Drop the lane axis of `flat`, and give it the structure and types of `like`."""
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
