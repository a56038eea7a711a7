"""What each row of a table is, by NONMEM's EVID, MDV and comment flag."""

import dataclasses
import functools

import numpy as np

from .study import Study

_EVIDS = (
    "The supported codes are 0 (measurement), 1 (dose), 2 (other), 3 (reset), 4 (reset "
    "and dose), and rxode2's 101, 201 and so on for a bolus. Recode or drop that row."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Records:
    """The events of a table. Each array has an entry for each row."""

    evid: np.ndarray
    """From 0 to 4, or NaN where the table does not say."""
    compartment: np.ndarray
    """That of one of rxode2's codes for a bolus, or else 0."""
    may_measure: np.ndarray

    @functools.cached_property
    def resets(self) -> np.ndarray:
        return self.evid >= 3

    @property
    def doses(self) -> np.ndarray:
        return np.isin(self.evid, [1, 4])


def without_ignored_rows(study: Study, has_doses: bool) -> Study:
    """Drop the comments, and the rows that MDV leaves out of an estimation."""
    if study.ordered or has_doses:
        study = study.without(_comments(study))
    ignored = np.isin(study.codes("MDV"), [100, 101])
    study.refuse_code(
        ignored & (~np.isin(study.codes("EVID"), [0, 2]) | (study.codes("AMT") != 0)),
        "MDV",
        "That leaves a row out, but this is a dose or a reset. Drop it, or write 1.",
    )
    return study.without(ignored)


def read_records(study: Study, has_value: np.ndarray) -> Records:
    """`has_value` marks the rows whose measurement is neither blank nor 0."""
    evid, mdv = study.codes("EVID", np.nan), study.codes("MDV", np.nan)
    bolus = np.isin(evid, range(101, 10_000, 100))
    evid, compartment = np.where(bolus, 1, evid), np.where(bolus, evid // 100, 0)
    study.refuse_code(~np.isin(np.nan_to_num(evid), range(5)), "EVID", _EVIDS)
    study.refuse_code(
        ~np.isin(np.nan_to_num(mdv), [0, 1]),
        "MDV",
        "The codes are 0 (measured), 1 (missing), and 100 or 101 (left out).",
    )
    study.refuse_code(
        (evid > 0) & (mdv == 0) & has_value,
        "EVID",
        "Such a row is no measurement, but MDV marks its value as one. Give the value "
        "a row of its own, or write 1 for MDV.",
    )
    return Records(
        evid=evid,
        compartment=compartment.astype(int),
        may_measure=~(evid > 0) & (mdv != 1),
    )


def _comments(study: Study) -> np.ndarray:
    """The rows that start with "#", or are marked in the column C."""
    flags = study.keys("C")
    marked = np.array([str(x)[0] in "Cc#" for x in flags], bool)
    if study.ordered:
        first = next(iter(study.columns.values()))
        marked |= np.array([str(x).lstrip().startswith("#") for x in first], bool)
        study.refuse_code(
            ~marked & (flags != 0),
            "C",
            'That column marks a comment by "C", and is blank or 0 in other rows.',
        )
    # In other tables, a column of that name may hold anything.
    return marked & (marked | (flags == 0)).all()
