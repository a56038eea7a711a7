"""The predictions for all experiments, solved as a batch.

The three stages (set up, solve, observe) are compiled separately. The costly one, the
solve, then depends only on the model and on shapes, so experiments with different `y0`
and `observe` functions share it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._model.layout import Layout
from ..._solution import Solution
from ..data.experiment import Experiment
from ..parameters import Names
from .groups import Group, Stage, join, take
from .incidence import nodes
from .periods import SPARE_INTERVALS, Period
from .stages import Times

_NO_STEADY_STATE = (
    "No steady state was found for a dose with SS. Check that the model removes as "
    "much as is given, that nothing in it grows without end, and that a lag and a "
    f"modelled duration are under {SPARE_INTERVALS + 1} intervals. Or use ADDL."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """The periods that share one compiled solve."""

    members: np.ndarray
    """Their positions among all periods."""
    owners: np.ndarray
    """Their experiments' positions in the list given to `fit`."""
    layout: Layout
    set_up: Stage
    integrate: Group
    observe: Stage

    def states(
        self, method: Callable, free: PyTree, times: Times
    ) -> tuple[Any, Solution]:
        """Set up and solve. `method` is `Group.__call__` or `Group.push_forward`."""
        inputs = self.set_up.run(method, take(free, self.owners), None)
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


class Schedule(NamedTuple):
    """Where the predictions at some times come from."""

    times: list[Times]
    """Those of each batch."""
    periods: np.ndarray
    """Shape `(experiments, rows)`: the period in which each time lies."""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """The map from parameters to the predictions for all experiments."""

    experiments: tuple[Experiment, ...]
    periods: tuple[Period, ...]
    batches: tuple[Batch, ...]
    fixed_steps: bool
    carried: dict[str, float] = dataclasses.field(default_factory=dict)
    """Fixed parameters that `linearize` passes as if they were free."""
    without_carried: Callable[[], "Simulation"] | None = None
    """For where the derivative in one of those is NaN, which spoils the others."""

    def schedule(self, ts: np.ndarray) -> Schedule:
        """The schedule to predict at `ts`: `(experiments, rows)`."""
        owners, starts, shifts = np.array([x[:3] for x in self.periods]).T[..., None]
        ts = ts[owners[:, 0].astype(int)]
        begun = np.add.reduceat(ts >= starts, self._first_periods, dtype=int)
        periods = self._first_periods[:, None] + np.maximum(begun - 1, 0)
        own = periods[owners[:, 0].astype(int)] == np.arange(len(ts))[:, None]
        ts = np.hstack([starts, np.where(own, ts, starts)]) - shifts
        return Schedule([self._times(x, ts[x.members]) for x in self.batches], periods)

    def __call__(self, free: PyTree, schedule: Schedule) -> tuple[Array, Array]:
        """The predictions, and whether each period's solve succeeded."""
        parts = [
            batch.predict(Group.__call__, free, times)
            for batch, times in zip(self.batches, schedule.times, strict=True)
        ]
        mean, solved = self.joined([(x, solution.success) for x, solution in parts])
        return mean[schedule.periods, np.arange(mean.shape[1])], solved

    def linearize(
        self, names: Names, values: np.ndarray, schedule: Schedule
    ) -> Linearized:
        """The predictions and their Jacobian at `values`: `(experiments, local)`."""
        dual = self.with_unit_tangents(names, values)
        duals, solutions = zip(
            *(
                batch.predict(Group.push_forward, dual, times)
                for batch, times in zip(self.batches, schedule.times, strict=True)
            ),
            strict=True,
        )
        mean, tangents = map(np.asarray, self.joined(duals))
        periods, rows = schedule.periods, np.arange(mean.shape[1])
        slopes = np.moveaxis(tangents[periods, : values.shape[1], rows], 2, -1)
        solved = np.asarray(self.joined([each.success for each in solutions]))
        mean = mean[periods, rows].astype(float)
        if self.without_carried and np.isnan(slopes[np.isfinite(mean)]).any():
            return self.without_carried().linearize(names, values, schedule)
        return Linearized(
            mean=mean,
            slopes=slopes / tangent_sizes(values)[:, None, None],
            solved=~self.in_any_period(~solved),
            solutions=solutions,
        )

    def with_unit_tangents(self, names: Names, values: np.ndarray) -> tuple[dict, dict]:
        """`(parameters, tangents)`, with one tangent for each parameter."""
        names = Names(names.shapes + tuple((name, ()) for name in self.carried))
        carried = np.tile(list(self.carried.values()), (len(values), 1))
        sizes = np.hstack([tangent_sizes(values), 0 * carried])
        tangents = sizes[..., None] * np.eye(sizes.shape[1])
        return names.unflatten(np.hstack([values, carried])), names.unflatten(tangents)

    def message(self, linearized: Linearized, experiment: int) -> str:
        """The solver's message for an experiment that failed."""
        for batch, solution in zip(self.batches, linearized.solutions, strict=True):
            failed = (batch.owners == experiment) & ~np.asarray(solution.success)
            for lane in np.flatnonzero(failed):
                unsettled = (
                    self.periods[batch.members[lane]].interval
                    and np.isnan(jax.tree.leaves(solution.ys)[0][lane, 0]).any()
                )
                return _NO_STEADY_STATE if unsettled else solution.message[lane]
        raise AssertionError("The experiment was solved.")

    def joined(self, parts: Sequence[PyTree]) -> Any:
        """Concatenate the batches' results, in the order of the periods."""
        return join(parts, [batch.members for batch in self.batches])

    def in_any_period(self, mask: np.ndarray) -> np.ndarray:
        """For each experiment, whether `mask` is true for any of its periods."""
        return np.logical_or.reduceat(mask, self._first_periods)

    @cached_property
    def _first_periods(self) -> np.ndarray:
        return np.flatnonzero(np.diff([x.experiment for x in self.periods], prepend=-1))

    def _times(self, batch: Batch, ts: np.ndarray) -> Times:
        """The first column of `ts` holds each period's start."""
        experiments = [self.experiments[owner] for owner in batch.owners]
        wanted = ts[:, 1:, None]
        if experiments[0].incidence:
            pairs = zip(experiments, ts[:, 1:], strict=True)
            wanted = np.stack([nodes(own, np.unique(x.ts), x.t0) for x, own in pairs])
        times = np.hstack([ts[:, :1], wanted.reshape(len(ts), -1)])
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
