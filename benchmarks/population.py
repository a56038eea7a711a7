"""Fits with random effects: their time, and how often their intervals hold the truth.

Each subject takes one oral dose. Its levels are from the closed form.
"""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spidec_jax as sp

from .coverage import DRAWS
from .measure import in_turns, print_table

TYPICAL = {"ka": 1.5, "cl": 3.0, "v": 30.0}
OMEGA = {"ka": 0.4, "cl": 0.3, "v": 0.2}
GUESS = {"ka": 1.0, "cl": 1.0, "v": 20.0}
HOURS = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
DESIGNS = [
    ("12 × 8", "combined", 12, 8, {}),
    ("40 × 8", "proportional", 40, 8, {}),
    ("60 × 3", "lognormal", 60, 3, {}),
    ("40 × 5, a tenth censored", "normal", 40, 5, {"detection_limit": 0.5}),
    ("40 × 8, correlated", "proportional", 40, 8, {"correlation": 0.6}),
    ("40 × 8", "poisson", 40, 8, {}),
]


def oral(t, y, p):
    return [-p["ka"] * y[0], p["ka"] * y[0] - p["cl"] / p["v"] * y[1]]


def level(t, y, p):
    return y[1] / p["v"]


def study(
    rng: np.random.Generator,
    subjects: int,
    samples: int,
    noise: str,
    correlation: float = 0.0,
    **options: Any,
) -> list[sp.Experiment]:
    """Each subject is sampled at a random choice of the hours."""
    matrix, omega = np.eye(3), np.array([*OMEGA.values()])
    matrix[1, 2] = matrix[2, 1] = correlation
    effects = rng.multivariate_normal(
        0 * omega, matrix * np.outer(omega, omega), subjects
    )
    dose, experiments = 1000 if noise == "poisson" else 100, []
    for ka, cl, v in [*TYPICAL.values()] * np.exp(effects):
        ts, ke = rng.choice(HOURS, samples, replace=False), cl / v
        mean = dose / v * ka / (ka - ke) * (np.exp(-ke * ts) - np.exp(-ka * ts))
        each = {"t0": 0, "observe": level, "doses": ([0], [[dose, 0]])} | options
        experiments.append(sp.Experiment(ts, DRAWS[noise](rng, mean), [0, 0], **each))
    return experiments


def fit(data: list[sp.Experiment], random: Any = tuple(OMEGA)) -> None:
    result = sp.fit(oral, data, GUESS, noise="proportional", random=random)
    assert result.success, result.message


def population(toy: bool, out: Path) -> None:
    """First fits, each in a new process, and warm fits of ten times the subjects."""
    few, rows = 4 if toy else 60, []
    if not toy:
        command = [sys.executable, "-m", "benchmarks.population"]
        rounds = [
            [float(subprocess.check_output(command + x)) for x in ([], [*OMEGA])]
            for _ in range(3)
        ]
        rows.append(["first: pooled, `random`", *np.min(rounds, axis=0)])
    runs = [
        partial(fit, study(np.random.default_rng(0), count, 5, "proportional"))
        for count in (few, few if toy else 10 * few)
    ]
    for run in runs:
        run()
    rows.append(
        [f"warm: {few}, {10 * few} subjects", *in_turns(runs, rounds=1 if toy else 5)]
    )
    print_table(
        ["fits", "time, s", "ratio"],
        [[name, f"{a:.2f}, {b:.2f}", f"{b / a:.2f}"] for name, a, b in rows],
    )


def population_coverage(toy: bool, out: Path) -> None:
    """A fit that did not converge, and an end that is NaN, count as misses."""
    truth = TYPICAL | {f"omega({name})": x for name, x in OMEGA.items()}
    rows = []
    for name, noise, subjects, samples, options in DESIGNS[: 1 if toy else None]:
        rng, hits = np.random.default_rng(0), []
        joint = ["cl", "v"] * ("correlation" in options)
        for _ in range(1 if toy else 200):
            data = study(rng, subjects, samples, noise, **options)
            result = sp.fit(
                oral, data, GUESS, noise=noise, random=list(OMEGA), correlated=joint
            )
            ends = result.interval()
            inside = [ends[k][0] <= x <= ends[k][1] for k, x in truth.items()]
            hits.append([result.success, *inside])
        shares = [f"{x:.1f}" for x in 100 * np.mean(hits, axis=0)]
        rows.append(
            [name, noise, shares[0], ", ".join(shares[1:4]), ", ".join(shares[4:])]
        )
    print_table(
        ["subjects × samples", "noise", "converged", "typical values", "omegas"], rows
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data = study(np.random.default_rng(0), 60, 5, "proportional")
    start = time.perf_counter()
    fit(data, sys.argv[1:])
    print(time.perf_counter() - start)
