"""Making, listing and trimming jaxprs whose constants are all explicit inputs."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params, no_effects
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .._xla.versions import without_constants


def program_of(
    fn: Callable[..., Any],
    *types: Any,
    rewrite: Callable[[Jaxpr], Jaxpr] = lambda x: x,
) -> Jaxpr:
    """Trace `fn` to a jaxpr with no constants, after applying `rewrite` to it.

    `fn` may close over arrays, but over no tracer.
    """
    program = jax.make_jaxpr(fn)(*types)
    jaxpr, constants = rewrite(without_constants(program)), program.consts
    if not constants:
        return jaxpr
    # Inside a jit call, the constants are no inputs of the outer jaxpr.
    program = jax.make_jaxpr(jax.jit(lambda *x: run(jaxpr, *constants, *x)))(*types)
    assert not program.consts
    return without_constants(program)


def run(jaxpr: Jaxpr, *inputs: Any) -> list[Array]:
    return eval_jaxpr(jaxpr, (), *inputs)


def input_types(jaxpr: Jaxpr) -> list[Any]:
    return [x.aval for x in jaxpr.invars]


def equations(program: Jaxpr | Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """All equations, including those inside calls, branches and loops."""
    for equation in program.eqns if isinstance(program, Jaxpr) else program:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The distinct `atoms` that are not literals."""
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, Literal)))


def pruned(jaxpr: Jaxpr, effects: bool = True) -> Jaxpr:
    """Dead-code elimination. With `effects` False, prints and the like go too."""
    if not effects:
        silent = [x.replace(effects=no_effects) for x in jaxpr.eqns]
        jaxpr = jaxpr.replace(eqns=silent, effects=no_effects)
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    """Common-subexpression elimination, on the top level of `jaxpr`."""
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
