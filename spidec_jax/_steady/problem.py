"""The model and the options, after closure conversion.

A custom derivative rule sees only its arguments, and f may close over values that are
being differentiated. So all that f reads is hoisted into explicit arrays.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, Bool, Float, PyTree

from .._jaxpr.evaluate import joined
from .._jaxpr.programs import equations, program_of, run
from .._jaxpr.rounding_error import with_term_sizes
from .._jaxpr.traced import Traced, Use
from .._jaxpr.traits import Traits
from .._model.args import in_state_order
from .._model.hints import call_preconditioner, call_with_hints
from .._model.layout import Layout
from .._model.model import Extras, PerCapita, VectorField, trace_model
from .._options import StaticOptions, TracedOptions
from .._solution import Solution
from .._solve import solve_one
from .._xla.lanes import add_lane, drop_lane
from .compensated import can_compensate, with_corrections

State = Float[Array, " size"]
Flags = Bool[Array, " size"]

_MAX_LISTED_TIMES = 64
"""A constant of f with more entries is taken for a table, and not a list of times."""


class ClosureConverted(eqx.Module):
    """A function `(t, y, args, ...)` that holds its own `args`, and ignores others.

    Only tracers are hoisted. `Traced` would hoist concrete arrays too, from which a
    solve reads the Jacobian's sparsity. `jax.closure_convert` skips integer tracers.
    """

    call: Callable[..., PyTree] = eqx.field(static=True)
    hoisted: list[Array]

    @staticmethod
    def of(fn: Callable[..., PyTree], *example: PyTree) -> "ClosureConverted":
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
        jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
        known = [None if isinstance(x, Tracer) else x for x in closed.consts]

        def call(hoisted: list[Array], *arguments: PyTree) -> PyTree:
            rest = iter(hoisted)
            constants = [next(rest) if x is None else x for x in known]
            leaves = eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
            return structure.unflatten(leaves)

        tracers: list = [x for x in closed.consts if isinstance(x, Tracer)]
        return ClosureConverted(call, tracers)

    def __call__(self, t: Array, y: PyTree, _: Any, *more: PyTree) -> PyTree:
        return self.call(self.hoisted, t, y, *more)


class Field(eqx.Module):
    """f on a flat state with no lanes, in the form that is quickest to compile.

    Its only leaves are the constants of f, each once.
    """

    traced: Traced
    traits: Traits = eqx.field(static=True)
    terms_jaxpr: Any = eqx.field(static=True)
    corrections_jaxpr: Any = eqx.field(static=True)
    """None if f hides some of its additions."""

    @staticmethod
    def of(f: VectorField, layout: Layout) -> "Field":
        start = jnp.zeros((), layout.dtype), jnp.zeros(layout.size, layout.dtype), None
        with jax.disable_jit(False):  # Otherwise there would be no jaxpr to rewrite.
            model = trace_model(
                lambda t, y, args: f(t, y, args),  # y * g, for a `PerCapita`.
                None,
                layout,
                start,
                Extras(),
                positive=None,
                conserve=None,
                preconditioner=None,
            )
        traced = model.field.for_use(Use.SELDOM)
        return Field(
            traced=traced,
            traits=model.traits,
            terms_jaxpr=traced.rewritten(_with_term_sizes_in_y).program,
            corrections_jaxpr=traced.rewritten(with_corrections).program
            if can_compensate(traced.program)
            else None,
        )

    @property
    def reads_time(self) -> bool:
        return Traits.TIME in self.traits

    @property
    def may_jump(self) -> bool:
        return Traits.JUMP in self.traits

    @property
    def can_compensate(self) -> bool:
        return self.corrections_jaxpr is not None

    def __call__(self, t: Array, y: State) -> State:
        return _joined(self.traced(*add_lane((t, y))), y)

    def with_terms(self, t: Array, y: State) -> tuple[State, State]:
        """f, and the size of the terms summed in it: its rounding error over eps."""
        value, terms = self._pair(self.terms_jaxpr, t, y)
        usable = jnp.isfinite(terms) & (terms > jnp.abs(value))
        return value, jnp.where(usable, terms, jnp.abs(value))

    def with_correction(self, t: Array, y: State) -> tuple[State, State]:
        """f, and what its additions round away. This needs `can_compensate`."""
        return self._pair(self.corrections_jaxpr, t, y)

    def _pair(self, jaxpr: Any, t: Array, y: State) -> tuple[State, State]:
        leaves = dataclasses.replace(self.traced, program=jaxpr)(*add_lane((t, y)))
        half = len(leaves) // 2
        return _joined(leaves[:half], y), _joined(leaves[half:], y)

    def numbers(self, dtype: Any) -> Float[Array, " numbers"]:
        """The literals and small constants of f. Any may be a time at which f jumps."""
        jaxpr: Any = self.traced.program
        atoms: Any = (x for each in equations(jaxpr) for x in each.invars)
        literals = {float(x.val) for x in atoms if np.ndim(getattr(x, "val", ())) == 0}
        with np.errstate(over="ignore"):
            literals = np.array(sorted(literals), dtype)
        small = [x for x in self.traced.constants if x.size <= _MAX_LISTED_TIMES]
        return jnp.concatenate(
            [literals, *(x.ravel().real.astype(dtype) for x in small)]
        )


def _with_term_sizes_in_y(jaxpr: Any, *inputs: Array) -> list[Array]:
    """`with_term_sizes`, with t passed as a constant, which counts as exact.

    `Model.rounding_error` includes the rounding of t, which at the late times of a
    search would dwarf all else.
    """
    *constants, t, y = inputs
    inputs = *constants, t, t, y
    ignoring_t = program_of(lambda *x: run(jaxpr, *x[:-2], x[-1]), *inputs)
    return with_term_sizes(ignoring_t, *inputs)


def _joined(leaves: list[Array], y: State) -> State:
    return drop_lane(joined(leaves, (len(y), 1)))


class Problem(eqx.Module):
    """The inputs of `steady_state`. Solves use `f`, and all else uses `field`."""

    f: VectorField
    field: Field
    y0: State
    signed: Flags
    """The components that may be negative."""
    options: TracedOptions
    static: StaticOptions = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    def with_rates(self, fn: Callable[[Array, Array], Array], x: Array) -> "Problem":
        """Solves use `fn(x, rate)` for each component's rate. `field` is unchanged."""
        given, per_leaf = self.f, self.layout.unflatten(x)
        rates = given.g if isinstance(given, PerCapita) else given

        def changed(t: Array, y: PyTree, args: None) -> PyTree:
            return jax.tree.map(fn, per_leaf, rates(t, y, args))

        f = PerCapita(changed) if isinstance(given, PerCapita) else changed
        return dataclasses.replace(self, f=f)

    def solve(self, y0: State, ts: Array, max_dt: Array | None) -> Solution:
        options = self.options._replace(ts=ts, max_dt=max_dt)
        return solve_one(self.f, self.layout.unflatten(y0), None, self.static, options)


def trace_functions(
    f: VectorField, y0: PyTree, args: Any, preconditioner: Callable[..., PyTree] | None
) -> tuple[VectorField, Field, ClosureConverted | None]:
    """`Problem.f`, `Problem.field` and the preconditioner, from one call of each."""
    layout = Layout.of(y0)
    y0, time = layout.checked(y0, "y0"), jnp.zeros((), layout.dtype)
    args = in_state_order(args, layout)
    given = f.g if isinstance(f, PerCapita) else f

    def value(t: Array, y: PyTree) -> PyTree:
        return layout.checked(call_with_hints("f", given, t, y, args), "The value of f")

    def precondition(t: Array, y: PyTree, shift: Array, v: PyTree) -> PyTree:
        assert preconditioner is not None
        result = call_preconditioner(preconditioner, t, y, args, shift, v)
        return layout.checked(result, "The value of the preconditioner")

    converted = ClosureConverted.of(value, time, y0)
    converted = PerCapita(converted) if isinstance(f, PerCapita) else converted
    return (
        converted,
        Field.of(converted, layout),
        None
        if preconditioner is None
        else ClosureConverted.of(precondition, *[time, y0] * 2),
    )
