"""Nodes and matrices of the quadrature, made once in float64 NumPy."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import roots_jacobi

Family = Literal["radau", "lobatto"]

_ADAMS_NODES = 4
"""With fewer, sweeps in turn converge more slowly."""


@dataclass(frozen=True)
class Quadrature:
    """Right Radau or Lobatto nodes on [0, 1].

    Both families share one layout. The `grid` is 0 followed by the `size` nodes
    after it, and every matrix acts on rates at the grid. Radau's rule ignores the
    rate at 0, so its matrices start with a column of zeros.
    """

    family: Family
    num_nodes: int

    @property
    def size(self) -> int:
        return self.num_nodes - (self.family == "lobatto")

    @property
    def order(self) -> int:
        return self.num_nodes + self.size - 1

    @functools.cached_property
    def grid(self) -> np.ndarray:
        beta = int(self.family == "lobatto")
        inner = roots_jacobi(self.size - 1, 1, beta)[0] if self.size > 1 else []
        return np.concatenate([[0.0], (np.asarray(inner) + 1) / 2, [1.0]])

    @property
    def between(self) -> np.ndarray:
        """One point midway between two central nodes, at which a defect is taken."""
        return self.grid[self.size // 2 :][:2].mean(keepdims=True)

    @functools.cached_property
    def _series(self) -> np.ndarray:
        """Rates to the Legendre coefficients of the polynomial through the nodes."""
        series = _legendre_fit(self.grid[-self.num_nodes :])
        return np.pad(series, ((0, 0), (self.size + 1 - self.num_nodes, 0)))

    def rate_at(self, tau: np.ndarray) -> np.ndarray:
        """Rates to their polynomial's values at `tau`."""
        return legendre.legval(2 * tau - 1, self._series).T

    def integral_to(self, tau: np.ndarray) -> np.ndarray:
        """Rates to their polynomial's integrals from 0 to `tau`."""
        return (
            legendre.legval(2 * tau - 1, legendre.legint(self._series, lbnd=-1)).T / 2
        )

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The paper's Q, for the nodes after 0."""
        return self.integral_to(self.grid[1:])

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """The rate at 0 and the integrals to the nodes, to the rates at the nodes."""
        inverse = np.linalg.inv(self.matrix[:, 1:])
        return np.column_stack([-inverse @ self.matrix[:, 0], inverse])

    @functools.cached_property
    def legendre(self) -> np.ndarray:
        """Rates to all the Legendre coefficients that the grid can see."""
        return _legendre_fit(self.grid)

    @functools.cached_property
    def mean_series(self) -> np.ndarray:
        """Rates to the Chebyshev coefficients of their mean over [0, tau]."""
        x = chebyshev.chebpts1(self.num_nodes)
        tau = (x + 1) / 2
        means = self.integral_to(tau) / tau[:, None]
        return np.linalg.solve(chebyshev.chebvander(x, self.num_nodes - 1), means)

    @property
    def top_terms(self) -> np.ndarray:
        """Rates to the top Legendre coefficient of their polynomial, and the next."""
        return self._series[[-1, -min(2, self.num_nodes)]]

    def taylor(self, degree: int) -> np.ndarray:
        """Rates to the Taylor coefficients at 1 of their best fit of `degree`."""
        rows, series = [], self._series[: degree + 1]
        for power in range(degree + 1):
            rows.append(series.sum(axis=0))
            series = legendre.legder(series, scl=2 / (power + 1))
        return np.array(rows)

    @functools.cached_property
    def adams_bashforth(self) -> np.ndarray:
        """Like Q, for what is zero at 0. Each gap is spanned from the nodes before."""
        grid, gaps = self.grid, np.zeros((self.size, self.size + 1))
        for gap in range(self.size):
            known = np.arange(max(gap + 1 - _ADAMS_NODES, 0), gap + 1)
            integral = legendre.legint(_legendre_fit(grid[known]), scl=0.5)
            ends = legendre.legval(2 * grid[gap : gap + 2] - 1, integral)
            gaps[gap, known] = ends[:, 1] - ends[:, 0]
        return gaps.cumsum(axis=0)[:, 1:]


def _legendre_fit(tau: np.ndarray) -> np.ndarray:
    # Unlike monomials, this basis stays well conditioned at hundreds of nodes.
    return np.linalg.inv(legendre.legvander(2 * tau - 1, len(tau) - 1))
