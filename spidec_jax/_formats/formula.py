"""Formulas from a file, as trees of the operations that are listed here."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jax import lax


def _reciprocal_of(fn: Callable) -> Callable:
    return lambda x: 1 / fn(x)


def _of_reciprocal(fn: Callable) -> Callable:
    return lambda x: fn(1 / x)


_SMOOTH = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}
COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
_LOGICAL = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
}
_SAME_IN_LAX = f"add sub mul div neg pow min max abs sign floor ceil {_SMOOTH}".split()

OPERATIONS: dict[str, Callable] = {
    **{name: getattr(lax, name) for name in (*_SAME_IN_LAX, *COMPARISONS)},
    **{k: _reciprocal_of(getattr(lax, x)) for k, x in _RECIPROCALS.items()},
    **{f"a{k}": _of_reciprocal(getattr(lax, f"a{x}")) for k, x in _RECIPROCALS.items()},
    **_LOGICAL,
    "factorial": lambda x: jnp.where(x < 0, jnp.nan, jnp.exp(lax.lgamma(x + 1))),
    "select": lax.select,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """One of `OPERATIONS` on `operands`; or a "number" or a "symbol", with a `value`.

    Trees are compared by identity, since they share subtrees.
    """

    op: str
    operands: tuple["Formula", ...] = ()
    value: Any = None

    @property
    def is_boolean(self) -> bool:
        return self.op in COMPARISONS or self.op in _LOGICAL


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def symbol(name: str) -> Formula:
    return Formula("symbol", value=name)


TIME = "(time)"
"""The symbol for time. A name with brackets cannot clash with an id in a file."""


def as_number(x: Formula) -> Formula:
    """True counts as 1, and false as 0."""
    return Formula("select", (x, number(1), number(0))) if x.is_boolean else x


def as_truth(x: Formula) -> Formula:
    return x if x.is_boolean else Formula("ne", (x, number(0)))


def apply(op: str, *operands: Formula) -> Formula:
    convert = as_truth if op in _LOGICAL else as_number
    return Formula(op, tuple(map(convert, operands)))


def fold(op: str, operands: Iterable[Formula]) -> Formula:
    """A binary operation over any number of operands."""
    empty = {"add": 0, "mul": 1, "and": 1, "or": 0, "xor": 0}.get(op, math.nan)
    first, *rest = list(operands) or [number(empty)]
    first = as_truth(first) if op in _LOGICAL else as_number(first)
    return functools.reduce(functools.partial(apply, op), rest, first)


def piecewise(pieces: Iterable[tuple[Formula, Formula]], otherwise: Formula) -> Formula:
    """The first value whose condition holds, from pairs `(value, condition)`."""
    for value, condition in reversed(list(pieces)):
        operands = as_truth(condition), as_number(value), as_number(otherwise)
        otherwise = Formula("select", operands)
    return otherwise


def in_order(
    roots: Iterable[Formula], definitions: Mapping[str, Formula]
) -> Iterator[Formula]:
    """Each node that `roots` need, after its operands or its definition.

    It does not recurse, since a large network's sums are thousands of terms deep.
    """
    done: dict[Formula, bool] = {}
    stack = [(x, False) for x in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = True
            yield node
        elif node not in done:
            done[node] = False
            defined = node.op == "symbol" and node.value in definitions
            needed = (definitions[node.value],) if defined else node.operands
            stack += [(node, True), *((x, False) for x in reversed(needed))]
        elif not done[node]:
            names = (x.value for x, open_ in stack if open_ and x.op == "symbol")
            raise ValueError(
                f"These are defined in terms of each other: {', '.join(names)}. Break "
                "the cycle, or solve it for one of them."
            )


def symbols_in(
    roots: Iterable[Formula], definitions: Mapping[str, Formula]
) -> set[str]:
    """The names that `roots` read, directly or through `definitions`."""
    return {x.value for x in in_order(roots, definitions) if x.op == "symbol"}
