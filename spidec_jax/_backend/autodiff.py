"""Giving a function the derivative of another that has the same values."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")
U = TypeVar("U")


def differentiated_as(
    primal: Callable[[T], U], other: Callable[[T], U]
) -> Callable[[T], U]:
    @eqx.filter_custom_jvp
    def run(inputs: T) -> U:
        return primal(inputs)

    run.def_jvp(functools.partial(eqx.filter_jvp, other))
    return run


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
    def _(primals: tuple[T], tangents: tuple[T]) -> tuple[U, U]:
        out = run(*primals)
        sound = is_sound(out)
        mask = functools.partial(jax.tree.map, lambda x: jnp.where(sound, x, 0))
        return out, mask(eqx.filter_jvp(plain, primals, mask(tangents))[1])

    return run
