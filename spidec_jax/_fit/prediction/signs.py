"""Whether an output can be negative, which decides the scale of its band."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from ..parameters import Names
from .groups import Group, take
from .simulation import Batch, Schedule, Simulation

_SIGN_TRIALS = 24
"""The number of random states at which `observe` is tested for a negative value."""


def may_be_negative(
    simulation: Simulation,
    names: Names,
    values: np.ndarray,
    signed: np.ndarray,
    schedule: Schedule,
) -> np.ndarray:
    """For each experiment and column: is the output negative at some smaller state?

    This separates `log y` and `y - baseline` from `y / V` and `N - S`. Signed
    components and `signed` parameters are tried with both signs.
    """
    rng, parts = np.random.default_rng(0), []
    dual_values = simulation.with_unit_tangents(names, values)
    for batch, times in zip(simulation.batches, schedule.times, strict=True):
        ((_, ys, logs), tangents), _ = batch.states(
            Group.push_forward, dual_values, times
        )
        negative = False
        for factors in _random_factors(batch, rng):
            signs = rng.choice([-10, 1, 10], len(signed))
            free, _ = simulation.with_unit_tangents(
                names, values * np.where(signed, signs, 1)
            )
            states = jax.tree.map(
                lambda y, x: (np.asarray(y) * x).astype(y.dtype), ys, factors
            )
            dual = (take(free, batch.owners), states, logs), tangents
            rows = np.nan_to_num(batch.observe.run(Group.push_forward, dual, times)[0])
            negative |= rows.min(axis=1) < -1e-4 * np.abs(rows).max(axis=1)
        parts.append(negative)
    return simulation.in_any_period(simulation.joined(parts))


def _random_factors(batch: Batch, rng: np.random.Generator) -> Iterator[PyTree]:
    """Factors for the state, each 1 or down to 1e-12, and ± for a signed component."""
    layout, solver = batch.layout, batch.integrate.common.options.get("solver")
    mask = getattr(solver, "positive", None)
    signed = mask is not None and np.asarray(layout.broadcast(mask, "positive") == 0)
    for _ in range(_SIGN_TRIALS):
        factors = 10 ** (
            -12 * rng.random(layout.size) * rng.integers(2, size=layout.size)
        )
        yield layout.unflatten(
            factors * np.where(signed, rng.choice([-1, 1], layout.size), 1)
        )
