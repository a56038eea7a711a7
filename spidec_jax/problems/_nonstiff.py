"""Small non-stiff models from ecology, epidemiology and kinetics.

References without a closed form come from SciPy's DOP853 at a tolerance of 1e-12 or
tighter.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike
from numpy.typing import ArrayLike
from scipy import special

from ._problem import Problem


def _lotka_volterra(t: ScalarLike, y: Array, args: Array) -> Array:
    prey, predators = y
    alpha, beta, gamma, delta = args
    return jnp.stack(
        [(alpha - beta * predators) * prey, (delta * prey - gamma) * predators]
    )


def lotka_volterra() -> Problem:
    """Prey x and predators y: x' = (α − β y) x, y' = (δ x − γ) y.

    The state is (x, y), of shape (2,), and `args` is (α, β, γ, δ).

    Examples:
        >>> lotka_volterra().args
        array([1.5, 1. , 3. , 1. ])
    """
    return Problem(
        f=_lotka_volterra,
        y0=np.array([1.0, 1.0]),
        args=np.array([1.5, 1.0, 3.0, 1.0]),
        t1=10.0,
        reference=np.array([1.02634476757508, 0.90969107813607]),
    )


def _seir(t: ScalarLike, y: Array, args: Array) -> Array:
    susceptible, exposed, infectious, _ = y
    beta, sigma, gamma = args
    infections = beta * susceptible * infectious
    onsets = sigma * exposed
    recoveries = gamma * infectious
    return jnp.stack(
        [-infections, infections - onsets, onsets - recoveries, recoveries]
    )


def seir() -> Problem:
    """An epidemic with a latent period, in which two compartments start empty.

    The state is the fractions (S, E, I, R), of shape (4,), and `args` is the rates of
    transmission, onset and recovery.

    Examples:
        >>> seir().y0
        array([0.999, 0.   , 0.001, 0.   ])
    """
    return Problem(
        f=_seir,
        y0=np.array([0.999, 0.0, 0.001, 0.0]),
        args=np.array([0.9, 0.3, 0.2]),
        t1=60.0,
        reference=np.array(
            [1.19710757427e-2, 4.22353748740e-4, 4.43737201569e-3, 0.983169198493]
        ),
        conserved=np.ones((1, 4)),
    )


def _sir_with_births(t: ScalarLike, y: Array, args: Array) -> Array:
    susceptible, infectious, recovered = y
    beta, gamma, mu = args
    infections = beta * susceptible * infectious
    return jnp.stack(
        [
            mu * (100 - susceptible) - infections,
            infections - (gamma + mu) * infectious,
            gamma * infectious - mu * recovered,
        ]
    )


def sir_with_births() -> Problem:
    """An epidemic that falls to 1e-104 and recovers as births renew the susceptible.

    The state is the percentages (S, I, R), of shape (3,), and `args` is the daily rates
    of transmission, recovery, and birth and death. The total stays at 100, but only
    because it starts there, so `conserved` is None.

    Examples:
        >>> print(f"{sir_with_births().reference[1]:.3e}")
        4.753e-36
    """
    return Problem(
        f=_sir_with_births,
        y0=np.array([99.0, 1.0, 0.0]),
        args=np.array([0.005, 0.1, 1 / 25550]),
        t1=15000.0,
        reference=np.array([20.8025160778, 4.75324965e-36, 79.1974839222]),
    )


def _hill_switch(t: ScalarLike, y: Array, args: Array) -> Array:
    threshold, decay = args
    return y**2.5 / (threshold**2.5 + y**2.5) - decay * y


def hill_switch() -> Problem:
    """A gene that switches off: x' = x^2.5 / (K^2.5 + x^2.5) − d x.

    The model is undefined below zero. The state has shape (1,), and `args` is (K, d).

    Examples:
        >>> print(f"{hill_switch().reference[0]:.3e}")
        2.218e-41
    """
    return Problem(
        f=_hill_switch,
        y0=np.array([0.2]),
        args=np.array([9.0, 4.6]),
        t1=20.0,
        reference=np.array([2.2179963548e-41]),
    )


def _chain(t: ScalarLike, y: Array, args: Array) -> Array:
    flows = args * y[:-1]
    return jnp.pad(flows, (1, 0)) - jnp.pad(flows, (0, 1))


def chain(n: int) -> Problem:
    """First-order reactions y1 → y2 → … → yn, with all but y1 empty at the start.

    The state has shape (n,), and `args` is the n − 1 rates, all equal to 1. Component
    k starts as t^(k−1), which no step in log y can follow.

    Examples:
        >>> chain(3).exact(1.0).round(4)
        array([0.3679, 0.3679, 0.2642])
    """
    if n < 2:
        raise ValueError(f"A chain needs at least 2 species, but n is {n}.")

    def exact(t: ArrayLike) -> np.ndarray:
        # With equal rates the number of links passed is Poisson. Unlike the matrix
        # exponential, this form keeps the relative accuracy of tiny components.
        t = np.asarray(t, dtype=float)[..., None]
        links = np.arange(n - 1)
        on_the_way = np.exp(special.xlogy(links, t) - t - special.gammaln(links + 1))
        return np.concatenate([on_the_way, special.gammainc(n - 1, t)], axis=-1)

    return Problem(
        f=_chain,
        y0=exact(0.0),
        args=np.ones(n - 1),
        t1=10.0,
        reference=exact(10.0),
        conserved=np.ones((1, n)),
        exact=exact,
    )
