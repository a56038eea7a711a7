"""A user's function as a program, with all that it reads as explicit arrays."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs
from jaxtyping import Array

from .lanes import add_lane, count_lanes, drop_lane, spread
from .lanewise import on_lanes
from .settings import with_present_settings
from .traits import Traits, traits_of
from .versions import without_constants


class Traced(eqx.Module):
    """A function whose closure has been hoisted into arrays with a lane axis.

    Custom derivative and batching rules see only their explicit arguments.
    """

    program: Jaxpr | Callable[..., list[Array]] = eqx.field(static=True)
    constants: list[Array]
    vectorises: bool = eqx.field(static=True)
    """If not, it is called for one node of one lane at a time."""

    @staticmethod
    def of(fn: Callable[..., Any], *example: Any) -> "Traced":
        program = jax.make_jaxpr(fn)(*example)
        jaxpr = without_constants(program)
        constants = add_lane([jnp.asarray(x) for x in program.consts])
        return Traced(jaxpr, constants, all(map(_vectorises, equations(jaxpr))))

    @staticmethod
    def eager(fn: Callable[..., list[Array]]) -> "Traced":
        """Not traced after all: `fn` is to see real values."""
        return Traced(with_present_settings(fn), [], False)

    @property
    def is_eager(self) -> bool:
        return not isinstance(self.program, Jaxpr)

    @property
    def effects(self) -> frozenset:
        return frozenset(getattr(self.program, "effects", ()))

    @property
    def runs_python(self) -> bool:
        """Then a state far from the solution's might make it raise."""
        if not isinstance(self.program, Jaxpr):
            return True
        names = {x.primitive.name for x in equations(self.program)}
        return not names.isdisjoint({"pure_callback", "io_callback"})

    @property
    def traits(self) -> Traits:
        """Of a function of t and y."""
        if not isinstance(self.program, Jaxpr):
            return Traits.VARYING | Traits.THRESHOLD
        return traits_of(self.program)

    def each(self, fn: Callable[..., Any], *stacks: Any) -> Any:
        """`fn`, which calls this function, along the first axis of `stacks`."""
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
        types = [x.aval for x in self.program.invars]
        program = jax.make_jaxpr(functools.partial(run, self.program))(*types)
        constants = add_lane([jnp.asarray(x) for x in program.consts])
        return Traced(
            without_constants(program), constants + self.constants, self.vectorises
        )

    def _run(self, *inputs: Array) -> list[Array]:
        if isinstance(self.program, Jaxpr):
            return eval_jaxpr(self.program, (), *inputs)
        return self.program(*inputs)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All operations, those inside calls and loops too."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def _vectorises(equation: JaxprEqn) -> bool:
    """Not if it is a call to the host that has no `vmap_method`, or is ordered."""
    params = equation.params
    return params.get("vmap_method", "") is not None and not params.get("ordered")
