"""What a plain call gains from more cores, and what it costs before any step."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from .measure import in_turns, milliseconds, print_table

_ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None


def keep_to_one_core() -> None:
    """For this thread and those that it starts: so before any JAX work."""
    if _ALL_CORES is not None:
        os.sched_setaffinity(0, {min(_ALL_CORES)})


def cores(toy: bool, out: Path) -> None:
    """In a process of its own, which may use every core."""
    cores = sorted(_ALL_CORES or ())
    code = f"import os; {cores} and os.sched_setaffinity(0, {cores})\n"
    code += f"import benchmarks.cores as c; c.measure({toy})"
    subprocess.run(
        [sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1]
    )


def measure(toy: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    cases = {
        "4,096 Lotka–Volterra": (problems.lotka_volterra(), 4096, 1),
        "4,096 SEIR, 100 saved points": (problems.seir(), 4096, 100),
        "128 SEIR in 16 age groups": (problems.seir_by_age(), 128, 120),
        "128 of 30 species": (problems.community(), 128, 20),
    }
    rows = [
        _gain(name, *case) for name, case in list(cases.items())[: 1 if toy else None]
    ]
    print_table(["work", "one core, ms", "all cores, ms", "gain"], rows)
    print(f"A warm solve of one short step takes {_overhead() * 1e6:.0f} µs.\n")


def _gain(name: str, problem: problems.Problem, members: int, saves: int) -> list[str]:
    noise = np.random.default_rng(0).standard_normal((members, *problem.y0.shape))
    starts, ts = problem.y0 * np.exp(0.1 * noise), np.linspace(0, problem.t1, saves + 1)
    run = functools.partial(sp.solve_batch, problem.f, starts, ts, problem.args)
    run()
    one, every = in_turns([functools.partial(run, cores=1), run], rounds=25)
    return [name, milliseconds(one), milliseconds(every), f"**{one / every:.2f}**"]


def _overhead() -> float:
    problem, times = problems.lotka_volterra(), []
    for _ in range(2000):
        start = time.perf_counter()
        sp.solve(problem.f, problem.y0, [0, 1e-9], problem.args).ys.block_until_ready()
        times.append(time.perf_counter() - start)
    return float(np.median(times))
