"""Making, listing and trimming programs whose inputs are all explicit."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

from .._xla.versions import without_constants


def program_of(
    fn: Callable[..., Any],
    *types: Any,
    rewrite: Callable[[Jaxpr], Jaxpr] = lambda x: x,
) -> Jaxpr:
    """`fn` may close over no tracer."""
    program = jax.make_jaxpr(fn)(*types)
    jaxpr, constants = rewrite(without_constants(program)), program.consts
    if not constants:
        return jaxpr
    # One more call keeps them out of the inputs.
    program = jax.make_jaxpr(jax.jit(lambda *x: run(jaxpr, *constants, *x)))(*types)
    assert not program.consts
    return without_constants(program)


def run(jaxpr: Jaxpr, *inputs: Any) -> list[Array]:
    return eval_jaxpr(jaxpr, (), *inputs)


def input_types(jaxpr: Jaxpr) -> list[Any]:
    return [x.aval for x in jaxpr.invars]


def equations(program: Jaxpr | Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """All operations, those inside calls and loops too."""
    for equation in program.eqns if isinstance(program, Jaxpr) else program:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Those that are not literals, each once."""
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, Literal)))


def pruned(jaxpr: Jaxpr, effects: bool = True) -> Jaxpr:
    """Without the operations that no result needs. Those with `effects` may stay."""

    needed, kept = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if (effects and equation.effects) or not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(variables(equation.invars))
    left = set().union(*(x.effects for x in kept))
    return jaxpr.replace(eqns=kept[::-1], effects=left)


def without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    """With each operation on the same operands done once."""
    first: dict[Hashable, JaxprEqn] = {}
    same, kept = {}, []

    def renamed(atoms: Sequence[Any]) -> list:
        return [x if isinstance(x, Literal) else same.get(x, x) for x in atoms]

    def identity(x: Any) -> Hashable:
        return (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else x

    for equation in jaxpr.eqns:
        equation = equation.replace(invars=renamed(equation.invars))
        params = tuple(equation.params.items())
        key = equation.primitive, params, *map(identity, equation.invars)
        earlier = equation if equation.effects else first.setdefault(key, equation)
        if earlier is equation:
            kept.append(equation)
        else:
            same.update(zip(equation.outvars, earlier.outvars, strict=True))
    return jaxpr.replace(eqns=kept, outvars=renamed(jaxpr.outvars))
