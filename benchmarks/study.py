"""How the time of `fit` grows with the subjects of a drug study.

Each subject has its own amounts, from 1 to 15 doses, and its own 12 sampling times.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import spidec_jax as sp

from .measure import best_time, in_turns, print_table

TRUTH = {"ka": 1.2, "ke": 0.15, "volume": 30.0}
GUESS = {"ka": 2.0, "ke": 0.1, "volume": 20.0}
VARIED = ["ka", "volume"]


def new_model() -> Callable:
    """A function that nothing has been compiled for."""
    return lambda t, y, p: [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]]


ORAL = new_model()


def subjects(count: int, spread: float) -> list[sp.Experiment]:
    rng, experiments = np.random.default_rng(0), []
    for index in range(count):
        ka, volume = (TRUTH[x] * rng.lognormal(0, spread) for x in VARIED)
        times, dose = 12.0 * np.arange(1 + (index + 7) % 15), rng.uniform(50, 200)
        after = np.array([0.25, 0.5, 1, 2, 4, 8]) * rng.uniform(0.8, 1.2, (2, 6))
        ts = np.append(after[0], times[-1] + 2 * after[1])
        since = np.maximum(np.subtract.outer(ts, times), 0)
        shape = (np.exp(-TRUTH["ke"] * since) - np.exp(-ka * since)).sum(axis=1)
        level = dose / volume * ka / (ka - TRUTH["ke"]) * shape
        experiments.append(
            sp.Experiment(
                ts,
                level * rng.lognormal(0, 0.1, 12),
                y0=[0, 0],
                t0=0,
                observe=lambda t, y, p: y[1] / p["volume"],
                doses=(times, [[dose, 0]] * len(times)),
            )
        )
    return experiments


def fit(model: Callable, data: list[sp.Experiment], individual: list[str]) -> None:
    result = sp.fit(model, data, GUESS, noise="lognormal", individual=individual)
    assert result.success, result.message


def loss(model: Callable, data: list[sp.Experiment]) -> None:
    nll = partial(sp.negative_log_likelihood, model, data, noise="lognormal")
    jax.block_until_ready(jax.jit(jax.value_and_grad(nll))(TRUTH))


def study(toy: bool, out: Path) -> None:
    """First calls for one subject and for many, and warm fits of ten times as many."""
    many, rows = 4 if toy else 60, []
    first = {
        "first `fit`": partial(fit, individual=[]),
        "first loss and gradient": loss,
    }
    for name, run in {} if toy else first.items():
        # The many go first, so that what JAX does only once counts against them.
        slow, quick = (
            best_time(partial(run, new_model(), subjects(count, 0)), budget=1e-9)[0]
            for count in (many, 1)
        )
        rows.append(
            [name, f"1, {many}", f"{quick:.1f}, {slow:.1f}", f"{slow / quick:.2f}"]
        )
    model, most = ORAL, many if toy else 10 * many
    for name, individual in [("warm `fit`", []), ("the same, 2 `individual`", VARIED)]:
        runs = [
            partial(fit, model, subjects(count, 0.3 * bool(individual)), individual)
            for count in (many, most)
        ]
        for run in runs:
            run()
        quick, slow = in_turns(runs, rounds=1 if toy else 5)
        rows.append(
            [name, f"{many}, {most}", f"{quick:.2f}, {slow:.2f}", f"{slow / quick:.1f}"]
        )
    print_table(["work", "subjects", "time, s", "ratio"], rows)
