"""Models in plain arithmetic, so that JAX and SciPy run the same formulas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import spidec_jax as sp


class Model(NamedTuple):
    f: Callable[[Any, Any, Any], Any]
    y0: np.ndarray
    ts: np.ndarray
    rates: np.ndarray
    is_stiff: bool = False

    @property
    def solver(self) -> Any:
        return sp.ImplicitSPIDeC() if self.is_stiff else sp.SPIDeC()

    def stacked(self, t: Any, y: Any, rates: Any) -> Any:
        """f as one array, which Diffrax needs."""
        return jnp.stack(self.f(t, y, rates))

    def exact(self, y0: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """SciPy's rows after the first, from NumPy alone."""
        solution = solve_ivp(
            self.f,
            self.ts[[0, -1]],
            y0,
            "LSODA" if self.is_stiff else "DOP853",
            t_eval=self.ts[1:],
            args=(rates,),
            rtol=1e-13,
            atol=1e-22,
        )
        assert solution.success, solution.message
        return solution.y.T


def _predation(t: Any, y: Any, k: Any) -> list:
    return [y[0] * (k[0] - k[1] * y[1]), y[1] * (k[3] * y[0] - k[2])]


def _seir(t: Any, y: Any, k: Any) -> list:
    infected, onset, recovered = k[0] * y[0] * y[2], k[1] * y[1], k[2] * y[2]
    return [-infected, infected - onset, onset - recovered, recovered]


def _robertson(t: Any, y: Any, k: Any) -> list:
    made, lost = k[0] * y[0] - k[2] * y[1] * y[2], k[1] * y[1] * y[1]
    return [-made, made - lost, lost]


def _harvest(t: Any, y: Any, k: Any) -> list:
    """The harvest starts at a level of the stock, and growth halves at a set time."""
    growth = k[0] * (1 - 0.5 * (t > 6.5)) * y[0] * (1 - y[0])
    caught = k[1] * y[0] * (y[0] > k[2])
    return [growth - caught, caught + 0.1 * y[0] - y[1]]


def _community(t: Any, y: Any, k: Any) -> Any:
    return y * (1 + k @ y)


def _chemostat(t: Any, y: Any, k: Any) -> list:
    growth = k[0] * y[0] / (k[1] + y[0]) * y[1]
    return [k[2] * (2 - y[0]) - growth, growth - k[2] * y[1]]


PREDATION = Model(_predation, np.ones(2), np.array([0.0, 10]), np.array([1.5, 1, 3, 1]))
SEIR = Model(
    _seir, np.array([1, 0, 1e-3, 0]), np.linspace(0, 80, 9), np.array([0.6, 0.3, 0.2])
)
ROBERTSON = Model(
    _robertson,
    np.array([1.0, 0, 0]),
    np.array([0, 1e-2, 1, 1e2, 1e4]),
    np.array([0.04, 3e7, 1e4]),
    is_stiff=True,
)
HARVEST = Model(
    _harvest, np.array([0.1, 0.1]), np.linspace(0, 10, 6), np.array([1.0, 0.1, 0.4])
)
COMMUNITY = Model(
    _community,
    np.linspace(0.1, 1, 64),
    np.linspace(0, 20, 5),
    -np.eye(64) - np.random.default_rng(0).random((64, 64)) / 32,
)
CHEMOSTAT = Model(
    _chemostat, np.array([2, 0.1]), np.array([0.0, 400]), np.array([1.0, 0.5, 0.3])
)
