"""The models as formulas, for the peers that compile their own right-hand side.

Each takes an array of a peer's symbols, so it uses nothing but arithmetic.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from spidec_jax import problems

Formulas = Callable[[np.ndarray], list[Any]]
"""From the symbols of the flat state to its rates."""


def formulas(problem: problems.Problem) -> Formulas:
    """Written out for a non-stiff model; otherwise, mass action read from f."""
    written = _WRITTEN.get(problem.f)
    if written is None:
        return _mass_action(problem)
    return lambda y: list(np.ravel(written(y.reshape(problem.y0.shape), problem.args)))


def in_logs(rates: Formulas, exp: Callable[[Any], Any]) -> Formulas:
    """The rates of log y."""

    def per_capita(u: np.ndarray) -> list[Any]:
        y = np.array([exp(x) for x in u])
        return list(np.array(rates(y)) / y)

    return per_capita


def _lotka_volterra(y: np.ndarray, args: np.ndarray) -> list[Any]:
    alpha, beta, gamma, delta = args.tolist()
    return [(alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]]


def _holling(y: np.ndarray, args: np.ndarray) -> list[Any]:
    a, b, c, d, epsilon = args.tolist()
    saturated = y / (epsilon + y)
    return [y[0] * (a - b * saturated[1]), y[1] * (d * saturated[0] - c)]


def _epidemic(y: np.ndarray, force: Any, sigma: float, gamma: float) -> list[Any]:
    infections, onsets, recoveries = y[0] * force, sigma * y[1], gamma * y[2]
    return [-1.0 * infections, infections - onsets, onsets - recoveries, recoveries]


_WRITTEN = {
    problems.lotka_volterra().f: _lotka_volterra,
    problems.holling().f: _holling,
    problems.seir().f: lambda y, p: _epidemic(y, float(p[0]) * y[2], *p[1:].tolist()),
    problems.seir_by_age().f: lambda y, p: _epidemic(y, p[0] @ y[2], *p[1].tolist()),
    problems.community().f: lambda y, interactions: y * (1.0 + interactions @ y),
}


def _mass_action(problem: problems.Problem) -> Formulas:
    """Of at most second order: the coefficients are f's slopes at zero."""
    zero = np.zeros_like(problem.y0)

    def f(y: np.ndarray) -> jax.Array:
        return problem.f(0.0, y, problem.args)

    bend = jax.jit(lambda v: jax.jvp(jax.jacfwd(f), (zero,), (v,))[1])
    rates = [[(float(x), ())] if x else [] for x in f(zero)]
    slopes = np.asarray(jax.jacfwd(f)(zero))
    for i, j in np.argwhere(slopes):
        rates[i].append((float(slopes[i, j]), (j,)))
    for k, direction in enumerate(np.eye(len(zero))):
        second = np.asarray(bend(direction))[:, : k + 1]
        for i, j in np.argwhere(second):
            rates[i].append((float(second[i, j] / (1 + (j == k))), (j, k)))
    return lambda y: [
        sum(math.prod(y[list(factors)], start=x) for x, factors in terms)
        for terms in rates
    ]
