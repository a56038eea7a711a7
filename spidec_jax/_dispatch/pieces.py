"""Cutting a long program into a few pieces of about equal length.

Only `single_kernel` uses this, and so only JAX 0.10.
"""

import math
from collections.abc import Callable

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from .._jaxpr.programs import variables

_LONGEST, _PIECE, _MOST_PIECES = 7000, 3500, 4
"""LLVM's time grows with the square of a function's length. So a loop of more
operations is cut into pieces of about the second length, at a microsecond each."""
_LONGEST_INSIDE = 16_000
"""The same for a loop or a branch inside that one, whose pieces run more often."""


def length(equation: JaxprEqn) -> int:
    """In operations, with those inside it."""
    inner = jaxprs_in_params(equation.params)
    return 1 + sum(length(x) for jaxpr in inner for x in jaxpr.eqns)


def is_too_long(equation: JaxprEqn, inside: bool = True) -> bool:
    most = _LONGEST_INSIDE if inside else _LONGEST
    return equation.primitive.name in ("while", "cond") and length(equation) > most


def in_pieces(
    program: ClosedJaxpr,
    call: Callable[[ClosedJaxpr], JaxprEqn],
    cut: Callable[[JaxprEqn], JaxprEqn],
) -> ClosedJaxpr:
    """`program` as the `call` of each piece, and the `cut` of what `is_too_long`."""
    whole = program.jaxpr
    whole = dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)[0]
    unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
    calls, needed = [], variables(whole.outvars)
    for run in reversed(_runs(whole.eqns)):
        if is_too_long(run[0]):
            calls.append(cut(run[0]))
            needed = variables([*needed, *run[0].invars])
            continue
        made = {x for equation in run for x in equation.outvars}
        read = variables(x for equation in run for x in equation.invars)
        inputs = [x for x in read if x not in made]
        outputs = [x for x in needed if x in made]
        piece = ClosedJaxpr(Jaxpr((), inputs, outputs, run, debug_info=unnamed), ())
        calls.append(call(piece).replace(invars=inputs, outvars=outputs))
        needed = variables([*needed, *inputs])
    return ClosedJaxpr(whole.replace(eqns=calls[::-1]), program.consts)


def _runs(equations: list[JaxprEqn]) -> list[list[JaxprEqn]]:
    """What is too long stands alone."""
    lengths = [0 if is_too_long(x) else length(x) for x in equations]
    total = max(sum(lengths), 1)
    share = total / min(math.ceil(total / _PIECE), _MOST_PIECES)
    runs, done, passed = {}, 0, 0
    for equation, own in zip(equations, lengths, strict=True):
        alone = own == 0
        runs.setdefault(((done + own / 2) // share, passed, alone), []).append(equation)
        done, passed = done + own, passed + alone
    return list(runs.values())
