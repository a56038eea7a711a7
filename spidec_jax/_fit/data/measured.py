"""Where each measured value lies among the predictions."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .experiment import Experiment


@dataclasses.dataclass(frozen=True, eq=False)
class Measured:
    """The values of all experiments, end to end. The arrays have one entry for each."""

    ts: np.ndarray  # (experiments, rows); sorted, and padded with repeats
    experiment: np.ndarray
    time: np.ndarray  # The place in that experiment's `ts`.
    column: np.ndarray
    output: np.ndarray  # The place in `outputs`.
    outputs: tuple[str, ...]  # Columns of one name, or else one position, are one.

    @staticmethod
    def of(experiments: Sequence[Experiment]) -> "Measured":
        length = max(len(each.ts) for each in experiments)
        outputs, ts, places = {}, [], []
        for index, table in enumerate(each.table for each in experiments):
            rows, columns = np.nonzero(table.present)
            own, time = np.unique(table.ts[rows], return_inverse=True)
            ts.append(own[np.minimum(np.arange(length), len(own) - 1)])
            output = np.zeros(len(table.labels), int)
            for column in np.unique(columns):
                output[column] = outputs.setdefault(table.labels[column], len(outputs))
            places.append([np.full(len(rows), index), time, columns, output[columns]])
        experiment, time, column, output = np.hstack(places)
        return Measured(np.stack(ts), experiment, time, column, output, tuple(outputs))

    @property
    def index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.experiment, self.time, self.column

    def early(self, fraction: float, shorten: bool) -> tuple["Measured", np.ndarray]:
        """The values in that `fraction` of each experiment's times, and their mask."""
        last = np.zeros(len(self.ts), int)
        np.maximum.at(last, self.experiment, (fraction * self.time).astype(int))
        keep, ts = self.time <= last[self.experiment], self.ts
        if shorten:  # Repeating the last time stops the solve, with the same shapes.
            ts = np.minimum(ts, np.take_along_axis(ts, last[:, None], axis=1))
        experiment, time, column = (x[keep] for x in self.index)
        return Measured(
            ts, experiment, time, column, self.output[keep], self.outputs
        ), keep
