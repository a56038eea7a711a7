"""Working with JAX's automatic differentiation."""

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
    is_sound: Callable[[U], Bool[Array, " lanes"]],
) -> Callable[[T], U]:
    """`primal`, differentiated as its equal `plain` in the lanes that are sound.

    Other lanes get a zero derivative. Masking the *input* tangents is what keeps
    their NaNs out of a shared parameter's gradient.
    """

    @eqx.filter_custom_jvp
    def run(inputs: T) -> U:
        return primal(inputs)

    @run.def_jvp
    @solver_settings()
    def _(primals: tuple[T], tangents: tuple[T]) -> tuple[U, U]:
        out = run(*primals)
        sound = is_sound(out)
        mask = functools.partial(jax.tree.map, lambda x: jnp.where(sound, x, 0))
        return out, mask(eqx.filter_jvp(plain, primals, mask(tangents))[1])

    return run


def as_if_dependent(carry: T, inputs: PyTree) -> T:
    """`carry`, with tangents already. JAX would trace its loop again to add them."""
    inexact = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    trace = sum(x.ravel()[:1].sum().real for x in inexact)
    return jax.tree.map(
        lambda x: jnp.where(False, jnp.asarray(trace, x.dtype), x), carry
    )


@jax.custom_jvp
def in_each_direction(carry: T, value: Array) -> T:
    """`carry`, already mapped along the axes over which `value`'s tangent is.

    `vmap` would trace its loop again to find that it must be.
    """
    return carry


@in_each_direction.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    carry, never = in_each_direction(*primals), False & (tangents[1].ravel()[0] > 0)
    return jax.tree.map(lambda x: jnp.where(never, x, x), carry), tangents[0]


@custom_vmap
def over_directions(sizes: T, value: Array) -> T:
    """The largest `sizes` along each mapped axis that `value` does not have.

    Along those only the tangents differ, so they can all take the same steps.
    """
    return sizes


@over_directions.def_vmap
def _(size: int, batched: list, sizes: PyTree, value: Array) -> tuple[PyTree, PyTree]:
    if batched[1]:
        return over_directions(sizes, value), batched[0]
    most = jax.tree.map(
        lambda x, mapped: largest(x) if mapped else x, sizes, batched[0]
    )
    return over_directions(most, value), jax.tree.map(lambda _: False, sizes)
