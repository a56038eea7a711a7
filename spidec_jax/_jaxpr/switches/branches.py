"""The operations that are smooth only in pieces, each held on one of its branches.

A branch is named by an integer, its *mode*. Its *margin* is smooth, and positive
while the operands lie on it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..interpreter import apply, result_type


class Branches(NamedTuple):
    """Of one operation at given operands. The functions take a mode."""

    natural: Array
    """The mode that the operands select."""
    value: Callable[[Array], Array]
    switch_value: Callable[[Array], Array]
    across: Callable[[Array], Array]
    """The mode past the nearest edge."""


KINKS = frozenset({"abs", "max", "min"})
COMPARISONS = frozenset({"ge", "gt", "le", "lt"})
_ROUNDINGS = {"ceil": -1.0, "floor": 0.0, "round": -0.5}
"""Where the operands that round to zero begin."""
CALLS = frozenset({"floor_divide", "remainder", "searchsorted"})
"""Functions of `jax.numpy`, which are simpler to hold whole than by their parts."""
_JUMPS = COMPARISONS | CALLS | {"convert_element_type", "rem", "sign", *_ROUNDINGS}


def name_of(equation: JaxprEqn) -> str:
    name = equation.primitive.name
    return equation.params["name"] if name == "jit" else name


def has_branches(equation: JaxprEqn) -> bool:
    name = name_of(equation)
    if name not in KINKS | _JUMPS or len(equation.outvars) != 1:
        return False
    types: list[Any] = [x.aval for x in equation.invars]
    if equation.primitive.name == "jit" and not (name in CALLS and len(types) == 2):
        return False
    if name == "convert_element_type" and result_type(equation).dtype.kind not in "iu":
        return False
    return any(x.dtype.kind == "f" for x in types) and result_type(equation).size > 0


def branches_of(equation: JaxprEqn, operands: list[Any], first: bool) -> Branches:
    """At a tie, `max` and `min` take the `first` operand, or else the second."""
    name, like = name_of(equation), result_type(equation)
    (result,) = apply(equation, *operands)
    a, b = jnp.asarray(operands[0]), jnp.asarray(operands[-1])
    if name in COMPARISONS:
        return _either(result, a - b if name[0] == "g" else b - a, True, False)
    if name == "abs":
        return _either(a >= 0, a, a, -a)
    if name in KINKS:
        lead = a - b if name == "max" else b - a
        # A NaN in either is to come through.
        chosen = (lead >= 0 if first else lead > 0) | jnp.isnan(a)
        return _either(chosen, lead, a, b)
    if name == "sign":
        return signs_of(a)

    def itself(mode: Array) -> Array:
        return mode.astype(like.dtype)

    if name == "searchsorted":
        return places_in(a, b, result)
    if name in _ROUNDINGS:
        low = _ROUNDINGS[name]
        return _between(result, itself, lambda mode: _in_unit(a - mode - low))
    if name == "convert_element_type":
        return _between(result, itself, lambda mode: _truncated(a, mode))
    if name == "floor_divide":
        return _between(result, itself, lambda mode: _in_unit(a / b - mode))

    def rest(mode: Array) -> Array:
        return a - mode.astype(like.dtype) * b

    whole = jnp.round((a - result) / b)
    if name == "rem":
        return _between(whole, rest, lambda mode: _truncated(a / b, mode))
    return _between(whole, rest, lambda mode: _in_unit(rest(mode) / b))


def signs_of(x: Array) -> Branches:
    natural = (x > 0).astype(jnp.int32) - (x < 0)

    def switch_value(mode: Array) -> Array:
        return jnp.where(jnp.where(mode == 0, x < 0, mode > 0), x, -x)

    return Branches(
        natural,
        lambda mode: jnp.where(jnp.isnan(x), jnp.nan, mode.astype(x.dtype)),
        switch_value,
        lambda mode: jnp.where(mode == 0, natural, -mode),
    )


def places_in(table: Array, x: Array, natural: Array) -> Branches:
    """The mode counts the entries of an ascending table that `x` has passed."""
    return _between(natural, lambda mode: mode, lambda mode: _in_table(table, x, mode))


def _either(natural: Array, lead: Array, if_so: Any, if_not: Any) -> Branches:
    return Branches(
        natural,
        lambda mode: jnp.where(mode > 0, if_so, if_not),
        lambda mode: jnp.where(mode > 0, lead, -lead),
        lambda mode: 1 - mode,
    )


def _between(
    natural: Array,
    value: Callable[[Array], Array],
    edges: Callable[[Array], tuple[Array, Array]],
) -> Branches:
    """`edges` gives the distances to those of the modes below and above."""

    def switch_value(mode: Array) -> Array:
        below, above = edges(mode)
        return jnp.where(below < above, below, above)

    def across(mode: Array) -> Array:
        below, above = edges(mode)
        return jnp.where(below < above, mode - 1, mode + 1)

    return Branches(natural, value, switch_value, across)


def _in_unit(x: Array) -> tuple[Array, Array]:
    return x, 1 - x


def _truncated(x: Array, mode: Array) -> tuple[Array, Array]:
    low, high = jnp.where(mode > 0, mode, mode - 1), jnp.where(mode < 0, mode, mode + 1)
    return x - low, high - x


def _in_table(table: Array, x: Array, mode: Array) -> tuple[Array, Array]:
    low, high = (jnp.take(table, k, mode="clip") for k in (mode - 1, mode))
    return (
        jnp.where(mode > 0, x - low, jnp.inf),
        jnp.where(mode < len(table), high - x, jnp.inf),
    )
