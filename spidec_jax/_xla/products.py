"""Short sums and matrix products, unrolled so that XLA fuses and vectorises them.

The product is a primitive, since autodiff would transpose its slices into paddings.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.interpreters import ad, batching
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .fusion import materialize
from .lanes import row_by_row
from .primitive import define
from .settings import solver_settings

MAX_UNROLLED_TERMS = 32
"""Sums, and products with a matrix per lane, are unrolled up to this many terms.
Library routines are slow at such sizes."""
_MAX_TERMS_SHARED_MATRIX = 16
"""A product whose lanes share one matrix is unrolled only up to this many terms."""

Labels = tuple[int, ...]


class Axes(NamedTuple):
    """`einsum` labels for a product. Each occurs in at least two of `a`, `b`, `out`."""

    a: Labels
    b: Labels
    out: Labels

    @staticmethod
    def of(dot: JaxprEqn) -> "Axes":
        summed, shared = dot.params["dimension_numbers"]
        first, second = (cast(ShapedArray, x.aval).ndim for x in dot.invars)
        paired = dict(
            zip((*summed[1], *shared[1]), (*summed[0], *shared[0]), strict=True)
        )
        a = tuple(range(first))
        b = tuple(paired.get(k, first + k) for k in range(second))
        return Axes(a, b, (*shared[0], *(k for k in a + b if k not in paired.values())))

    @property
    def summed(self) -> Labels:
        return tuple(k for k in self.a if k not in self.out)

    @property
    def unused(self) -> int:
        return max(self.a + self.b, default=0) + 1

    def aligned(self, x: Any, labels: Labels) -> Any:
        """Arrange an operand to broadcast over the summed axes, then the result's."""
        order = self.summed + self.out
        x = x.transpose([labels.index(k) for k in order if k in labels])
        return x[tuple(slice(None) if k in labels else None for k in order)]

    def count_terms(self, a: Any) -> int:
        return math.prod(a.shape[self.a.index(k)] for k in self.summed)

    def are_few(self, a: Array) -> bool:
        """Whether the contraction is short enough to unroll."""
        many_matrices = any(k in self.a and k in self.b for k in self.out)
        max_terms = MAX_UNROLLED_TERMS if many_matrices else _MAX_TERMS_SHARED_MATRIX
        return 0 < self.count_terms(a) <= max_terms


def leading(x: Array, axes: Sequence[int]) -> Array:
    """`x` with `axes` merged into its first."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])


def product_terms(a: Array, b: Array, axes: Axes) -> Array:
    """The terms of the product before summation, stacked along a new first axis."""

    def aligned(x: Array, labels: Labels) -> Array:
        return leading(axes.aligned(materialize(x), labels), range(len(axes.summed)))

    return aligned(a, axes.a) * aligned(b, axes.b)


def product(a: Array, b: Array, axes: Axes) -> Array:
    """The contraction of two real arrays of one dtype, unrolled if it is short."""
    if axes.are_few(a):
        return _product_p.bind(a, b, axes=axes)
    return jnp.einsum(a, axes.a, b, axes.b, axes.out, precision="highest")


def _unrolled(a: Array, b: Array, *, axes: Axes) -> Array:
    return materialize(row_by_row(lax.add, product_terms(a, b, axes)))


def _result_type(a: ShapedArray, b: ShapedArray, *, axes: Axes) -> ShapedArray:
    def of_result(x: Sequence, y: Sequence) -> list:
        return list(
            map(dict(zip(axes.a + axes.b, (*x, *y), strict=True)).get, axes.out)
        )

    sharding = max(a.sharding, b.sharding, key=lambda x: not x.mesh.empty)
    spec = PartitionSpec(*of_result(a.sharding.spec, b.sharding.spec))
    shape = tuple(of_result(a.shape, b.shape))
    return a.update(shape=shape, sharding=sharding.update(spec=spec), weak_type=False)


@solver_settings()
def _transpose_a(cotangent: Array, _: Any, b: Array, *, axes: Axes) -> Array:
    return product(b, cotangent, Axes(axes.b, axes.out, axes.a))


@solver_settings()
def _transpose_b(cotangent: Array, a: Array, _: Any, *, axes: Axes) -> Array:
    return product(a, cotangent, Axes(axes.a, axes.out, axes.b))


def _batch(
    _: Any, operands: Sequence[Array], mapped: Sequence[int | None], *, axes: Axes
) -> tuple[Array, int | None]:
    if mapped[0] is None and mapped[1] is None:
        return _product_p.bind(*operands, axes=axes), None
    a, b, out = (
        labels if at is None else (*labels[:at], axes.unused, *labels[at:])
        for labels, at in zip(axes, (*mapped, 0), strict=True)
    )
    return _product_p.bind(*operands, axes=Axes(a, b, out)), 0


_product_p = define("spidec_product", _unrolled, _result_type)
ad.defbilinear(_product_p, _transpose_a, _transpose_b)
batching.fancy_primitive_batchers[_product_p] = _batch
