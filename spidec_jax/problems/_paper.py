"""The models of Tests 1 to 4 in the paper that introduces SPIDeC.

M. Pezzella, "Stable Positive Integral Deferred Correction Methods for Positive
Dynamical Systems" (2026).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from numpy.typing import ArrayLike
from scipy import special

from ._problem import Problem


def _replicator(t: ScalarLike, y: Array, args: Array) -> Array:
    return y * (args - jnp.sum(args * y))


def replicator() -> Problem:
    """Selection among four types of constant fitness (Pezzella 2026, Test 1).

    The state is their shares, of shape (4,), and `args` is their fitnesses. The shares
    sum to 1, but only because they do at the start, so `conserved` is None.

    Examples:
        >>> replicator().exact([0.0, 0.5, 1.0]).shape
        (3, 4)
    """
    y0 = np.array([7.0, 11.0, 9.0, 13.0]) / 40
    fitness = np.array([15.0, 5.0, -10.0, 20.0])

    def exact(t: ArrayLike) -> np.ndarray:
        return special.softmax(np.log(y0) + np.asarray(t)[..., None] * fitness, axis=-1)

    return Problem(
        f=_replicator, y0=y0, args=fitness, t1=1.0, reference=exact(1.0), exact=exact
    )


def _holling(t: ScalarLike, y: Array, args: Array) -> Array:
    prey, predators = y
    a, b, c, d, epsilon = args
    return jnp.stack(
        [
            prey * (a - b * predators / (epsilon + predators)),
            predators * (d * prey / (epsilon + prey) - c),
        ]
    )


def holling() -> Problem:
    """Prey and predators with Holling type II responses (Pezzella 2026, Test 2).

    The orbit is closed, and spans 21 orders of magnitude. The state is (prey,
    predators), of shape (2,), and `args` is (a, b, c, d, ε). The reference is from
    SciPy's DOP853.

    Examples:
        >>> holling().y0
        array([0.02, 4.  ])
    """
    return Problem(
        f=_holling,
        y0=np.array([0.02, 4.0]),
        args=np.array([4.0, 15.0, 3.0, 11.0, 1e-3]),
        t1=100.0,
        reference=np.array([2.072973612e-10, 2.793523459e-11]),
    )


def holling_invariant(
    y: ArrayLike, args: ArrayLike | None = None, *, log: bool = False
) -> Float[Array, "..."]:
    """The quantity H that is constant along each orbit of `holling`.

    H = d ln(ε + y1) − c ln y1 + b ln(ε + y2) − a ln y2.

    Args:
        y: States, of shape (..., 2).
        args: The model's constants, of shape (5,); by default those of `holling`.
        log: Whether `y` holds log y, for states where y itself would underflow.

    Returns:
        H, of shape (...).

    Examples:
        >>> print(f"{holling_invariant(holling().y0):.3f}")
        -15.507
    """
    a, b, c, d, epsilon = jnp.asarray(holling().args if args is None else args)
    log_y = jnp.asarray(y) if log else jnp.log(jnp.asarray(y))
    log_shifted = jnp.logaddexp(jnp.log(epsilon), log_y)
    prey_part = d * log_shifted[..., 0] - c * log_y[..., 0]
    predator_part = b * log_shifted[..., 1] - a * log_y[..., 1]
    return prey_part + predator_part


def _diagonal(t: ScalarLike, y: Array, args: Array) -> Array:
    return args * y


def diagonal(rate: float) -> Problem:
    """Four uncoupled exponentials, y' = λ y (Pezzella 2026, Test 3).

    The state has shape (4,), and `args` is λ = `rate` · (¼, ½, ¾, 1). A negative
    `rate` gives decay.

    Examples:
        >>> diagonal(-100.0).args
        array([ -25.,  -50.,  -75., -100.])
    """
    rates = rate * np.array([0.25, 0.5, 0.75, 1.0])

    def exact(t: ArrayLike) -> np.ndarray:
        return np.exp(np.asarray(t)[..., None] * rates)

    return Problem(
        f=_diagonal,
        y0=np.ones(4),
        args=rates,
        t1=20.0,
        reference=exact(20.0),
        exact=exact,
    )


def _contractive(t: ScalarLike, y: Array, args: Array) -> Array:
    alpha, beta = args
    coupling = jnp.stack([jnp.sin(y[1]), -jnp.sin(y[0])])
    return -alpha * y + beta * coupling + jnp.exp(-(y**2))


def contractive() -> Problem:
    """A system whose orbits approach each other in log y (Pezzella 2026, Test 4).

    The state has shape (2,), and `args` is (α, β). The paper's second start is
    (1.6, 1.1). The reference is the equilibrium, which is reached to rounding.

    Examples:
        >>> contractive().y0
        array([1.8, 0.7])
    """
    return Problem(
        f=_contractive,
        y0=np.array([1.8, 0.7]),
        args=np.array([1.2, 0.4]),
        t1=50.0,
        reference=np.array([0.6764097363836, 0.463539959944359]),
    )
