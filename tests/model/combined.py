"""Several small models behind one f, so that their tests share a compiled solve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import spidec_jax as sp

from ..common import through_diffrax


class Outcome(NamedTuple):
    ys: np.ndarray
    log_ys: np.ndarray
    stats: dict
    message: str


class Combined:
    """`sizes` maps each model to its numbers of components and of parameters.

    A traced index picks the model, and a smaller state is padded with constant ones.
    The solver chooses its paths from the operations in f, so combine only models of one
    kind, such as autonomous polynomials in which some component has an inflow.
    """

    def __init__(self, sizes):
        self.models = list(sizes)
        self.size, self.parameters = np.max(list(sizes.values()), axis=0)

        def f(t, y, args):
            index, p = args
            rates = []
            for model, (size, count) in sizes.items():
                own = model(t, y[:size], p[:count])
                rates += [jnp.asarray(own), jnp.zeros(self.size - size)]
            return jnp.concatenate(rates).reshape(len(sizes), -1)[index]

        self.f = f

    def _inputs(self, model, y0, p):
        y0, p = np.asarray(y0, float), np.ravel(p).astype(float)
        index = np.array(self.models.index(model))
        p = np.pad(p, (0, self.parameters - len(p)))
        return np.pad(y0, (0, self.size - len(y0)), constant_values=1), (index, p)

    def solve(self, model, y0, ts, p=(), **options):
        start, args = self._inputs(model, y0, p)
        sol = sp.solve(self.f, start, ts, args, **options)
        ys, log_ys = (np.asarray(x)[:, : len(y0)] for x in (sol.ys, sol.log_ys))
        return Outcome(ys, log_ys, sol.stats, sol.message)

    def through_diffrax(self, model, y0, ts, p=(), *, atol=1e-300, **options):
        """The saved values, and Diffrax's solution for its `result` and `stats`."""
        start, args = self._inputs(model, y0, p)
        times = np.pad(np.asarray(ts, float), (0, 64 - len(ts)), "edge")
        options |= {"atol": np.array(atol), "throw": False}
        sol = through_diffrax(self.f, start, times, args, **options)
        return np.asarray(sol.ys)[: len(ts), : len(y0)], sol
