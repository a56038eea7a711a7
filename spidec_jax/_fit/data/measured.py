"""Indices from each measured value into the array of predictions."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .experiment import Experiment, instants

_LENGTHS = 0, 24, 96, 384, 1536
"""Lists of times are padded to one of these, so that an edit seldom compiles anew."""


def shared_length(length: int) -> int:
    return next((x for x in _LENGTHS if x >= length), length)


@dataclasses.dataclass(frozen=True, eq=False)
class Measured:
    """The position of each measured value, with all experiments concatenated.

    `experiment`, `time`, `column` and `output` have one entry for each value.
    """

    ts: np.ndarray
    """Shape (experiments, rows): distinct sorted times, padded with the last one."""
    experiment: np.ndarray
    time: np.ndarray
    """The index into the experiment's row of `ts`."""
    column: np.ndarray
    output: np.ndarray
    """The index into `outputs`."""
    outputs: tuple[str, ...]
    """Output labels. Columns share one by name, or by position if they have none."""

    @staticmethod
    def of(experiments: Sequence[Experiment], spare: bool = False) -> "Measured":
        """With `spare`, `ts` has a length that similar data share."""
        length = max(len(each.ts) for each in experiments)
        length = shared_length(length) if spare else length
        outputs, ts, places = {}, [], []
        for index, each in enumerate(experiments):
            table = each.table
            rows, columns = np.nonzero(table.present)
            distinct, time = np.unique(instants(each)[rows], return_inverse=True)
            ts.append(distinct[np.minimum(np.arange(length), len(distinct) - 1)])
            output = np.zeros(len(table.labels), int)
            for column in np.unique(columns):
                output[column] = outputs.setdefault(table.labels[column], len(outputs))
            places.append([np.full(len(rows), index), time, columns, output[columns]])
        experiment, time, column, output = np.hstack(places)
        return Measured(
            ts=np.stack(ts),
            experiment=experiment,
            time=time,
            column=column,
            output=output,
            outputs=tuple(outputs),
        )

    @property
    def index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.experiment, self.time, self.column

    def early(self, fraction: float, shorten: bool) -> tuple["Measured", np.ndarray]:
        """The values in the first `fraction` of each experiment's times, and a mask.

        The mask selects them from all values. With `shorten`, `ts` ends there too.
        """
        last = np.zeros(len(self.ts), int)
        np.maximum.at(last, self.experiment, (fraction * self.time).astype(int))
        keep, ts = self.time <= last[self.experiment], self.ts
        if shorten:  # Repeating the last time ends the solve early at equal shapes.
            ts = np.minimum(ts, np.take_along_axis(ts, last[:, None], axis=1))
        experiment, time, column = (x[keep] for x in self.index)
        output = self.output[keep]
        return Measured(ts, experiment, time, column, output, self.outputs), keep
