"""A preconditioner for `ImplicitSPIDeC` on the chemotaxis models."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spidec_jax.problems import Chemotaxis

from .diffusion import Modes

Fields = Float[Array, "2 n n"]


def uniform_state_preconditioner(f: Callable, modes: Modes) -> Callable:
    """Invert I − shift J with J taken at the mean of y, where waves do not interact."""

    def precondition(
        t: Array, y: Fields, args: Chemotaxis, shift: Array, rhs: Fields
    ) -> Fields:
        def reactions(uniform: Array) -> Array:
            return f(t, jnp.tile(uniform[:, None, None], (1, 2, 2)), args)[:, 0, 0]

        mean = y.mean(axis=(1, 2))
        (uu, uv), (vu, vv) = jnp.eye(2) - shift * jax.jacfwd(reactions)(mean)
        spread = shift * modes.squared_wavenumbers
        # The uniform state is unstable, which would make some waves singular. Extra
        # crowding removes that, as the finished pattern does.
        uu += args.diffusion_u * spread + shift * args.q * mean[0]
        uv -= args.beta * mean[0] * spread
        vv += args.diffusion_v * spread
        u, v = modes.amplitudes(rhs)
        solved = jnp.stack([vv * u - uv * v, uu * v - vu * u])
        return modes.field(solved / (uu * vv - uv * vu)[None])

    return precondition
