"""Cutting a long program into a few pieces of about equal length.

Only `single_kernel` uses this, and so only JAX 0.10.
"""

from collections.abc import Callable, Iterable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr


def length(equation: JaxprEqn) -> int:
    """In operations, with those inside it."""
    inner = jaxprs_in_params(equation.params)
    return 1 + sum(length(x) for jaxpr in inner for x in jaxpr.eqns)


def in_pieces(
    program: ClosedJaxpr, count: int, call: Callable[[ClosedJaxpr], JaxprEqn]
) -> ClosedJaxpr:
    """`program` as at most `count` operations, each of them the `call` of a piece."""
    whole = program.jaxpr
    whole = dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)[0]
    lengths, runs, done = list(map(length, whole.eqns)), {}, 0
    share = sum(lengths) / count
    for equation, own in zip(whole.eqns, lengths, strict=True):
        runs.setdefault((done + own / 2) // share, []).append(equation)
        done += own
    unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
    calls, needed = [], _variables(whole.outvars)
    for run in reversed(runs.values()):
        made = {x for equation in run for x in equation.outvars}
        read = _variables(x for equation in run for x in equation.invars)
        inputs = [x for x in read if x not in made]
        outputs = [x for x in needed if x in made]
        piece = ClosedJaxpr(Jaxpr((), inputs, outputs, run, debug_info=unnamed), ())
        calls.append(call(piece).replace(invars=inputs, outvars=outputs))
        needed = _variables([*needed, *inputs])
    return ClosedJaxpr(whole.replace(eqns=calls[::-1]), program.consts)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, Literal)))
