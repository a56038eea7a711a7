"""A user's function as a jaxpr, with every array that it reads as an explicit input."""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._xla.lanes import add_lane, count_lanes, drop_lane, spread
from .._xla.settings import with_current_settings
from .._xla.versions import without_constants
from .dependence import sources_of
from .formulas import Formulas
from .lanewise import on_lanes
from .programs import equations, input_types, program_of, pruned
from .reverse_rules import has_reverse_rule
from .rounding_error import with_inherited_rounding
from .traits import Traits, traits_of
from .vectorise import run_stages, stages_of

T = TypeVar("T")

_STAGE_COST = 8
"""A stage of the compact form takes as long to compile as this many formulas."""


class Use(enum.IntEnum):
    """How often a call site runs f.

    Each value is the most scalar operations for which that site calls f as written. A
    longer f is called in its compact form (see `vectorise`), which compiles much faster
    and runs about five times slower.
    """

    SELDOM = 60
    EACH_STEP = 600
    EACH_NODE = 5000


class Traced(eqx.Module):
    """A function whose closure has been hoisted into `constants`, which have a lane
    axis.

    Custom derivative and batching rules see only their explicit arguments, so the
    solver cannot pass f around as a closure.
    """

    program: Jaxpr | Callable[..., list[Array]] = eqx.field(static=True)
    """The jaxpr; or the Python function itself, while `jit` is disabled."""
    constants: list[Array]
    vectorises: bool = eqx.field(static=True)
    """False if it has a callback that `vmap` cannot batch. It is then called in a loop.
    """
    sources: Callable[[], list[int]] | None = eqx.field(static=True, default=None)
    """Computes the sparsity pattern of its Jacobian; see `dependence`."""
    compact: Jaxpr | None = eqx.field(static=True, default=None)
    """The same function in its compact form, if it is long enough to have one."""
    formulas: int = eqx.field(static=True, default=0)
    """The number of scalar operations that `compact` replaces."""

    @staticmethod
    def of(
        fn: Callable[..., Any], *example: Any, settings: Sequence[Array] = ()
    ) -> "Traced":
        """Trace `fn(*settings, *example)`. The `settings` become the last constants."""
        program = jax.make_jaxpr(fn)(*settings, *example)
        jaxpr = without_constants(program)
        constants = add_lane([jnp.asarray(x) for x in (*program.consts, *settings)])
        known = [None if isinstance(x, Tracer) else x for x in program.consts]
        known += [None] * len(settings)
        sources = functools.partial(sources_of, jaxpr, known)
        vectorises = all(map(_vectorises, equations(jaxpr)))
        return Traced(jaxpr, constants, vectorises, sources)

    @staticmethod
    def eager(fn: Callable[..., list[Array]], settings: Sequence[Array]) -> "Traced":
        """`fn` untraced, so that it sees concrete values while `jit` is disabled."""
        return Traced(with_current_settings(fn), add_lane([*settings]), False)

    @property
    def is_eager(self) -> bool:
        return not isinstance(self.program, Jaxpr)

    @property
    def effects(self) -> frozenset:
        return frozenset(getattr(self.program, "effects", ()))

    @property
    def runs_python(self) -> bool:
        """Does it call Python? Then it may raise at a state far from the solution."""
        if not isinstance(self.program, Jaxpr):
            return True
        names = {x.primitive.name for x in equations(self.program)}
        return not names.isdisjoint({"pure_callback", "io_callback"})

    @property
    def has_reverse_rules(self) -> bool:
        program = self.program if isinstance(self.program, Jaxpr) else ()
        return any(map(has_reverse_rule, equations(program)))

    @property
    def traits(self) -> Traits:
        """For a function of t and y. An untraced one may do anything."""
        if not isinstance(self.program, Jaxpr):
            return Traits.VARYING | Traits.THRESHOLD
        return traits_of(self.program)

    def each(self, fn: Callable[..., Any], *stacks: Any) -> Any:
        """Map `fn`, which calls this function, over the first axis of `stacks`."""
        if self.vectorises:
            return jax.vmap(fn)(*stacks)
        return lax.map(lambda rows: fn(*rows), stacks)

    def __call__(self, *arguments: Array) -> list[Array]:
        inputs = [*self.constants, *arguments]
        if (lanes := count_lanes(inputs)) == 1:
            return add_lane(self._run(*drop_lane(inputs)))
        if self.vectorises:
            assert isinstance(self.program, Jaxpr)
            return on_lanes(self.program, inputs)
        rows = [jnp.moveaxis(x, -1, 0) for x in spread(inputs, lanes)]
        return [jnp.moveaxis(x, 0, -1) for x in self.each(self._run, *rows)]

    def rewritten(self, run: Callable[..., list[Array]]) -> "Traced":
        """The function `run(program, *inputs)`, with the same constants."""
        assert isinstance(self.program, Jaxpr)
        compact = self.compact and _program(self.compact, run)
        return replace(self, program=_program(self.program, run), compact=compact)

    def unknown_sources(self) -> list[int]:
        """The sparsity pattern that holds for any values of the constants."""
        assert isinstance(self.program, Jaxpr)
        return sources_of(self.program, [None] * (len(self.program.invars) - 2))

    def first_results(self, count: int) -> "Traced":
        """The function with only its first `count` results."""
        assert isinstance(self.program, Jaxpr)

        def some(*inputs: Array) -> list[Array]:
            return self._run(*inputs)[:count]

        types = input_types(self.program)
        return replace(self, program=program_of(some, *types, rewrite=pruned))

    def tangent(self) -> "Traced":
        """Its JVP in the last input. The direction is one more input."""
        assert isinstance(self.program, Jaxpr)

        def run(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
            fn = functools.partial(eval_jaxpr, jaxpr, (), *inputs[:-2])
            return jax.jvp(fn, inputs[-2:-1], inputs[-1:])[1]

        program = _program(self.program, run, self.program.invars[-1].aval)
        return Traced(program, self.constants, self.vectorises)

    def rounding(self) -> "Traced":
        """A function of t, y and the error of y that bounds the rounding error of f."""
        assert isinstance(self.program, Jaxpr)
        types = input_types(self.program)
        bound = functools.partial(with_inherited_rounding, pruned(self.program, False))
        program = program_of(bound, *types, types[-1])
        return Traced(program, self.constants, self.vectorises)

    def with_compact_form(self) -> "Traced":
        """With `compact` set, if that form would be quicker to compile."""
        if not isinstance(self.program, Jaxpr) or self.effects:
            return self
        if sum(1 for _ in equations(self.program)) <= Use.SELDOM:
            return self
        graph = Formulas(self.program)
        if graph.count <= Use.SELDOM:
            return self
        stages = stages_of(graph)
        if sum(isinstance(x, list) for x in stages) * _STAGE_COST > graph.count:
            return self
        compact = _program(self.program, lambda _, *x: run_stages(graph, stages, *x))
        return replace(self, compact=compact, formulas=graph.count)

    def for_use(self, use: Use) -> "Traced":
        """The form, as written or compact, that suits this call site."""
        if self.compact is None or self.formulas <= use:
            return replace(self, compact=None, formulas=0)
        return replace(self, program=self.compact, compact=None)

    def _run(self, *inputs: Array) -> list[Array]:
        if isinstance(self.program, Jaxpr):
            return eval_jaxpr(self.program, (), *inputs)
        return self.program(*inputs)


def for_each_lane(fn: Callable[..., T], *arguments: Any, vectorises: bool) -> T:
    """Run `fn`, which is written for one member, on arguments that have a lane axis.

    `fn` may close over no tracer.
    """
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments
    )
    program, results = jax.make_jaxpr(fn, return_shape=True)(*types)
    constants = add_lane([jnp.asarray(x) for x in program.consts])
    traced = Traced(pruned(without_constants(program)), constants, vectorises)
    return jax.tree.structure(results).unflatten(traced(*jax.tree.leaves(arguments)))


def _program(old: Jaxpr, rule: Callable[..., list[Array]], *more: Any) -> Jaxpr:
    return program_of(functools.partial(rule, old), *input_types(old), *more)


def _vectorises(equation: JaxprEqn) -> bool:
    """False for a host callback that has no `vmap_method`, or is ordered."""
    params = equation.params
    return params.get("vmap_method", "") is not None and not params.get("ordered")
