"""The steady state under repeated doses: the state that one interval returns to.

It is found by Newton's method on the map over one interval, which is called shooting.
A last Newton step, outside the loop, carries the first derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

_MAX_ITERATIONS = 100
_TOLERANCE = 100.0
"""The iteration ends at a relative step of this multiple of `rtol`."""
_NEUTRAL = 10.0
"""What an interval changes by less than this multiple of `rtol` does not decay."""
_SQUARINGS = 14
_MAX_GROWTH = 1e6
"""A state is unstable if a disturbance grows so much in 2**_SQUARINGS intervals."""


class _Iterate(NamedTuple):
    y: Vector
    jacobian: Matrix
    inverse: Matrix
    """That of the equation which Newton's method solves."""
    kept: Matrix
    """Projects onto what keeps its value from `y0`: see `_newton_matrices`."""
    sinks: Array
    step_size: Array
    iterations: Array


def periodic_state(
    advance: Callable[[Vector, Any], Vector],
    rates: Callable[[Vector, Any], Vector],
    y0: Vector,
    inputs: Any,
    rtol: float,
) -> Vector:
    """The y for which `advance(y, inputs)` is y, or NaN if there is no stable one.

    `rates(y, inputs)` is f at the end of the interval.
    A total that is conserved keeps its value in `y0`. So does a sink, such as an area
    under the curve, which grows without end and affects nothing.
    """
    first, frozen = lax.stop_gradient((y0, inputs))

    def iterate(last: _Iterate) -> _Iterate:
        y = last.y
        jacobian, end = jax.jacfwd(lambda y: (advance(y, frozen),) * 2, has_aux=True)(y)
        size = jnp.maximum(jnp.abs(y), jnp.abs(end))
        is_read = _is_read(lambda y: rates(y, frozen), end, rtol)
        sinks = last.sinks & ~is_read & _has_no_effect(jacobian, size, rtol)
        inverse, kept = _newton_matrices(jacobian, size, sinks, rtol)
        now = last._replace(jacobian=jacobian, inverse=inverse, kept=kept, sinks=sinks)
        new = _newton_step(now, end, first)
        # Far from the solution, a step may overshoot zero.
        new = jnp.where((end >= 0) & (y >= 0) & (new < 0), end / 10, new)
        # Where the state grows, Newton's method would go back to an unstable one.
        new = jnp.where(_is_stable(jacobian) | sinks, new, end)
        change = jnp.where(sinks, 0, jnp.maximum(jnp.abs(new - y), jnp.abs(end - y)))
        step_size = (change / jnp.maximum(size, rtol * size.max())).max()
        return now._replace(
            y=new,
            step_size=jnp.where(change.any(), step_size, 0),
            iterations=last.iterations + 1,
        )

    zeros = jnp.zeros((len(y0), len(y0)), y0.dtype)
    found = lax.while_loop(
        lambda x: (x.step_size > _TOLERANCE * rtol) & (x.iterations < _MAX_ITERATIONS),
        iterate,
        _Iterate(
            y=first,
            jacobian=zeros,
            inverse=zeros,
            kept=zeros,
            sinks=jnp.ones(len(y0), bool),
            step_size=jnp.array(jnp.inf, y0.dtype),
            iterations=jnp.array(0),
        ),
    )
    found = lax.stop_gradient(found)
    y = _newton_step(found, advance(found.y, inputs), y0)
    y -= lax.stop_gradient(jnp.where(found.y >= 0, jnp.minimum(y, 0), 0))
    settled = (found.step_size <= _TOLERANCE * rtol) & _is_stable(found.jacobian)
    return jnp.where(settled, y, jnp.nan)


def _is_read(rates: Callable[[Vector], Vector], y: Vector, rtol: float) -> Array:
    """Whether f changes if a component is emptied, or filled where it is empty.

    A derivative would miss a comparison, as in zero-order elimination.
    """
    states = jnp.where(jnp.eye(len(y), dtype=bool), (y == 0)[None], y[None])
    values = jax.vmap(rates)(jnp.concatenate([y[None], states]))
    size = jnp.where(jnp.isfinite(values), jnp.abs(values), 0).max(axis=0)
    return ~(jnp.abs(values[1:] - values[:1]) <= rtol * size[None]).all(axis=1)


def _has_no_effect(jacobian: Matrix, size: Vector, rtol: float) -> Array:
    effect = jnp.abs(jacobian - jnp.eye(len(size), dtype=size.dtype))
    return (effect * size[None] <= _NEUTRAL * rtol * size[:, None]).all(axis=0) & (
        jnp.diagonal(effect) <= _NEUTRAL * rtol
    )


def _newton_matrices(
    jacobian: Matrix, size: Vector, sinks: Array, rtol: float
) -> tuple[Matrix, Matrix]:
    """The inverse of I - J + P, and P, which projects onto what is conserved."""
    # A component that has nearly emptied has no scale of its own.
    size = jnp.maximum(size, jnp.sqrt(rtol) * jnp.where(sinks, 0, size).max())
    size = jnp.where(size > 0, size, 1)
    to_relative = size[None] / size[:, None]
    matrix = (jnp.eye(len(size), dtype=size.dtype) - jacobian) * to_relative
    matrix = jnp.where(sinks[:, None], 0, jnp.nan_to_num(matrix))
    left, singular, _ = jnp.linalg.svd(matrix)
    kept = jnp.matmul(
        left * (singular <= _NEUTRAL * rtol)[None], left.T, precision="highest"
    )
    return jnp.linalg.inv(matrix + kept) / to_relative, kept / to_relative


def _newton_step(at: _Iterate, end: Vector, y0: Vector) -> Vector:
    residual = jnp.where(at.sinks, 0, end - at.y) + _times(at.kept, y0 - at.y)
    # This equals y + step, but keeps the digits of a component that nearly empties.
    new = end + _times(at.jacobian, _times(at.inverse, residual))
    return jnp.where(at.sinks, y0, new)


def _is_stable(jacobian: Matrix) -> Array:
    power = lax.fori_loop(
        0, _SQUARINGS, lambda _, x: jnp.matmul(x, x, precision="highest"), jacobian
    )
    return jnp.abs(jnp.trace(power)) < _MAX_GROWTH


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return (matrix * vector[None]).sum(axis=1)
