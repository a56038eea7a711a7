"""Two pattern-forming chemotaxis models on a square grid (Pezzella 2026, Test 5).

A population u diffuses and climbs the gradient of an attractant v that it makes:

    u' = D_u Δu − β ∇·(u ∇v) + reaction(u, v)
    v' = D_v Δv + k1 u − k2 v + c

The constants and the finite differences follow Monti et al. (2025), as the paper does.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from ._problem import Problem


class Chemotaxis(NamedTuple):
    """The `args` of `mimura_tsujikawa` and `momos`: a pytree of scalars.

    Attributes:
        diffusion_u: D_u, the diffusivity of the population.
        diffusion_v: D_v, the diffusivity of the attractant.
        beta: The strength of the attraction.
        q: The rate of crowding.
        k1: The rate at which the population makes the attractant.
        k2: The rate at which the attractant is lost.
        c: The supply of attractant from outside.
        spacing: The distance between neighbouring nodes.

    Examples:
        >>> momos().args._replace(beta=0.0).spacing
        0.3125
    """

    diffusion_u: float
    diffusion_v: float
    beta: float
    q: float
    k1: float
    k2: float
    c: float
    spacing: float


def _neighbours(w: Array, edges: Literal["reflect", "wrap"]) -> list[Array]:
    padded = jnp.pad(w, 1, mode=edges)
    return [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]


def _field(
    u: Array,
    v: Array,
    reaction: Array,
    args: Chemotaxis,
    edges: Literal["reflect", "wrap"],
) -> Float[Array, "2 n n"]:
    """Add the 5-point Laplacians and the central chemotactic flux to the reactions."""
    u_flux = v_flux = 0.0
    for u_next, v_next in zip(
        _neighbours(u, edges), _neighbours(v, edges), strict=True
    ):
        attraction = args.beta / 2 * (u + u_next) * (v_next - v)
        u_flux += args.diffusion_u * (u_next - u) - attraction
        v_flux += args.diffusion_v * (v_next - v)
    per_area = 1 / args.spacing**2
    return jnp.stack(
        [
            per_area * u_flux + reaction,
            per_area * v_flux + args.k1 * u - args.k2 * v + args.c,
        ]
    )


def _perturbed(u: float, v: float, n: int, seed: int) -> Float[np.ndarray, "2 n n"]:
    noise = np.random.default_rng(seed).uniform(size=(2, n, n))
    return np.array([u, v])[:, None, None] + 1e-5 * noise


def _check_grid(n: int) -> None:
    if n < 2:
        raise ValueError(f"The grid needs at least 2 nodes a side, but n is {n}.")


def _mimura_tsujikawa(t: ScalarLike, y: Array, args: Chemotaxis) -> Array:
    u, v = y
    return _field(u, v, args.q * u * (1 - u), args, edges="reflect")


def mimura_tsujikawa(n: int = 80, seed: int = 0, *, length: float = 6.0) -> Problem:
    """The Mimura–Tsujikawa model, which forms hexagons (Pezzella 2026, Test 5).

    The reaction is q u (1 − u), and nothing crosses the edges. The state is (u, v), of
    shape (2, n, n), and `args` is a `Chemotaxis`. The start is the uniform equilibrium
    plus noise below 1e-5.

    Args:
        n: The number of nodes a side, both edges included.
        seed: The seed of the noise.
        length: The side of the square. Shrink it with `n`: a grid much coarser than
            the default does not resolve the pattern.

    Examples:
        >>> mimura_tsujikawa(n=20, length=1.5).y0.shape
        (2, 20, 20)
    """
    _check_grid(n)
    args = Chemotaxis(
        diffusion_u=0.0625,
        diffusion_v=1.0,
        beta=17.0,
        q=7.0,
        k1=1.0,
        k2=32.0,
        c=0.0,
        spacing=length / (n - 1),
    )
    y0 = _perturbed(1.0, args.k1 / args.k2, n, seed)
    return Problem(f=_mimura_tsujikawa, y0=y0, args=args, t1=600.0)


def _momos(t: ScalarLike, y: Array, args: Chemotaxis) -> Array:
    u, v = y
    return _field(u, v, args.k2 * v - (args.k1 + args.q * u) * u, args, edges="wrap")


def momos(n: int = 80, seed: int = 0, *, length: float = 25.0) -> Problem:
    """The MOMOS model of soil microbes, which forms spots (Pezzella 2026, Test 5).

    The reaction is k2 v − k1 u − q u², and the edges are periodic. The state is (u, v),
    of shape (2, n, n), and `args` is a `Chemotaxis`. The start is the uniform
    equilibrium plus noise below 1e-5.

    Args:
        n: The number of nodes a side.
        seed: The seed of the noise.
        length: The side of the square. Shrink it with `n`: a grid much coarser than
            the default does not resolve the pattern.

    Examples:
        >>> momos().y0.size
        12800
    """
    _check_grid(n)
    args = Chemotaxis(
        diffusion_u=0.6,
        diffusion_v=0.6,
        beta=1.2,
        q=0.075,
        k1=0.4,
        k2=0.6,
        c=0.8,
        spacing=length / n,
    )
    u = (args.c / args.q) ** 0.5
    y0 = _perturbed(u, (args.k1 * u + args.c) / args.k2, n, seed)
    return Problem(f=_momos, y0=y0, args=args, t1=1e4)
