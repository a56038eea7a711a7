"""Non-stiff models of tens of states or hundreds of parameters, drawn from a seed."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from ._problem import Problem


def _check_count(count: int, name: str) -> None:
    if count < 1:
        raise ValueError(f"{name} must be at least 1, but is {count}.")


def _seir_by_age(t: ScalarLike, y: Array, args: tuple[Array, Array]) -> Array:
    susceptible, exposed, infectious, _ = y
    contacts, (sigma, gamma) = args
    infections = susceptible * (contacts @ infectious)
    onsets = sigma * exposed
    recoveries = gamma * infectious
    return jnp.stack(
        [-infections, infections - onsets, onsets - recoveries, recoveries]
    )


def seir_by_age(groups: int = 16, seed: int = 0) -> Problem:
    """An epidemic in age groups that all meet, started by a few cases in one of them.

    The state is each group's fractions (S, E, I, R), of shape (4, groups). `args` is
    the matrix of transmission rates, and the rates of onset and recovery. Contact is
    highest between groups of similar age, and R0 is 2.5.

    Examples:
        >>> int(np.count_nonzero(seir_by_age().y0[1:]))
        1
    """
    _check_count(groups, "groups")
    age, sigma, gamma = np.arange(groups), 0.25, 0.2
    contacts = 0.2 + np.exp(-np.abs(age[:, None] - age) / 2)
    contacts *= np.random.default_rng(seed).uniform(0.5, 1.5, contacts.shape)
    contacts *= 2.5 * gamma / np.abs(np.linalg.eigvals(contacts)).max()
    y0 = np.zeros((4, groups))
    y0[2, groups // 3] = 1e-3
    y0[0] = 1 - y0[2]
    return Problem(
        f=_seir_by_age,
        y0=y0,
        args=(contacts, np.array([sigma, gamma])),
        t1=120.0,
        conserved=np.tile(np.eye(groups), 4),
    )


def _community(t: ScalarLike, y: Array, args: Array) -> Array:
    return y * (1 + args @ y)


def community(species: int = 30, seed: int = 0) -> Problem:
    """Lotka–Volterra for many species, each limiting itself: y' = y (1 + A y).

    The state has shape (species,), and `args` is A. Its entries are random, with a
    spread that keeps the community stable at any size, and the diagonal is near −1.

    Examples:
        >>> community().args.size
        900
    """
    _check_count(species, "species")
    random = np.random.default_rng(seed)
    interactions = random.normal(0, 0.55 / species**0.5, (species, species))
    return Problem(
        f=_community,
        y0=random.uniform(0.01, 0.2, species),
        args=interactions - np.eye(species),
        t1=20.0,
    )


def _consumer_resource(t: ScalarLike, y: Array, args: tuple[Array, ...]) -> Array:
    resources, consumers = y
    uptake, supply, mortality = args
    return jnp.stack(
        [
            supply - resources * (1 + consumers @ uptake),
            consumers * (uptake @ resources - mortality),
        ]
    )


def consumer_resource(species: int = 12, seed: int = 0) -> Problem:
    """MacArthur's consumers N and supplied resources R, which come to equilibrium.

    R' = s − R (1 + Cᵀ N) and N' = N (C R − m). The state is (R, N), of shape
    (2, species), and `args` is the uptake matrix C, the supplies s and the death rates
    m. Each consumer takes a random share of every resource, and most of its own, so all
    coexist. The defaults are within 1e-6 of equilibrium for half of the span.

    Examples:
        >>> consumer_resource().y0.size
        24
    """
    _check_count(species, "species")
    random = np.random.default_rng(seed)
    uptake = np.eye(species) + random.uniform(0, 2 / species, (species, species))
    # The rates follow from a drawn equilibrium, which is then known to be positive.
    resources, consumers = equilibrium = random.uniform(0.5, 1.5, (2, species))
    return Problem(
        f=_consumer_resource,
        y0=random.uniform(0.05, 0.5, (2, species)),
        args=(uptake, resources * (1 + consumers @ uptake), uptake @ resources),
        t1=200.0,
        reference=equilibrium,
    )


def _neural_growth(t: ScalarLike, y: Array, args: list[tuple[Array, Array]]) -> Array:
    *hidden, (weights, biases) = args
    x = y
    for inner_weights, inner_biases in hidden:
        x = jnp.tanh(inner_weights @ x + inner_biases)
    return y * (weights @ x + biases - 0.1 * y)


def neural_growth(width: int = 32, seed: int = 0) -> Problem:
    """Two crowded species whose growth rates are an untrained neural network.

    The state has shape (2,). `args` lists the weights and the biases of two hidden
    layers of `width` tanh units, and of the output layer.

    Examples:
        >>> [weights.shape for weights, _ in neural_growth().args]
        [(32, 2), (32, 32), (2, 32)]
    """
    _check_count(width, "width")
    random = np.random.default_rng(seed)
    layers = [
        (random.normal(0, inputs**-0.5, (units, inputs)), random.normal(0, 0.3, units))
        for inputs, units in pairwise([2, width, width, 2])
    ]
    return Problem(f=_neural_growth, y0=np.array([1.0, 0.5]), args=layers, t1=10.0)
