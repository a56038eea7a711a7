"""How often 95% intervals and bands hold the truth, over simulated data sets.

The drug levels are from the closed form, and the daily cases from SciPy.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import spidec_jax as sp

from .measure import print_table
from .study import GUESS, ORAL, TRUTH

HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
DAYS = np.arange(61.0)
RATES, START = {"beta": 0.5, "gamma": 0.25}, [9995, 5, 0]
DRAWS = {
    "normal": lambda rng, mean: rng.normal(mean, 0.06),
    "lognormal": lambda rng, mean: rng.lognormal(np.log(mean), 0.15),
    "proportional": lambda rng, mean: rng.normal(mean, 0.12 * mean),
    "combined": lambda rng, mean: rng.normal(mean, np.hypot(0.04, 0.08 * mean)),
    "poisson": lambda rng, mean: rng.poisson(mean),
    "negative_binomial": lambda rng, mean: rng.negative_binomial(10, 10 / (10 + mean)),
}


class Case(NamedTuple):
    fit: Callable[[Callable], sp.FitResult]
    """From a way to draw measurements."""
    truth: dict[str, float]
    derived: Callable[[dict], Any]
    new_ts: np.ndarray
    new_means: np.ndarray


def level(t, y, p):
    return y[1] / p["volume"]


def drug(noise: str, subjects: int, limit: float | None = None, **options) -> Case:
    def exact(ts: np.ndarray) -> np.ndarray:
        ka, ke, volume = TRUTH.values()
        return 100 / volume * ka / (ka - ke) * (np.exp(-ke * ts) - np.exp(-ka * ts))

    def fit(draw: Callable) -> sp.FitResult:
        each = {"t0": 0, "observe": level, "detection_limit": limit}
        data = [
            sp.Experiment(HOURS, draw(exact(HOURS)), [100, 0], **each)
            for _ in range(subjects)
        ]
        return sp.fit(ORAL, data, GUESS, noise=noise, **options)

    new = np.array([0.75, 5, 10, 20])
    return Case(fit, TRUTH, lambda p: np.log(2) / p["ke"], new, exact(new))


def sir(t, y, p):
    new = p["beta"] * y[0] * y[1] / 1e4
    return [-new, new - p["gamma"] * y[1], new]


def all_cases(t, y, p):
    return y[2]


def outbreak(noise: str) -> Case:
    options = {"args": (RATES,), "t_eval": DAYS, "rtol": 1e-11, "atol": 1e-11}
    exact = np.diff(solve_ivp(sir, (0, 60), START, **options).y[2])

    def fit(draw: Callable) -> sp.FitResult:
        each = {"t0": 0, "observe": all_cases, "incidence": True}
        data = sp.Experiment(DAYS[1:], draw(exact), START, **each)
        return sp.fit(sir, data, {"beta": 0.7, "gamma": 0.3}, noise=noise)

    new = np.array([10, 20, 30, 45])
    return Case(fit, RATES, lambda p: p["beta"] / p["gamma"], new, exact[new - 1])


def covered(case: Case, draw: Callable) -> list[float]:
    """A failed fit, and an end that is NaN, count as misses."""

    def holds(ends: tuple, truth: Any) -> float:
        return np.mean((ends[0] <= truth) & (truth <= ends[1]))

    result = case.fit(draw)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        intervals = result.interval(method="profile")
    return [
        *(holds(intervals[name], value) for name, value in case.truth.items()),
        holds(result.derived(case.derived).interval, case.derived(case.truth)),
        holds(result.band(case.new_ts), case.new_means),
        holds(result.band(case.new_ts, prediction=True), draw(case.new_means)),
    ]


def coverage(toy: bool, out: Path) -> None:
    cases = [
        ("1 subject", "normal", partial(drug, subjects=1)),
        ("1 subject", "lognormal", partial(drug, subjects=1)),
        ("1 subject", "proportional", partial(drug, subjects=1)),
        ("3 subjects", "combined", partial(drug, subjects=3)),
        ("3, a sixth censored", "normal", partial(drug, subjects=3, limit=0.5)),
        (
            "3, 2 `individual`",
            "proportional",
            partial(drug, subjects=3, individual=["ka", "volume"]),
        ),
        ("60 daily counts", "poisson", outbreak),
        ("60 daily counts", "negative_binomial", outbreak),
    ]
    rows = []
    for name, noise, make in cases[: 1 if toy else None]:
        case, draw = make(noise), partial(DRAWS[noise], np.random.default_rng(0))
        hits = [covered(case, draw) for _ in range(1 if toy else 200)]
        *profiles, derived, band, new = (f"{x:.1f}" for x in 100 * np.mean(hits, 0))
        rows.append([name, noise, ", ".join(profiles), derived, band, new])
    print_table(["data", "noise", "profiles", "derived", "band", "prediction"], rows)
