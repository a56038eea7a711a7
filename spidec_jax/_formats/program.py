"""Formulas as a list of steps, which JAX traces one by one."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jaxpr.finite_slopes import with_finite_slopes
from .._jaxpr.programs import program_of
from .formula import OPERATIONS, Formula, in_order

Slots = Mapping[str, tuple[int, int | None]]
"""For each name, the argument that holds it, and its index there unless a scalar."""

_MAX_WHOLE_POWER = 64
"""A whole exponent up to this is done by multiplying."""


@dataclasses.dataclass(frozen=True)
class Program:
    """Scalar steps, each with the positions of the earlier ones that it reads.

    It holds no names and is compared by value, so a file read twice compiles once.
    """

    steps: tuple[tuple[str, tuple[int, ...], Any], ...]
    outputs: tuple[int, ...]

    @staticmethod
    def of(
        formulas: Iterable[Formula], slots: Slots, definitions: Mapping[str, Formula]
    ) -> "Program":
        """A symbol is read from its definition, or else from its slot."""
        formulas, steps, place = list(formulas), {}, {}
        for node in in_order(formulas, definitions):
            if node.op == "symbol" and node.value in definitions:
                place[node] = place[definitions[node.value]]
                continue
            step = node.op, tuple(place[x] for x in node.operands), node.value
            if node.op == "symbol":
                if node.value not in slots:
                    raise ValueError(
                        f"A formula reads {node.value}, which has no value."
                    )
                step = "load", (), slots[node.value]
            elif node.op == "number":  # As text, which also tells NaN equal to itself.
                step = "number", (), node.value.hex()
            elif node.op == "pow" and _is_whole(exponent := node.operands[1]):
                step = "whole_power", step[1][:1], int(exponent.value)
            place[node] = steps.setdefault(step, len(steps))
        return Program(tuple(steps), tuple(place[x] for x in formulas))

    def scalars(self, *arguments: Any) -> list[Any]:
        """Each formula's value. An argument is a scalar, a vector, or a list."""
        dtype, values = jnp.result_type(float), []
        for op, operands, value in self.steps:
            inputs = [values[k] for k in operands]
            if op == "load":
                values.append(_load(arguments[value[0]], value[1], dtype))
            elif op == "number":
                values.append(dtype.type(float.fromhex(value)))
            elif op == "whole_power":
                values.append(lax.integer_pow(inputs[0], value))
            else:
                values.append(OPERATIONS[op](*inputs))
        return [values[k] for k in self.outputs]

    def __call__(self, *arguments: Any) -> Array:
        """The formulas' values as a vector."""
        values = self.scalars(*arguments)
        return jnp.stack(values) if values else jnp.zeros(0)

    def with_finite_slopes(self, t: Any, y: Array, *constants: Array) -> Array:
        """The same, with no NaN in a derivative from a root at zero, or from a piece
        that is not chosen. A solve does this for its f by itself."""
        inputs = *constants, jnp.asarray(t, y.dtype), y
        program = program_of(lambda *x: self(*x[-2:], *x[:-2]), *inputs)
        return with_finite_slopes(program, *inputs)[0]


def _is_whole(x: Formula) -> bool:
    return x.op == "number" and abs(x.value) <= _MAX_WHOLE_POWER and x.value % 1 == 0


def _load(argument: Any, index: int | None, dtype: np.dtype) -> Any:
    x: Any = argument
    if index is not None:
        is_array = isinstance(argument, jax.Array)
        x = lax.index_in_dim(x, index, keepdims=False) if is_array else x[index]
    return (
        lax.convert_element_type(x, dtype)
        if isinstance(x, jax.Array)
        else dtype.type(x)
    )
