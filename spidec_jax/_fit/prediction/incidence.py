"""The increase of a cumulative output over an interval, without cancellation.

The difference of the two end values has the absolute error of the total. Gauss-Legendre
quadrature of the total's rate has only the error of the rate, but misses jumps. So the
quadrature is used where the two agree and the rate is smooth.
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
NODE_COUNT = len(_NODES)
_LAST_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, NODE_COUNT - 1))[-2:]
"""Maps values at the nodes to their last two Legendre coefficients."""
_MAX_DISAGREEMENT = 30
"""The solver's error in a difference of two totals, at most; in units of `rtol`."""


class Incidence(eqx.Module):
    """Turns a cumulative output of the model `f` into its increase per interval."""

    f: Callable
    layout: Layout = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def rise(
        self, total: Callable, ts: Float[Array, " nodes"], ys: PyTree, params: Any
    ) -> Float[Array, " columns"]:
        """The increase of `total(t, y)`, from the states at an interval's `nodes`."""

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
        # The error scale includes each term of the total: N - S has the error of S.
        y = self.layout.flatten(y, "y")
        slopes = jax.jacrev(lambda y: total(t, self.layout.unflatten(y)))(y)
        size = jnp.abs(totals[-1]) + jnp.nan_to_num(jnp.abs(slopes * y[None])).sum(
            axis=1
        )
        agree = jnp.abs(integral - difference) <= _MAX_DISAGREEMENT * self.rtol * size
        # The rule has twice the degree of these coefficients, hence the square.
        tail = jnp.abs((_LAST_COEFFICIENTS[..., None] * rates[None]).sum(axis=1)).sum(
            axis=0
        )
        error = length * tail * (tail / jnp.abs(rates).max(axis=0))
        # The difference's own error lies between rounding and the tolerance.
        rough = error > np.sqrt(self.rtol * np.finfo(size.dtype).eps) * size
        return jnp.where(agree & ~rough, integral, difference)


def nodes(ts: np.ndarray, rows: np.ndarray, t0: float) -> np.ndarray:
    """The ends and Gauss nodes of the interval that ends at each of `ts`.

    `rows` are the distinct times of the data. An interval is as long as the data's
    interval that contains its end, or beyond the data as long as their last.
    """
    edges = np.concatenate([[t0], rows])
    place = np.minimum(np.searchsorted(rows, ts), len(rows) - 1)
    starts = np.maximum(edges[place] + (ts - rows[place]), t0)[:, None]
    inner = starts + (ts[:, None] - starts) * (_GAUSS + 1) / 2
    return np.hstack([starts, inner, ts[:, None]])
