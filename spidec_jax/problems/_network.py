"""A stiff, sparse reaction network of any size, drawn from a seed."""

import functools
from collections.abc import Callable
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from ._problem import Problem

_NEIGHBOURS = 4
"""A reaction partner is usually one of this many nearest monomers, by index."""
_FAR_SHARE = 0.1
"""The probability that a partner is drawn from all monomers instead."""


@functools.cache
def _kinetics(species: int, seed: int) -> tuple[Callable, int]:
    """The model, and its number of reactions."""
    random, index = np.random.default_rng(seed), np.arange(species)
    monomers, dimers = index[index % 3 < 2], index[index % 3 == 2]

    def partner(of: np.integer) -> np.integer:
        others = monomers[monomers != of]
        near = others[np.argsort(abs(others - of), kind="stable")[:_NEIGHBOURS]]
        return random.choice(others if random.random() < _FAR_SHARE else near)

    # Each side of a reaction has two slots. The index `species` marks an unused slot.
    pairs = [((a, species), (partner(a), species)) for a in monomers]
    pairs += [((a, species), (b, species)) for a, b in pairwise(monomers)]
    pairs += [((partner(c), partner(c)), (c, species)) for c in dimers]
    sides = np.array([*pairs, *(pair[::-1] for pair in pairs)])
    reactants, products = sides[:, 0].T, sides[:, 1].T

    def f(t: ScalarLike, y: Array, args: Array) -> Array:
        amounts = jnp.append(y, 1)
        flux = args * amounts[reactants[0]] * amounts[reactants[1]]
        flux = jnp.tile(flux, 2)
        change = jnp.zeros_like(amounts).at[products.ravel()].add(flux)
        return change.at[reactants.ravel()].add(-flux)[:-1]

    return f, len(sides)


def reaction_network(species: int = 30, seed: int = 0) -> Problem:
    """Mass action among monomers that turn into each other, and bind in pairs.

    Every third species is a dimer, and every reaction is reversible. Most partners are
    neighbours, so a row of the Jacobian has about five entries at any size. The state
    has shape (species,), and all but every fourth monomer start empty. `args` is the
    rate constants, which span six decades.

    Examples:
        >>> network = reaction_network(300)
        >>> network.y0.shape, network.args.shape
        ((300,), (998,))
    """
    if species < 3:
        raise ValueError(f"species must be at least 3, but is {species}.")
    f, reactions = _kinetics(species, seed)
    random, index = np.random.default_rng([seed, 1]), np.arange(species)
    return Problem(
        f=f,
        y0=np.where(index % 6 == 0, random.uniform(0.5, 2, species), 0),
        args=10 ** random.uniform(-1, 5, reactions),
        t1=100.0,
        conserved=1.0 + (index % 3 == 2)[None],
    )
