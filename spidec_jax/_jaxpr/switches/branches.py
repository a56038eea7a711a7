"""The piecewise smooth operations, and how each is held on one of its branches.

A branch is named by an integer, its *mode*. Its *switching function* is positive while
the operands lie on that branch, and passes smoothly through zero as they leave it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..interpreter import apply, result_type


class Branches(NamedTuple):
    """The branches of one operation at given operands. Each function takes a mode."""

    natural: Array
    """The mode that the operands select."""
    value: Callable[[Array], Array]
    switch_value: Callable[[Array], Array]
    across: Callable[[Array], Array]
    """The mode beyond the nearest boundary."""


KINKS = frozenset({"abs", "max", "min"})
COMPARISONS = frozenset({"ge", "gt", "le", "lt"})
_ROUNDINGS = {"ceil": -1.0, "floor": 0.0, "round": -0.5}
"""For each rounding, the lower end of the unit interval that rounds to zero."""
CALLS = frozenset({"floor_divide", "remainder", "searchsorted"})
"""Functions of `jax.numpy` that are simpler to hold whole than by their primitives."""
_JUMPS = COMPARISONS | CALLS | {"convert_element_type", "rem", "sign", *_ROUNDINGS}


def name_of(equation: JaxprEqn) -> str:
    """The name of the primitive, or of the function that a `jit` wraps."""
    name = equation.primitive.name
    return equation.params["name"] if name == "jit" else name


def has_branches(equation: JaxprEqn) -> bool:
    """Is this a piecewise smooth operation on floats that can be held?"""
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
    """The operation's branches. At a tie, `first` makes max and min take operand 0."""
    name, like = name_of(equation), result_type(equation)
    (result,) = apply(equation, *operands)
    a, b = jnp.asarray(operands[0]), jnp.asarray(operands[-1])
    if name in COMPARISONS:
        return _two_branches(result, a - b if name[0] == "g" else b - a, True, False)
    if name == "abs":
        return _two_branches(a >= 0, a, a, -a)
    if name in KINKS:
        difference = a - b if name == "max" else b - a
        # Propagate a NaN in either operand.
        chosen = (difference >= 0 if first else difference > 0) | jnp.isnan(a)
        return _two_branches(chosen, difference, a, b)
    if name == "sign":
        return signs_of(a)

    def as_result(mode: Array) -> Array:
        return mode.astype(like.dtype)

    if name == "searchsorted":
        return places_in(a, b, result)
    if name in _ROUNDINGS:
        low = _ROUNDINGS[name]
        return _on_intervals(result, as_result, lambda mode: _in_unit(a - mode - low))
    if name == "convert_element_type":
        return _on_intervals(result, as_result, lambda mode: _truncated(a, mode))
    if name == "floor_divide":
        return _on_intervals(result, as_result, lambda mode: _in_unit(a / b - mode))

    def remainder(mode: Array) -> Array:
        return a - mode.astype(like.dtype) * b

    quotient = jnp.round((a - result) / b)
    if name == "rem":
        return _on_intervals(quotient, remainder, lambda mode: _truncated(a / b, mode))
    return _on_intervals(
        quotient, remainder, lambda mode: _in_unit(remainder(mode) / b)
    )


def signs_of(x: Array) -> Branches:
    """The branches of sign(x), with modes -1, 0 and 1."""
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
    """The branches of a search: the mode counts the sorted entries that `x` passed."""
    return _on_intervals(
        natural, lambda mode: mode, lambda mode: _in_table(table, x, mode)
    )


def _two_branches(
    natural: Array, difference: Array, if_so: Any, if_not: Any
) -> Branches:
    """Two branches: mode 1 where `difference` is positive, and otherwise mode 0."""
    return Branches(
        natural,
        lambda mode: jnp.where(mode > 0, if_so, if_not),
        lambda mode: jnp.where(mode > 0, difference, -difference),
        lambda mode: 1 - mode,
    )


def _on_intervals(
    natural: Array,
    value: Callable[[Array], Array],
    edges: Callable[[Array], tuple[Array, Array]],
) -> Branches:
    """Branches on adjacent intervals. `edges(mode)` gives the distance to each end."""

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
