"""The transposed collocation equations of one step, x = direct + Qᵀ pull(x).

x is the cotangent of the rates at the start and the nodes, and `pull` takes it to that
of the increments there.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.fusion import materialize
from .._backend.lanes import Lanes, Stages, Vector, anywhere, largest, total
from .._backend.matmul import matmul
from .._steps.equations import Equations
from .._steps.implicit import Collocation
from .._steps.linearisation import Linearisation, Node
from .._steps.refinement import refine

_MOST_SWEEPS = 18
"""A mode that needs more is too fast for the nodes to resolve, at any tolerance."""
_LEAD = 10
"""The result is two sweeps better than the change that is judged."""


def by_sweeps(
    pull: Callable[[Stages], Stages],
    Q: np.ndarray,
    direct: Stages,
    to_start: Vector,
    size: Vector,
    rtol: Lanes,
) -> tuple[Stages, Array]:
    """x, and the lanes in which it converged.

    It goes on while any component changes. But one that the sweeps have only just
    reached is all change, so success is judged against the largest, at y of `size`.
    """

    def sweep(carry: tuple) -> tuple:
        k, x, old, change, active = carry
        to_increments = materialize(pull(x))
        new = materialize(total(to_increments))
        x = jnp.where(active, direct + matmul(Q.T, to_increments), x)
        change = jnp.where(active, jnp.abs(new - old), change)
        excess = change - _LEAD * rtol * (jnp.abs(to_start) + jnp.abs(new))
        return k + 1, x, new, change, active & (largest(materialize(excess)) > 0)

    zero, everyone = jnp.zeros_like(to_start), jnp.ones(to_start.shape[-1], bool)
    _, x, new, change, _ = lax.while_loop(
        lambda carry: (carry[0] < _MOST_SWEEPS) & anywhere(carry[-1]),
        sweep,
        (jnp.int32(0), direct, zero, zero, everyone),
    )
    most = largest(size * (jnp.abs(to_start) + jnp.abs(new)))
    return x, largest(size * change) <= 2 * _LEAD * rtol * most


def by_newton(
    scheme: Collocation,
    equations: Equations,
    nodes: Node,
    pull: Callable[[Stages], Stages],
    direct: Stages,
    rtol: Lanes,
) -> tuple[Stages, Stages, Array]:
    """x, its `pull`, and the lanes in which it converged.

    On Radau nodes the start takes no part, and the arguments leave it out.
    """
    system, inverse = scheme.system, scheme.rule.inverse[:, 1:]
    frozen = Linearisation.of(
        system, equations, nodes, jnp.zeros_like(equations.linear)
    )
    frozen = frozen.factorised(system, equations.model.sparsity, equations.h)
    scale = frozen.scale(equations, nodes.y)
    x, converged, _ = refine(
        functools.partial(frozen.solve_transposed, system, equations, scale),
        lambda x: matmul(inverse.T, x) - materialize(pull(x)),
        materialize(matmul(inverse.T, direct)),
        _LEAD * rtol,
    )
    # `pull` itself would multiply what error is left by the stiffness.
    return x, matmul(inverse.T, x - direct), converged
