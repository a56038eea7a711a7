"""Short sums and matrix products written out, so that XLA fuses and vectorises them.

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

MOST_TERMS = 32
"""Of a sum, or of a product with a matrix for each lane, at which a library is slow."""
_MOST_WITH_ONE_MATRIX = 16

Labels = tuple[int, ...]


class Axes(NamedTuple):
    """A label for each axis of a product, as in `einsum`. None occurs only once."""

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
        """An operand, with an axis for each summed label and then for each result's."""
        order = self.summed + self.out
        x = x.transpose([labels.index(k) for k in order if k in labels])
        return x[tuple(slice(None) if k in labels else None for k in order)]

    def count_terms(self, a: Any) -> int:
        return math.prod(a.shape[self.a.index(k)] for k in self.summed)

    def are_few(self, a: Array) -> bool:
        many_matrices = any(k in self.a and k in self.b for k in self.out)
        most = MOST_TERMS if many_matrices else _MOST_WITH_ONE_MATRIX
        return 0 < self.count_terms(a) <= most


def leading(x: Array, axes: Sequence[int]) -> Array:
    """`x` with `axes` merged into its first."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])


def product_terms(a: Array, b: Array, axes: Axes) -> Array:
    """Along a first axis."""

    def aligned(x: Array, labels: Labels) -> Array:
        return leading(axes.aligned(materialize(x), labels), range(len(axes.summed)))

    return aligned(a, axes.a) * aligned(b, axes.b)


def product(a: Array, b: Array, axes: Axes) -> Array:
    """Of real arrays of one type."""
    if axes.are_few(a):
        return _product_p.bind(a, b, axes=axes)
    return jnp.einsum(a, axes.a, b, axes.b, axes.out, precision="highest")


def _written_out(a: Array, b: Array, *, axes: Axes) -> Array:
    return materialize(row_by_row(lax.add, product_terms(a, b, axes)))


def _type(a: ShapedArray, b: ShapedArray, *, axes: Axes) -> ShapedArray:
    def of_result(x: Sequence, y: Sequence) -> list:
        return list(
            map(dict(zip(axes.a + axes.b, (*x, *y), strict=True)).get, axes.out)
        )

    sharding = max(a.sharding, b.sharding, key=lambda x: not x.mesh.empty)
    spec = PartitionSpec(*of_result(a.sharding.spec, b.sharding.spec))
    shape = tuple(of_result(a.shape, b.shape))
    return a.update(shape=shape, sharding=sharding.update(spec=spec), weak_type=False)


@solver_settings()
def _to_first(cotangent: Array, _: Any, b: Array, *, axes: Axes) -> Array:
    return product(b, cotangent, Axes(axes.b, axes.out, axes.a))


@solver_settings()
def _to_second(cotangent: Array, a: Array, _: Any, *, axes: Axes) -> Array:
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


_product_p = define("spidec_product", _written_out, _type)
ad.defbilinear(_product_p, _to_first, _to_second)
batching.fancy_primitive_batchers[_product_p] = _batch
