"""A table's measurements, by output: the columns DVID, CMT, CENS and LIMIT."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells import blanked, name_row, read_measurements
from .doses import Component
from .records import Records
from .study import Study, as_dict, in_natural_order, is_blank, is_many


@dataclasses.dataclass(frozen=True, eq=False)
class Outputs:
    """One column of cells for each output, blank where it was not measured."""

    cells: dict[Any, np.ndarray]
    is_series: bool
    components: tuple[Component, ...] | None = None
    """What each output measures, if CMT says so."""

    @functools.cached_property
    def measured(self) -> np.ndarray:
        return np.any([~is_blank(x) for x in self.cells.values()], axis=0)


def has_value(study: Study, observed: Any) -> np.ndarray:
    """The rows with a measurement that is neither blank nor 0."""
    columns = (study.column(x, "observed") for x in as_dict(observed).values())
    return np.any([~is_blank(x) & ~_is_zero(x) for x in columns], axis=0)


def read_outputs(
    study: Study,
    observed: Any,
    records: Records,
    dosed: np.ndarray,
    told_apart: Sequence[Any],
) -> Outputs:
    """`told_apart` lists the columns that the model reads, or that name the subject."""
    may_measure = records.may_measure
    censoring = np.where(may_measure, study.codes("CENS"), 0)
    study.refuse_code(
        ~np.isin(censoring, [0, 1]),
        "CENS",
        "The supported codes are 0, and 1 for a value below the limit in its row. "
        "Drop a row whose value is above a limit.",
    )
    cells = {}
    for name, column in as_dict(observed).items():
        own = study.column(column, "observed")
        # NONMEM's tables fill the measurement of a dose row with 0.
        own = blanked(own, ~may_measure | (dosed & _is_zero(own)))
        values, below = read_measurements(own, column, study.index)
        for row in np.flatnonzero((censoring == 1) & ~below):
            # A 0 only fills the cell, so the limit is `detection_limit`.
            own[row] = f"<{values[row] or np.nan}"
        cells[name] = blanked(own, np.isnan(values) & ~below & (censoring == 0))
    outputs = Outputs(cells, not is_many(observed))
    study.refuse_code(
        (censoring == 1) & (len(cells) > 1),
        "CENS",
        'It does not say which output is below its limit. Write "<0.1" in that cell.',
    )
    study.refuse_code(
        np.isfinite(study.codes("LIMIT", np.nan))
        & outputs.measured
        & ((censoring == 1) | study.ordered),
        "LIMIT",
        "To nlmixr2 that is a second limit, which is not supported. Drop the column, "
        "or if it holds the limit of the assay, pass it as `detection_limit`.",
    )
    if not outputs.measured.any():
        raise ValueError(f"The table holds no measurement: {observed!r} is all blank.")
    if not any(study.standard(x) in told_apart for x in ("DVID", "CMT")):
        outputs = _split(study, outputs)
    return dataclasses.replace(outputs, components=_components(study, outputs))


def _is_zero(cells: np.ndarray) -> np.ndarray:
    if cells.dtype != object:
        return cells == 0
    return np.array([x is not None and not str(x).strip("+-0.,") for x in cells], bool)


def _split(study: Study, outputs: Outputs) -> Outputs:
    """One output for each value of DVID, or if it has only one, of CMT."""
    for item in "DVID", "CMT":
        keys = study.keys(item)
        for column in outputs.cells.values():
            rows = ~is_blank(column)
            if len(found := set(keys[rows]) - ({0} if item == "CMT" else set())) < 2:
                continue
            study.refuse_code(
                rows & (keys != keys[rows.argmax()]) & (len(outputs.cells) > 1),
                item,
                "But an earlier value in the same column is of another output. Pass "
                "one column as `observed`, or give each output its own.",
            )
            study.refuse_code(
                rows & (keys == 0) & (item == "CMT" or is_blank(_cells(study, item))),
                item,
                "The table has several outputs, so name the one that was measured.",
            )
            cells = {
                str(key): blanked(column, keys != key)
                for key in in_natural_order(found)
            }
            return Outputs(cells, False)
    return outputs


def _cells(study: Study, item: str) -> np.ndarray:
    return study.column(study.standard(item), item)


def _components(study: Study, outputs: Outputs) -> tuple[Component, ...] | None:
    """The compartment of each output; None unless each has exactly one."""
    keys, components = study.keys("CMT"), []
    for column in outputs.cells.values():
        rows = ~is_blank(column) & (keys != 0)
        if len(set(keys[rows])) != 1:
            return None
        origin = f"The measurement in {name_row(study.index, rows.argmax())}"
        components.append(Component(keys[rows.argmax()], origin))
    return tuple(components)
