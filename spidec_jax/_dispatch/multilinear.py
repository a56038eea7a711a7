"""Derivatives of any order, in any mix of modes, of a loop that JAX cannot transpose.

For a function F, the number w · DᵏF(x)[v₁, …, vₖ] is linear in the cotangent w and in
each direction v, and symmetric in the directions. The primitive here is given all of
these factors but one, and returns the gradient in that one. With w left out, that is
forward mode; with a direction left out, it is reverse mode. Its transpose leaves out
another factor, and its derivative in x adds a direction.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from .._xla.lanes import count_lanes, spread
from .call import Call, Execution, define_call

Sparse = list[Array | None]
"""An array for each input of F, or for each output. None stands for zero."""


class Derivatives(Protocol):
    """What computes the derivatives of F."""

    def push(self, x: list[Array], directions: list[Sparse]) -> list[Array]:
        """DᵏF(x)[directions]."""
        ...

    def pull(
        self,
        x: list[Array],
        directions: list[Sparse],
        w: Sparse,
        wanted: list[bool],
    ) -> list[Array]:
        """The gradient of w · DᵏF(x)[directions] in the inputs that are `wanted`."""
        ...


class _Slot(NamedTuple):
    """Whether a factor is w or a direction, and which of its arrays are not zero."""

    is_w: bool
    present: tuple[bool, ...]


class _Factor(NamedTuple):
    """The cotangent w, or a direction."""

    is_w: bool
    arrays: Sparse

    @property
    def slot(self) -> _Slot:
        return _Slot(self.is_w, tuple(x is not None for x in self.arrays))


@dataclass(frozen=True, eq=False, repr=False)
class _Form(Call):
    """The primitive's parameter. Its operands are x, then the arrays of each `given`
    slot."""

    derivatives: Derivatives
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    given: tuple[_Slot, ...]
    left_out: _Slot


def derivative(
    execution: Execution,
    derivatives: Derivatives,
    x: list[Array],
    directions: list[Sparse],
    like: list[Array],
) -> list[Array]:
    """DᵏF(x)[directions], where F's outputs have the types of `like`."""
    outputs = tuple(jax.ShapeDtypeStruct(y.shape, y.dtype) for y in like)
    factors = [_Factor(False, direction) for direction in directions]
    w = _Slot(True, (True,) * len(like))
    return _bind(execution, derivatives, outputs, x, factors, w, 0)


def along(fn: Callable, x: list[Array], directions: list[Sparse]) -> tuple:
    """`fn(x)`, whose first result is differentiated along each of the `directions`.

    Its second result is returned as it is.
    """
    return functools.reduce(_derived, directions, fn)(_matched(x, directions))


def _matched(x: list[Array], directions: list[Sparse]) -> list[Array]:
    """`x`, with each array broadcast to as many lanes as its directions have."""
    return [spread(y[0], count_lanes(y)) for y in zip(x, *directions, strict=True)]


def _derived(fn: Callable, direction: Sparse) -> Callable:
    """`fn`, with its first result differentiated along `direction`."""

    def derived(x: list[Array]) -> tuple[list[Array], Array]:
        moving, fixed = eqx.partition(x, [dx is not None for dx in direction])
        tangent = jax.tree.map(lambda y, dy: spread(dy, y.shape[-1]), moving, direction)
        return jax.jvp(
            lambda moving: fn(eqx.combine(moving, fixed)),
            (moving,),
            (tangent,),
            has_aux=True,
        )[1:]

    return derived


def _bind(
    execution: Execution,
    derivatives: Derivatives,
    outputs: tuple[jax.ShapeDtypeStruct, ...],
    x: Sequence[Array],
    factors: list[_Factor],
    left_out: _Slot,
    depth: int,
) -> list[Array]:
    given, count = tuple(factor.slot for factor in factors), len(x)
    inputs = [jax.ShapeDtypeStruct(y.shape[depth:], y.dtype) for y in x]
    results = itertools.compress(outputs if left_out.is_w else inputs, left_out.present)

    def evaluate(*operands: Array) -> list[Array]:
        x, factors = list(operands[:count]), _factors(given, operands[count:])
        directions = [factor.arrays for factor in factors if not factor.is_w]
        if left_out.is_w:
            pushed = derivatives.push(x, directions)
            return list(itertools.compress(pushed, left_out.present))
        (w,) = (factor.arrays for factor in factors if factor.is_w)
        return derivatives.pull(x, directions, w, list(left_out.present))

    form = _Form(
        execution=execution,
        fn=evaluate,
        results=tuple(results),
        num_primals=count,
        derivatives=derivatives,
        outputs=outputs,
        given=given,
        left_out=left_out,
    )
    arrays = [y for factor in factors for y in factor.arrays if y is not None]
    return _derivative_p.bind(*x, *arrays, call=form, depth=depth)


def _factors(slots: Sequence[_Slot], operands: Iterable[Any]) -> list[_Factor]:
    """The flat `operands`, sorted into their `slots`."""
    rest = iter(operands)
    return [
        _Factor(slot.is_w, [next(rest) if there else None for there in slot.present])
        for slot in slots
    ]


def _sparse(arrays: Iterable[Any]) -> Sparse:
    return [None if isinstance(x, ad.Zero) else x for x in arrays]


def _jvp(
    operands: list[Array], tangents: list[Any], *, call: _Form, depth: int
) -> tuple[list[Array], list[Array]]:
    """The product rule: a term for the change of x, and one for each factor."""
    x, dx = operands[: call.num_primals], _sparse(tangents[: call.num_primals])
    factors = _factors(call.given, operands[call.num_primals :])
    changes = _factors(call.given, _sparse(tangents[call.num_primals :]))
    products = [[*factors, _Factor(False, dx)]]
    products += [
        [*factors[:i], *factors[i + 1 :], new] for i, new in enumerate(changes)
    ]
    bind = functools.partial(_bind, call.execution, call.derivatives, call.outputs, x)
    terms = [
        bind(product, call.left_out, depth)
        for product in products
        if any(product[-1].slot.present)
    ]
    return _derivative_p.bind(*operands, call=call, depth=depth), [
        functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)
    ]


def _transpose(
    cotangents: list[Any], *operands: Any, call: _Form, depth: int
) -> Sparse:
    """The cotangents fill the empty slot, and the linear factor is left out."""
    x, factors = (
        operands[: call.num_primals],
        _factors(call.given, operands[call.num_primals :]),
    )
    (linear,) = (f for f in factors if any(map(ad.is_undefined_primal, f.arrays)))
    (back,) = _factors([call.left_out], _sparse(cotangents))
    if not any(back.slot.present):
        return [None] * len(operands)
    others = [factor for factor in factors if factor is not linear]
    wanted = _Slot(linear.is_w, tuple(map(ad.is_undefined_primal, linear.arrays)))
    bind = functools.partial(_bind, call.execution, call.derivatives, call.outputs, x)
    shapes = [y.aval.shape for y in operands if ad.is_undefined_primal(y)]
    shared = [[axis for axis in range(depth) if shape[axis] == 1] for shape in shapes]
    pairs = zip(bind([*others, back], wanted, depth), shared, strict=True)
    results = (y.sum(axes, keepdims=True) for y, axes in pairs)
    return [next(results) if ad.is_undefined_primal(y) else None for y in operands]


_derivative_p = define_call("spidec_derivative")
ad.primitive_jvps[_derivative_p] = _jvp
ad.primitive_transposes[_derivative_p] = _transpose
