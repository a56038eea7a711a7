"""From an SBML file to its first simulation, and a later one, beside libRoadRunner."""

import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spidec_jax as sp

from . import cvode
from .measure import in_new_process, print_table, relative_error

_TS = np.linspace(0, 20, 21)
_ERROR = 1e-6


def sbml(toy: bool, out: Path) -> None:
    if importlib.util.find_spec("libsbml") is None:
        print("Skipped: it needs the extra 'sbml'.\n")
        return
    from .write_sbml import write_network

    rows = []
    for size in [6] if toy else [30, 120, 480, 1920]:
        path = str(write_network(out.resolve() / f"network_{size}.xml", size))
        ours = in_new_process(measure, path, "ours")
        row = [size, 2 * size, *(f"{x:.3g}" for x in ours)]
        if cvode.IS_INSTALLED:
            peer = in_new_process(measure, path, "peer")
            row += [f"{b:.3g} ({b / a:.2g})" for a, b in zip(ours, peer, strict=True)]
        rows.append(row)
    header = ["species", "reactions", "first, s", "later, ms"]
    peers = [f"libRoadRunner's {x} (over ours)" for x in header[2:]]
    print_table(header + peers * cvode.IS_INSTALLED, rows)


def measure(path: str, who: str) -> tuple[float, float]:
    """Reading and the first simulation, in s; and a later one at `_ERROR`, in ms."""
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    run = (_ours if who == "ours" else _peer)(path)
    run(1e-6)
    first = time.perf_counter() - start
    exact, errors, times = run(1e-12)[1:], [], []
    for rtol in 10.0 ** -np.arange(3, 11):
        errors.append(relative_error(run(rtol)[1:], exact))
        times.append(min(_seconds(run, rtol) for _ in range(5)))
    logs = np.log([np.minimum.accumulate(errors), times])[:, ::-1]
    return first, 1e3 * float(np.exp(np.interp(np.log(_ERROR), *logs)))


def _seconds(run: Callable[[float], Any], rtol: float) -> float:
    start = time.perf_counter()
    run(rtol)
    return time.perf_counter() - start


def _ours(path: str) -> Callable[[float], np.ndarray]:
    model = sp.read_sbml(path)
    return lambda rtol: np.asarray(model.simulate(_TS, rtol=rtol).solution.ys)[1:]


def _peer(path: str) -> Callable[[float], np.ndarray]:
    import roadrunner

    runner = roadrunner.RoadRunner(path)
    runner.integrator.maximum_num_steps = 1_000_000

    def run(rtol: float) -> np.ndarray:
        runner.reset()
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = 1e-4 * rtol
        return np.asarray(runner.simulate(times=_TS.tolist()))[:, 1:]

    return run
