"""From parameters to the predictions for all experiments, solved as one batch.

The work is split in three stages, each compiled by itself: set up, solve, observe. The
costly one, the solve, then depends on the model and on shapes alone. Experiments share
it, whichever functions they bring for `y0` and `observe`.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.layout import Layout
from .._solution import Solution
from .experiment import Experiment
from .groups import Group, Stage, join, take
from .incidence import nodes
from .parameters import Names
from .stages import Times

_SIGN_TRIALS = 24
"""States at which `observe` is tried for a negative value."""


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """The experiments that share one compiled solve."""

    members: np.ndarray
    layout: Layout
    set_up: Stage
    integrate: Group
    observe: Stage

    def states(self, how: Callable, free: PyTree, times: Times) -> tuple[Any, Solution]:
        inputs = self.set_up.run(how, take(free, self.members), None)
        return how(self.integrate, inputs, Times(times.grid, None))

    def predict(
        self, how: Callable, free: PyTree, times: Times
    ) -> tuple[Any, Solution]:
        states, solution = self.states(how, free, times)
        return self.observe.run(how, states, times), solution


class Linearized(NamedTuple):
    mean: np.ndarray  # (experiments, rows, columns)
    slopes: np.ndarray  # (experiments, rows, columns, local parameters)
    solved: np.ndarray  # (experiments,)
    solutions: tuple[Solution, ...]  # One for each batch.


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    experiments: tuple[Experiment, ...]
    batches: tuple[Batch, ...]
    fixed_steps: bool

    def schedule(self, ts: np.ndarray) -> list[Times]:
        """For each batch, from the times to predict: shape `(experiments, rows)`."""
        return [self._times(batch.members, ts) for batch in self.batches]

    def __call__(self, free: PyTree, schedule: Sequence[Times]) -> tuple[Array, Array]:
        """The predictions, and whether each solve succeeded."""
        parts = [
            batch.predict(Group.__call__, free, times)
            for batch, times in zip(self.batches, schedule, strict=True)
        ]
        return self._joined([(mean, solution.success) for mean, solution in parts])

    def linearize(
        self, names: Names, values: np.ndarray, schedule: Sequence[Times]
    ) -> Linearized:
        """At each experiment's own `values`: `(experiments, local parameters)`."""
        dual, size = _seeded(names, values)
        duals, solutions = zip(
            *(
                batch.predict(Group.push_forward, dual, times)
                for batch, times in zip(self.batches, schedule, strict=True)
            ),
            strict=True,
        )
        mean, tangents = (np.asarray(x, float) for x in self._joined(duals))
        slopes = np.moveaxis(tangents / size[..., None, None], 1, -1)
        solved = np.asarray(self._joined([each.success for each in solutions]))
        return Linearized(mean, slopes, solved, solutions)

    def message(self, linearized: Linearized, experiment: int) -> str:
        return next(
            solution.message[batch.members.tolist().index(experiment)]
            for batch, solution in zip(self.batches, linearized.solutions, strict=True)
            if experiment in batch.members
        )

    def may_be_negative(
        self,
        names: Names,
        values: np.ndarray,
        signed: np.ndarray,
        schedule: Sequence[Times],
    ) -> np.ndarray:
        """For each experiment and column: is it so at a state below the solution?

        That tells `log y` and `y - baseline` from `y / V` and `N - S`. What has a sign,
        in the state and among the `signed` parameters, is tried with both.
        """
        rng, parts = np.random.default_rng(0), []
        seeded, _ = _seeded(names, values)
        for batch, times in zip(self.batches, schedule, strict=True):
            ((_, ys, logs), tangents), _ = batch.states(
                Group.push_forward, seeded, times
            )
            negative = False
            for factors in _shrinkings(batch, rng):
                signs = rng.choice([-10, 1, 10], len(signed))
                free = names.unflatten(values * np.where(signed, signs, 1))
                states = jax.tree.map(
                    lambda y, x: (np.asarray(y) * x).astype(y.dtype), ys, factors
                )
                dual = (take(free, batch.members), states, logs), tangents
                rows = np.nan_to_num(
                    batch.observe.run(Group.push_forward, dual, times)[0]
                )
                negative |= rows.min(axis=1) < -1e-4 * np.abs(rows).max(axis=1)
            parts.append(negative)
        return self._joined(parts)

    def _joined(self, parts: Sequence[PyTree]) -> Any:
        return join(parts, [batch.members for batch in self.batches])

    def _times(self, members: np.ndarray, ts: np.ndarray) -> Times:
        experiments = [self.experiments[member] for member in members]
        wanted = ts[members, :, None]
        if experiments[0].incidence:
            pairs = zip(experiments, ts[members], strict=True)
            wanted = np.stack([nodes(own, np.unique(x.ts), x.t0) for x, own in pairs])
        starts = np.array([[each.t0] for each in experiments])
        times = np.hstack([starts, wanted.reshape(len(members), -1)])
        if self.fixed_steps:
            # They are counted when compiling, so all share the times, untraced.
            grid, places = np.unique(times, return_inverse=True)
            grid = tuple(grid.tolist())
        else:
            grid, places = np.sort(times), np.argsort(np.argsort(times, stable=True))
        return Times(grid, places.reshape(times.shape)[:, 1:].reshape(wanted.shape))


def _seeded(names: Names, values: np.ndarray) -> tuple[tuple[dict, dict], np.ndarray]:
    # Tangents of each parameter's own size keep to the range of float32.
    size = np.where(values == 0, 1.0, np.abs(values))
    tangents = size[..., None] * np.eye(values.shape[-1])
    return (names.unflatten(values), names.unflatten(tangents)), size


def _shrinkings(batch: Batch, rng: np.random.Generator) -> Iterator[PyTree]:
    """Factors for the state: 1 or far less, and of either sign where it has one."""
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


def default_rtol() -> float:
    """Tighter than that of `solve`: the search compares losses that differ little."""
    return 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5
