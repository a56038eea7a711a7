"""Nodes and matrices of the quadrature, made once in float64 NumPy."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import roots_jacobi

Family = Literal["radau", "lobatto"]


class NodeFamily(NamedTuple):
    """What differs between families of nodes. In all of them, the last node is 1."""

    includes_start: bool
    """Whether 0 is a node too."""
    interior: Callable[[int], np.ndarray]
    """From their number, the nodes that lie between the ends, on [-1, 1]."""
    order: Callable[[int], int]
    """From the number of all nodes, the order of collocation on them."""
    error_weight: float
    """The sweeps estimate the quadrature's error as this weight times the top Legendre
    coefficient of the rates, over 2 size + 1. Too small a value loosens error control.
    """


FAMILIES: dict[Family, NodeFamily] = {
    "radau": NodeFamily(
        includes_start=False,
        interior=lambda count: roots_jacobi(count, 1, 0)[0],
        order=lambda nodes: 2 * nodes - 1,
        error_weight=0.5,
    ),
    "lobatto": NodeFamily(
        includes_start=True,
        interior=lambda count: roots_jacobi(count, 1, 1)[0],
        order=lambda nodes: 2 * nodes - 2,
        # Its polynomial includes the top term, so it errs by the next, smaller one.
        error_weight=0.2,
    ),
}

_ADAMS_NODES = 4
"""Nodes in the Adams-Bashforth rule. Fewer would slow the Gauss-Seidel sweeps."""


@dataclass(frozen=True)
class Quadrature:
    """Nodes on [0, 1] from one of the `FAMILIES`, and their matrices.

    The `grid` is 0 followed by the `size` nodes after it, and every matrix acts on
    rates at the grid. If 0 is no node, the matrices start with a column of zeros.
    """

    family: Family
    num_nodes: int

    @property
    def includes_start(self) -> bool:
        return FAMILIES[self.family].includes_start

    @property
    def size(self) -> int:
        """The number of nodes after 0."""
        return self.num_nodes - self.includes_start

    @property
    def order(self) -> int:
        return FAMILIES[self.family].order(self.num_nodes)

    @functools.cached_property
    def grid(self) -> np.ndarray:
        inner = FAMILIES[self.family].interior(self.size - 1) if self.size > 1 else []
        return np.concatenate([[0.0], (np.asarray(inner) + 1) / 2, [1.0]])

    @property
    def between(self) -> np.ndarray:
        """One point midway between two central nodes, at which a defect is taken."""
        return self.grid[self.size // 2 :][:2].mean(keepdims=True)

    @functools.cached_property
    def _series(self) -> np.ndarray:
        """Maps rates to the Legendre coefficients of their interpolant at the nodes."""
        series = _legendre_fit(self.grid[-self.num_nodes :])
        return np.pad(series, ((0, 0), (self.size + 1 - self.num_nodes, 0)))

    def rate_at(self, tau: np.ndarray) -> np.ndarray:
        """The matrix that maps rates to their interpolant's values at `tau`."""
        return legendre.legval(2 * tau - 1, self._series).T

    def integral_to(self, tau: np.ndarray) -> np.ndarray:
        """The matrix that maps rates to their interpolant's integrals over [0, tau]."""
        return (
            legendre.legval(2 * tau - 1, legendre.legint(self._series, lbnd=-1)).T / 2
        )

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The paper's Q, for the nodes after 0."""
        return self.integral_to(self.grid[1:])

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """Maps the rate at 0 and the increments at the nodes to the rates there."""
        inverse = np.linalg.inv(self.matrix[:, 1:])
        return np.column_stack([-inverse @ self.matrix[:, 0], inverse])

    @functools.cached_property
    def legendre(self) -> np.ndarray:
        """Maps rates to Legendre coefficients, interpolating at the whole `grid`."""
        return _legendre_fit(self.grid)

    @functools.cached_property
    def mean_series(self) -> np.ndarray:
        """Maps rates to the Chebyshev coefficients of their mean over [0, tau]."""
        x = chebyshev.chebpts1(self.num_nodes)
        tau = (x + 1) / 2
        means = self.integral_to(tau) / tau[:, None]
        return np.linalg.solve(chebyshev.chebvander(x, self.num_nodes - 1), means)

    @property
    def top_terms(self) -> np.ndarray:
        """Maps rates to their interpolant's two top Legendre terms, highest first."""
        return self._series[[-1, -min(2, self.num_nodes)]]

    def taylor(self, degree: int) -> np.ndarray:
        """Maps rates to the Taylor coefficients at 1 of their best fit of `degree`."""
        rows, series = [], self._series[: degree + 1]
        for power in range(degree + 1):
            rows.append(series.sum(axis=0))
            series = legendre.legder(series, scl=2 / (power + 1))
        return np.array(rows)

    @functools.cached_property
    def adams_bashforth(self) -> np.ndarray:
        """An explicit counterpart of Q, for a function that is zero at 0.

        Each gap between nodes is integrated by extrapolation from the nodes before it.
        """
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
