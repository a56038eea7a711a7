"""A table's doses: their amounts, and the columns CMT, RATE, DUR, ADDL, II and SS."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .cells import name_row
from .doses import Component, Kind
from .records import Records
from .study import Study, in_natural_order, is_blank

_MAX_ADDITIONAL = 100_000
_RATE_MISMATCH = 1e-3
"""A rate and a duration in one row agree if they give the amount to this share."""


@dataclasses.dataclass(frozen=True, eq=False)
class DoseRows:
    """The doses of a table. Each array has the table's rows as its first axis."""

    routes: dict[Any, Component]
    """By the value of CMT, or the key of `dose`."""
    given: np.ndarray  # (rows, routes)
    amounts: np.ndarray  # (rows, routes)
    kinds: np.ndarray
    rates: np.ndarray
    durations: np.ndarray
    intervals: np.ndarray
    """Like `durations`, these are numbers or `timedelta`s."""
    additional: np.ndarray
    steady: np.ndarray

    @functools.cached_property
    def dosed(self) -> np.ndarray:
        return self.given.sum(axis=1) > 0


def read_dose_rows(
    study: Study, records: Records, dose: Any, duration: Any, functions: dict[str, Any]
) -> DoseRows:
    """`duration` is a column. `functions` holds the arguments that the model gives."""
    if dose is None:
        study.refuse_code(
            records.doses,
            "EVID",
            "That is a dose: pass the column of the amounts as `dose`. If `y0` or "
            "`doses` holds it already, drop such rows.",
        )
        study = Study({}, study.index)  # Without doses, RATE and SS may mean anything.
    columns = {} if dose is None else dose if isinstance(dose, Mapping) else {0: dose}
    amounts = np.reshape(
        [study.numbers(x, "dose") for x in columns.values()], (-1, len(study.index))
    ).T
    rates, additional, steady = map(study.codes, ("RATE", "ADDL", "SS"))
    durations, intervals = _lengths(study, "DUR", duration), _lengths(study, "II", None)
    study.refuse(
        records.doses & np.isnan(amounts).all(axis=1) & (steady == 0),
        "EVID marks {row} as a dose, but its amount is blank. Give it, or write 0.",
    )
    amounts = np.where(np.isnan(amounts), 0, amounts)
    study.refuse(
        np.isinf(amounts).any(axis=1), "The amount in {row} is infinite. Correct it."
    )
    has_amount, has_interval = amounts.any(axis=1), _signs(intervals) > 0
    may_dose = records.doses | np.isnan(records.evid)
    study.refuse_code(
        has_amount & ~may_dose,
        "EVID",
        "Such a row is no dose, but this has an amount. Blank that, or write 1.",
    )
    dosed = has_amount | records.doses | (may_dose & (steady != 0) & (rates != 0))
    for item, codes in ("RATE", rates), ("ADDL", additional), ("SS", steady):
        study.refuse_code(
            ~dosed & (codes != 0),
            item,
            "That row is no dose, so it must be 0 or blank.",
        )
    constant = (steady != 0) & ~has_amount & ~has_interval
    _check_repeats(study, additional, steady, has_interval, constant)
    _check_infusions(study, dosed, rates, durations, amounts, constant)

    given = amounts != 0
    if len(columns) == 1:
        given[:, 0] |= constant
    study.refuse_code(
        constant & (rates > 0) & ~given.any(axis=1),
        "SS",
        "That is a constant infusion, which no amount assigns to a component. Pass one "
        "column as `dose`, and name the components in a column CMT.",
    )
    routes, given = _routes(study, records, dose, given)
    modelled = {
        name: given[:, [not isinstance(x, Mapping) or key in x for key in routes]].any(
            1
        )
        for name, x in functions.items()
    }
    return DoseRows(
        routes=routes,
        given=given,
        amounts=np.where(given, amounts, 0),
        kinds=_kinds(study, rates, _signs(durations) > 0, constant, modelled),
        rates=rates,
        durations=durations,
        intervals=intervals,
        additional=additional.astype(int),
        steady=steady != 0,
    )


def _lengths(study: Study, item: str, named: Any) -> np.ndarray:
    """The column `named`, or the standard one, as lengths of time; 0 where blank."""
    if (name := study.standard(item) if named is None else named) is None:
        return np.zeros(len(study.index))
    lengths = study.moments(name, "duration")
    blank = is_blank(lengths)
    lengths = np.where(blank, 0 * next(iter(lengths[~blank]), 0.0), lengths)
    study.refuse(
        (_signs(lengths) < 0) | (lengths == np.inf),
        f"`{name}` is negative or infinite in {{row}}. Give a length of time. For a "
        "duration or a rate that is estimated, write -2 or -1 in a column RATE.",
    )
    if named is not None:
        standard = _lengths(study, item, None)
        study.refuse_code(
            (_signs(standard) > 0) & (standard != lengths),
            item,
            f"But `duration` names {named!r}, which differs there. Drop one of them.",
        )
    return lengths


def _signs(lengths: np.ndarray) -> np.ndarray:
    return (lengths > 0 * lengths).astype(int) - (lengths < 0 * lengths).astype(int)


def _check_repeats(
    study: Study,
    additional: np.ndarray,
    steady: np.ndarray,
    has_interval: np.ndarray,
    constant: np.ndarray,
) -> None:
    study.refuse_code(
        ~np.isin(steady, [0, 1, 3]),
        "SS",
        "The supported codes are 0, and 1 or 3 for a steady state that replaces all "
        "earlier doses. In place of 2, write out enough earlier doses with ADDL.",
    )
    study.refuse_code(
        (additional < 0) | (additional > _MAX_ADDITIONAL) | (additional % 1 != 0),
        "ADDL",
        f"It must be a whole number from 0 to {_MAX_ADDITIONAL:,}.",
    )
    study.refuse_code(
        ((additional > 0) | ((steady != 0) & ~constant)) & ~has_interval,
        "II",
        "A dose with ADDL or SS needs the interval between its repeats.",
    )


def _check_infusions(
    study: Study,
    dosed: np.ndarray,
    rates: np.ndarray,
    durations: np.ndarray,
    amounts: np.ndarray,
    constant: np.ndarray,
) -> None:
    study.refuse_code(
        ~((rates >= 0) & (rates < np.inf) | np.isin(rates, [-1, -2]) & ~constant),
        "RATE",
        "Give a rate, or 0 for a bolus. Beside an amount, -1 and -2 stand for a rate "
        "and a duration that the model gives.",
    )
    study.refuse_code(
        (rates != 0) & ~constant & ~(amounts > 0).any(axis=1),
        "RATE",
        "An infusion needs a positive amount, unless SS is 1 and II is 0.",
    )
    both = dosed & (rates != 0) & (_signs(durations) > 0)
    if durations.dtype != object:
        total = amounts.sum(axis=1)
        both &= constant | (np.abs(rates * durations - total) > _RATE_MISMATCH * total)
    study.refuse_code(
        both,
        "RATE",
        "That row also has a duration, which disagrees. Blank one of them.",
    )


def _kinds(
    study: Study,
    rates: np.ndarray,
    lasts: np.ndarray,
    constant: np.ndarray,
    modelled: dict[str, Any],
) -> np.ndarray:
    """`modelled` has the mask of the rows for which each function is given."""
    kinds = np.select([constant, rates > 0], [Kind.CONSTANT, Kind.RATE], Kind.DURATION)
    for code, name, kind in (
        (-1, "rate", Kind.MODELLED_RATE),
        (-2, "duration", Kind.MODELLED_DURATION),
    ):
        rows, given = rates == code, modelled.get(name, np.False_)
        study.refuse_code(
            rows & ~given,
            "RATE",
            f"So the model gives the {name} for that compartment: pass it, as in "
            f"`{name}=lambda p: p['{name}']`.",
        )
        if study.standard("RATE") is None:
            rows = given & ~lasts & ~constant
        elif name in modelled and not rows.any():
            raise ValueError(
                f"`{name}` is for the doses whose RATE is {code}, but there is none. "
                "Mark them so, or drop the column RATE."
            )
        kinds = np.where(rows, kind, kinds)
    return kinds


def _routes(
    study: Study, records: Records, dose: Any, given: np.ndarray
) -> tuple[dict[Any, Component], np.ndarray]:
    """The routes, and for each row the mask of those that it doses."""
    coded, dosed = records.compartment, given.any(axis=1)
    keys = study.keys("CMT")
    named = np.array([isinstance(x, str) for x in keys], bool)
    study.refuse_code(
        (coded > 0) & (keys != 0) & (keys != coded) & ~named,
        "CMT",
        "But rxode2's EVID there names another compartment. Write 1 for EVID.",
    )
    keys = np.where(keys != 0, keys, np.maximum(coded, 1).astype(object))
    if dose is None or isinstance(dose, Mapping):
        for rows in given.T:
            study.refuse_code(
                rows & (keys != keys[rows.argmax()]),
                "CMT",
                "But an earlier amount in the same column has another. To follow CMT, "
                "pass that column alone as `dose`.",
            )
        return {key: Component(key) for key in dose or ()}, given
    if study.standard("CMT") is None and not coded.any():
        return {1: Component(0)}, given
    rows = {key: dosed & (keys == key) for key in in_natural_order(set(keys[dosed]))}
    routes = {
        key: Component(key, f"The dose in {name_row(study.index, x.argmax())}")
        for key, x in rows.items()
    }
    return routes, np.reshape(list(rows.values()), (-1, len(keys))).T.astype(bool)
