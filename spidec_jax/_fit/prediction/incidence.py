"""The rise of a running total over an interval, accurate however large the total.

The difference of its two ends has the total's error. The integral of its rate has only
the rate's, but misses jumps. So the integral serves where the two agree and the rate
is smooth.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import legendre

from ..._model.hints import call_with_hints
from ..._model.layout import Layout

_GAUSS, _WEIGHTS = legendre.leggauss(7)
_NODES = np.concatenate([[-1], _GAUSS, [1]])
NODES = len(_NODES)
_TAIL = np.linalg.inv(legendre.legvander(_NODES, NODES - 1))[-2:]
"""From values at the nodes to their last two Legendre coefficients."""
_AGREEMENT = 30
"""In tolerances: how far off the solver may leave the difference of two totals."""


class Counter(eqx.Module):
    f: Callable
    layout: Layout = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def rise(
        self, total: Callable, ts: Float[Array, " nodes"], ys: PyTree, params: Any
    ) -> Float[Array, " columns"]:
        """Of `total(t, y)`, from the states at the `nodes` of an interval."""

        def with_rate(t: Array, y: PyTree) -> tuple[Array, Array]:
            slope = call_with_hints("f", self.f, t, y, params)
            slope = self.layout.checked(slope, "The value of f")
            return jax.jvp(total, (t, y), (jnp.ones_like(t), slope))

        totals, rates = jax.vmap(with_rate)(ts, ys)
        length, difference = ts[-1] - ts[0], totals[-1] - totals[0]
        integral = length / 2 * (_WEIGHTS[:, None] * rates[1:-1]).sum(axis=0)

        t, y, rates = lax.stop_gradient(
            (ts[-1], jax.tree.map(lambda x: x[-1], ys), rates)
        )
        # The terms count, as N - S has the error of S.
        y = self.layout.flatten(y, "y")
        slopes = jax.jacrev(lambda y: total(t, self.layout.unflatten(y)))(y)
        size = jnp.abs(totals[-1]) + jnp.nan_to_num(jnp.abs(slopes * y[None])).sum(
            axis=1
        )
        agree = jnp.abs(integral - difference) <= _AGREEMENT * self.rtol * size
        # The rule has twice the degree of the coefficients, hence the square.
        tail = jnp.abs((_TAIL[..., None] * rates[None]).sum(axis=1)).sum(axis=0)
        error = length * tail * (tail / jnp.abs(rates).max(axis=0))
        # The difference's own error lies between rounding and the tolerance.
        rough = error > np.sqrt(self.rtol * np.finfo(size.dtype).eps) * size
        return jnp.where(agree & ~rough, integral, difference)


def nodes(ts: np.ndarray, rows: np.ndarray, t0: float) -> np.ndarray:
    """For the interval that ends at each of `ts`, given the distinct times of the data.

    It is as long as the data's interval that the time lies in, or else as their last.
    """
    edges = np.concatenate([[t0], rows])
    place = np.minimum(np.searchsorted(rows, ts), len(rows) - 1)
    starts = np.maximum(edges[place] + (ts - rows[place]), t0)[:, None]
    inner = starts + (ts[:, None] - starts) * (_GAUSS + 1) / 2
    return np.hstack([starts, inner, ts[:, None]])
