"""The model's fastest rate, which limits the step when derivatives are taken.

Error control sees only the modes that the solution excites. At an equilibrium, in
an empty compartment or in a pure exponential it would allow any step, while the
derivatives move in all modes and would come out wrong by any factor.
"""

from typing import Literal

import jax
import jax.numpy as jnp

from .._backend.fusion import once
from .._backend.lanes import Lanes, Vector, largest
from .._charts.switching import Opening
from .._model.model import Model

Mode = Literal["forward", "reverse"]


def fastest_rate(
    model: Model, opening: Opening, direction: Vector, mode: Mode
) -> tuple[Lanes, Vector]:
    """Two rounds of the power method; carry `direction` from step to step."""

    def f(y: Vector) -> Vector:
        value = model(opening.t, y)
        return y * value if model.per_capita else value

    # The transpose has the same spectrum, and f may support only the mode in use.
    if mode == "forward":
        jacobian = jax.linearize(f, opening.y)[1]
    else:
        pull_back = jax.vjp(f, opening.y)[1]

        def jacobian(v: Vector) -> Vector:
            return pull_back(v)[0]

    # The log chart takes each component's own growth exactly.
    exact = jnp.where(opening.chart.linear, 0, opening.per_capita_rate)
    irregular = 1.5 + jnp.sin(jnp.arange(len(direction), dtype=direction.dtype) ** 2)
    before = once(direction + 1e-3 * irregular[:, None])
    after = before
    for _ in range(2):  # One round would misjudge a complex pair.
        after = once(jacobian(after) - exact * after)
    after = jnp.where(jnp.isfinite(after), after, 0)
    size = largest(jnp.abs(after))
    return jnp.sqrt(size / largest(jnp.abs(before))), after / jnp.where(
        size > 0, size, 1
    )
