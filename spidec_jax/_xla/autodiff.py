"""Custom derivative and batching rules that mask failed lanes or avoid retracing."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from .lanes import largest
from .settings import solver_settings

T = TypeVar("T")
U = TypeVar("U")


def guard_derivative(
    primal: Callable[[T], U],
    plain: Callable[[T], U],
    succeeded: Callable[[U], Bool[Array, " lanes"]],
) -> Callable[[T], U]:
    """`primal`, differentiated through the equivalent function `plain`.

    Lanes that have not `succeeded` get a zero derivative. Masking the *input* tangents
    is what keeps their NaNs out of a shared parameter's gradient.
    """

    @eqx.filter_custom_jvp
    def run(inputs: T) -> U:
        return primal(inputs)

    @run.def_jvp
    @solver_settings()
    def _(primals: tuple[T], tangents: tuple[T]) -> tuple[U, U]:
        out = run(*primals)
        ok = succeeded(out)
        mask = functools.partial(jax.tree.map, lambda x: jnp.where(ok, x, 0))
        return out, mask(eqx.filter_jvp(plain, primals, mask(tangents))[1])

    return run


def with_dependence_on(carry: T, inputs: PyTree) -> T:
    """Return `carry` unchanged, but formally dependent on `inputs`.

    A loop's carry then has tangents from the start. Otherwise JAX would trace the loop
    again on finding that it needs them.
    """
    inexact = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    dependence = sum(x.ravel()[:1].sum().real for x in inexact)
    return jax.tree.map(
        lambda x: jnp.where(False, jnp.asarray(dependence, x.dtype), x), carry
    )


@jax.custom_jvp
def batched_like_tangent(carry: T, value: Array) -> T:
    """Return `carry` unchanged, but batched wherever the tangent of `value` is.

    Otherwise `vmap` would trace the loop again on finding that its carry is batched.
    """
    return carry


@batched_like_tangent.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    carry, never = batched_like_tangent(*primals), False & (tangents[1].ravel()[0] > 0)
    return jax.tree.map(lambda x: jnp.where(never, x, x), carry), tangents[0]


@custom_vmap
def max_over_directions(sizes: T, value: Array) -> T:
    """The maximum of `sizes` over each `vmap` axis along which `value` is not batched.

    Only the tangents differ along such an axis, so all can take the same steps.
    """
    return sizes


@max_over_directions.def_vmap
def _(size: int, batched: list, sizes: PyTree, value: Array) -> tuple[PyTree, PyTree]:
    if batched[1]:
        return max_over_directions(sizes, value), batched[0]
    maxima = jax.tree.map(
        lambda x, mapped: largest(x) if mapped else x, sizes, batched[0]
    )
    return max_over_directions(maxima, value), jax.tree.map(lambda _: False, sizes)
