"""Running the jobs against a deadline, and writing each result as it comes."""

import subprocess
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass, field
from typing import Any, TextIO

from ..measure import in_new_process, milliseconds
from . import jobs
from .checks import CHECKS
from .jobs import Result
from .timings import ERRORS, PATHS, RACES

_OUT_OF_TIME = "not run: out of time"
_LONGEST_CELL = 400
_SIZES = 100_000, 1_000, 10_000
"""The most telling first, in case time runs out."""
_LARGEST = 1_000_000
"""Diffrax takes long here, so only its best setting at the first size runs."""


@dataclass
class Report:
    file: TextIO
    faults: list[str] = field(default_factory=list)
    """The rows that are wrong, failed or missing."""

    def line(self, text: str = "") -> None:
        print(text, flush=True)
        print(text, file=self.file, flush=True)

    def row(self, *cells: Any) -> None:
        texts = (" ".join(str(x).replace("|", "/").split()) for x in cells)
        text = "| " + " | ".join(x[:_LONGEST_CELL] for x in texts) + " |"
        if any(mark in text for mark in ("**WRONG**", "**FAILED**", _OUT_OF_TIME)):
            self.faults.append(text)
        self.line(text)

    def table(self, title: str, text: str, *header: str) -> None:
        self.line(f"\n## {title}\n\n{text}\n")
        self.row(*header)
        self.row(*["---"] * len(header))


def before(deadline: float, job: Callable[..., Any], *inputs: Any) -> Any:
    """The job's result from a process of its own, or why there is none."""
    if (left := deadline - time.monotonic()) <= 0:
        return _OUT_OF_TIME
    try:
        return in_new_process(job, *inputs, timeout=left, stderr=subprocess.PIPE)
    except subprocess.TimeoutExpired:
        return _OUT_OF_TIME
    except subprocess.CalledProcessError as error:
        lines = error.stderr.splitlines()
        causes = [x for x in lines if "Error" in x or "Timeout (" in x] or lines
        return f"**FAILED** with status {error.returncode}: {''.join(causes[-1:])}"


def report_checks(
    report: Report,
    pool: Executor,
    deadline: float,
    lock: str,
    dtypes: list[str],
    toy: bool,
) -> None:
    cases = [(name, dtype) for dtype in dtypes for name in CHECKS]
    if toy:  # Each check once, with the precisions in turn.
        cases = [(name, dtypes[k % len(dtypes)]) for k, name in enumerate(CHECKS)]
    report.table(
        "Checks",
        "Relative errors against SciPy, NumPy or a closed form.",
        *("check", "precision", "of", "error", "limit", "verdict"),
    )
    started = {
        pool.submit(before, deadline, jobs.check, lock, *x, toy): x for x in cases
    }
    for job in as_completed(started):
        rows = job.result()
        for row in [("", "", "", rows)] if isinstance(rows, str) else rows:
            report.row(*started[job], *row)


def report_timings(
    report: Report,
    pool: Executor,
    deadline: float,
    lock: str,
    dtypes: list[str],
    toy: bool,
) -> None:
    report.table(
        "Times",
        "Milliseconds for the batch, at equal error measured against SciPy. A speed-up "
        "is the time of Diffrax's best setting under `vmap`, over ours.",
        *("model", "precision", "error", "members", *PATHS, "Diffrax"),
        *(f"speed-up, {path}" for path in PATHS),
        "compile, s: default / fused / Diffrax",
    )

    def start(name: str, members: int, peers: list[str]) -> tuple[tuple, dict]:
        dtype = RACES[name].dtype if RACES[name].dtype in dtypes else dtypes[0]
        return (name, dtype, f"{ERRORS[dtype]:.0e}", f"{members:,}"), {
            x: pool.submit(before, deadline, jobs.race, lock, name, x, members, dtype)
            for x in [*PATHS, *peers]
        }

    def finish(title: tuple, started: dict[str, Future]) -> str | None:
        results = {name: job.result() for name, job in started.items()}
        report.row(*title, *race_cells(results))
        return _best_peer(results)

    rows = [
        start(name, members, list(race.peers)[: 1 if toy else None])
        for members in ([16] if toy else _SIZES)
        for name, race in RACES.items()
    ]
    winners = [finish(*row) for row in rows]
    rows = [
        start(name, 32 if toy else _LARGEST, [winner] if winner else [])
        for name, winner in zip(RACES, winners[: 1 if toy else None], strict=False)
    ]
    for row in rows:
        finish(*row)


def _best_peer(results: dict[str, Result]) -> str | None:
    timed = [x for x in results if x not in PATHS and not isinstance(results[x], str)]
    return min(timed, key=results.__getitem__, default=None)


def race_cells(results: dict[str, Result]) -> list[str]:
    """The times, speed-ups and compile times, from each contender's result."""
    ours, winner = [results[path] for path in PATHS], _best_peer(results)
    peers = {name: x for name, x in results.items() if name not in PATHS}
    best = winner and results[winner]
    # A setting that gave no time might have been the best, so it is listed.
    notes = [f"{name}: {x}" for name, x in peers.items() if isinstance(x, str)]
    notes[:0] = [f"{milliseconds(best[0])} ({winner})"] if best else []
    return [
        *(x if isinstance(x, str) else milliseconds(x[0]) for x in ours),
        "; ".join(notes),
        *(
            f"{best[0] / x[0]:.3g}" if best and isinstance(x, tuple) else "–"
            for x in ours
        ),
        " / ".join(
            f"{x[1]:.0f}" if isinstance(x, tuple) else "–" for x in (*ours, best)
        ),
    ]
