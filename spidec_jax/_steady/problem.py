"""The model and the options, with all that they read as explicit arrays.

A derivative rule sees only its arguments, and f may close over what is being varied.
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
from .._jaxpr.finite_slopes import with_finite_slopes
from .._jaxpr.programs import equations
from .._jaxpr.rounding_error import with_term_sizes
from .._jaxpr.traced import Traced, Use
from .._jaxpr.traits import Traits
from .._model.args import in_state_order
from .._model.hints import call_preconditioner, call_with_hints
from .._model.layout import Layout
from .._model.model import PerCapita, VectorField
from .._options import StaticOptions, TracedOptions
from .._solution import Solution
from .._solve import solve_one
from .._xla.lanes import add_lane, drop_lane
from .absorbed import adds_in_pairs, with_absorbed

State = Float[Array, " size"]
Flags = Bool[Array, " size"]

_MOST_NUMBERS = 64
"""An array with more entries is a table, and not a list of times."""


class Closed(eqx.Module):
    """A function `(t, y, args, ...)` that holds its own `args`, and its closure.

    Unlike `Traced`, it leaves concrete arrays inside, where a solve reads the pattern
    of the Jacobian from them.
    """

    run: Callable[..., PyTree] = eqx.field(static=True)
    inputs: list[Array]

    @staticmethod
    def of(fn: Callable[..., PyTree], *example: PyTree) -> "Closed":
        program, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
        jaxpr, structure = program.jaxpr, jax.tree.structure(shapes)
        known = [None if isinstance(x, Tracer) else x for x in program.consts]

        def run(inputs: list[Array], *arguments: PyTree) -> PyTree:
            rest = iter(inputs)
            constants = [next(rest) if x is None else x for x in known]
            leaves = eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
            return structure.unflatten(leaves)

        return Closed(run, [x for x in program.consts if isinstance(x, Tracer)])

    def __call__(self, t: Array, y: PyTree, _: Any, *more: PyTree) -> PyTree:
        return self.run(self.inputs, t, y, *more)

    def times(self, factors: PyTree) -> "Closed":
        """With each leaf of the value multiplied by its own factor."""
        inner, count = self.run, len(self.inputs)

        def run(inputs: list[Array], *arguments: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(inner(inputs[:count], *arguments))
            return structure.unflatten(map(jnp.multiply, inputs[count:], leaves))

        return Closed(run, [*self.inputs, *jax.tree.leaves(factors)])


class Field(eqx.Module):
    """f on a flat state, in the form that compiles soonest."""

    traced: Traced
    traits: Traits = eqx.field(static=True)

    @staticmethod
    def of(f: VectorField, layout: Layout) -> "Field":
        def flat(t: Array, y: Array) -> list[Array]:
            return jax.tree.leaves(f(t, layout.unflatten(y), None))

        shapes = (), (layout.size,)
        traced = Traced.of(
            flat, *(jax.ShapeDtypeStruct(x, layout.dtype) for x in shapes)
        )
        traits, traced = traced.traits, traced.with_compact_form().for_use(Use.SELDOM)
        if Traits.SINGULAR in traits:
            traced = traced.rewritten(with_finite_slopes)
        return Field(traced, traits)

    @property
    def reads_time(self) -> bool:
        return Traits.TIME in self.traits

    @property
    def may_jump(self) -> bool:
        return Traits.JUMP in self.traits

    @property
    def adds_in_pairs(self) -> bool:
        return adds_in_pairs(self.traced.program)

    def __call__(self, t: Array, y: State) -> State:
        return _joined(self.traced(*add_lane((t, y))), y)

    def with_terms(self, t: Array, y: State) -> tuple[State, State]:
        """The value, and the size of the terms whose rounding is in it."""
        value, terms = self._pair(_term_sizes_in_y, t, y)
        usable = jnp.isfinite(terms) & (terms > jnp.abs(value))
        return value, jnp.where(usable, terms, jnp.abs(value))

    def with_absorbed(self, t: Array, y: State) -> tuple[State, State]:
        """The value, and what its additions round away. It needs `adds_in_pairs`."""
        return self._pair(with_absorbed, t, y)

    def _pair(self, run: Callable, t: Array, y: State) -> tuple[State, State]:
        leaves = self.traced.rewritten(run)(*add_lane((t, y)))
        half = len(leaves) // 2
        return _joined(leaves[:half], y), _joined(leaves[half:], y)

    def numbers(self, dtype: Any) -> Float[Array, " numbers"]:
        """Those that f reads. Any of them may be a time at which it switches."""
        program: Any = self.traced.program
        atoms: Any = (x for each in equations(program) for x in each.invars)
        written = {float(x.val) for x in atoms if np.ndim(getattr(x, "val", ())) == 0}
        with np.errstate(over="ignore"):
            written = np.array(sorted(written), dtype)
        read = [x.ravel() for x in self.traced.constants if x.size <= _MOST_NUMBERS]
        return jnp.concatenate([written, *(x.real.astype(dtype) for x in read)])


def _term_sizes_in_y(timed: Any, *inputs: Array) -> list[Array]:
    """With t among the constants: the rounding of a late time would dwarf the rest."""
    *constants, t, y = inputs

    def untimed(*inputs: Array) -> list[Array]:
        return eval_jaxpr(timed, (), *inputs[:-2], inputs[-1])

    inputs = *constants, t, t, y
    program: Any = Traced.of(untimed, *inputs).program
    return with_term_sizes(program, *inputs)


def _joined(leaves: list[Array], y: State) -> State:
    return drop_lane(joined(leaves, (len(y), 1)))


class Problem(eqx.Module):
    f: Closed | PerCapita
    field: Field
    y0: State
    signed: Flags
    options: TracedOptions
    static: StaticOptions = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    def varied(self, y0: State, speeds: State, rtol: Array) -> "Problem":
        """Solves multiply f by `speeds`. That keeps its roots, and so `field` stays."""
        given: Any = self.f.g if isinstance(self.f, PerCapita) else self.f
        f = given.times(self.layout.unflatten(speeds))
        f = PerCapita(f) if isinstance(self.f, PerCapita) else f
        options = self.options._replace(rtol=rtol)
        return dataclasses.replace(self, f=f, y0=y0, options=options)

    def solve(
        self, y0: State, ts: Array, max_dt: Array | None, f: VectorField | None = None
    ) -> Solution:
        options = self.options._replace(ts=ts, max_dt=max_dt)
        start = self.layout.unflatten(y0)
        return solve_one(f or self.f, start, None, self.static, options)


def trace_functions(
    f: VectorField, y0: PyTree, args: Any, preconditioner: Callable[..., PyTree] | None
) -> tuple[Closed | PerCapita, Field, Closed | None]:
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

    closed = Closed.of(value, time, y0)
    closed = PerCapita(closed) if isinstance(f, PerCapita) else closed
    return (
        closed,
        Field.of(closed, layout),
        None if preconditioner is None else Closed.of(precondition, *[time, y0] * 2),
    )
