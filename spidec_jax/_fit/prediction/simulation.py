"""The predictions for all experiments, solved as a batch.

The three stages (set up, solve, observe) are compiled separately. The costly one, the
solve, then depends only on the model and on shapes, so experiments with different `y0`
and `observe` functions share it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from ..._model.layout import Layout
from ..._solution import Solution
from ..data.experiment import Experiment
from ..parameters import Names
from .groups import Group, Stage, join, take
from .incidence import nodes
from .stages import Times


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """The experiments that share one compiled solve."""

    members: np.ndarray
    """The experiments' positions in the list given to `fit`."""
    layout: Layout
    set_up: Stage
    integrate: Group
    observe: Stage

    def states(
        self, method: Callable, free: PyTree, times: Times
    ) -> tuple[Any, Solution]:
        """Set up and solve. `method` is `Group.__call__` or `Group.push_forward`."""
        inputs = self.set_up.run(method, take(free, self.members), None)
        return method(self.integrate, inputs, Times(times.grid, None))

    def predict(
        self, method: Callable, free: PyTree, times: Times
    ) -> tuple[Any, Solution]:
        states, solution = self.states(method, free, times)
        return self.observe.run(method, states, times), solution


class Linearized(NamedTuple):
    """The predictions, and their Jacobian in each experiment's parameters."""

    mean: np.ndarray  # (experiments, rows, columns)
    slopes: np.ndarray  # (experiments, rows, columns, local parameters)
    solved: np.ndarray  # (experiments,)
    solutions: tuple[Solution, ...]  # One for each batch.


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """The map from parameters to the predictions for all experiments."""

    experiments: tuple[Experiment, ...]
    batches: tuple[Batch, ...]
    fixed_steps: bool

    def schedule(self, ts: np.ndarray) -> list[Times]:
        """The `Times` of each batch, to predict at `ts`: `(experiments, rows)`."""
        return [self._times(batch.members, ts) for batch in self.batches]

    def __call__(self, free: PyTree, schedule: Sequence[Times]) -> tuple[Array, Array]:
        """The predictions, and whether each solve succeeded."""
        parts = [
            batch.predict(Group.__call__, free, times)
            for batch, times in zip(self.batches, schedule, strict=True)
        ]
        return self.joined([(mean, solution.success) for mean, solution in parts])

    def linearize(
        self, names: Names, values: np.ndarray, schedule: Sequence[Times]
    ) -> Linearized:
        """The predictions and their Jacobian at `values`: `(experiments, local)`."""
        dual, size = with_unit_tangents(names, values)
        duals, solutions = zip(
            *(
                batch.predict(Group.push_forward, dual, times)
                for batch, times in zip(self.batches, schedule, strict=True)
            ),
            strict=True,
        )
        mean, tangents = (np.asarray(x, float) for x in self.joined(duals))
        slopes = np.moveaxis(tangents / size[..., None, None], 1, -1)
        solved = np.asarray(self.joined([each.success for each in solutions]))
        return Linearized(mean, slopes, solved, solutions)

    def message(self, linearized: Linearized, experiment: int) -> str:
        """The solver's message for one experiment."""
        return next(
            solution.message[batch.members.tolist().index(experiment)]
            for batch, solution in zip(self.batches, linearized.solutions, strict=True)
            if experiment in batch.members
        )

    def joined(self, parts: Sequence[PyTree]) -> Any:
        """Concatenate the batches' results, in the order of the experiments."""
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
            # Fixed steps are counted at compile time, so all share one static grid.
            grid, places = np.unique(times, return_inverse=True)
            grid = tuple(grid.tolist())
        else:
            grid, places = np.sort(times), np.argsort(np.argsort(times, stable=True))
        return Times(grid, places.reshape(times.shape)[:, 1:].reshape(wanted.shape))


def tangent_sizes(values: np.ndarray) -> np.ndarray:
    """Scaling each tangent by its parameter keeps it within the range of float32."""
    return np.where(values == 0, 1.0, np.abs(values))


def with_unit_tangents(
    names: Names, values: np.ndarray
) -> tuple[tuple[dict, dict], np.ndarray]:
    """`(parameters, tangents)` with one tangent for each parameter, and their sizes."""
    size = tangent_sizes(values)
    tangents = size[..., None] * np.eye(values.shape[-1])
    return (names.unflatten(values), names.unflatten(tangents)), size
