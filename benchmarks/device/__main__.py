"""`python -m benchmarks.device`: check and time the solvers on this machine's device.

It writes a Markdown report as it goes, and fails if a row is wrong, failed or missing.
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from spidec_jax._dispatch.cores import usable_cores

from . import jobs
from .report import Report, before, report_checks, report_timings

_CHECKS_SHARE = 0.6
"""The most of the time that the checks may take."""
_MOST_PROCESSES = 8
"""Each holds some of the device's memory."""


def main() -> None:
    start = time.monotonic()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/device.md"))
    parser.add_argument(
        "--minutes", type=float, default=7.75, help="what is left then is not run"
    )
    parser.add_argument("--only", choices=["checks", "times"])
    parser.add_argument(
        "--toy", action="store_true", help="tiny sizes, for a CPU; times mean nothing"
    )
    options = parser.parse_args()
    seconds, toy = 60 * options.minutes, options.toy
    # JAX would give the first process most of a GPU's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    device = before(start + seconds, jobs.describe)
    if isinstance(device, str):
        sys.exit(f"JAX does not start: {device}")
    platform, description = device
    if platform == "cpu" and not toy:
        sys.exit(
            'JAX has found no GPU or TPU. Install "jax[cuda13]" or "jax[tpu]", or pass '
            "--toy to try the command on the CPU."
        )
    # A TPU has no float64, and serves one process at a time.
    dtypes = ["float32"] if platform == "tpu" else ["float32", "float64"]
    processes = 1 if platform == "tpu" else min(usable_cores(), _MOST_PROCESSES)

    options.out.parent.mkdir(parents=True, exist_ok=True)
    with (
        options.out.open("w", encoding="utf-8") as file,
        tempfile.NamedTemporaryFile() as lock,
        ThreadPoolExecutor(processes) as pool,
    ):
        report = Report(file)
        report.line(f"# spidec_jax on a device\n\n{description}")
        if toy:
            report.line("This is a toy run, whose times mean nothing.")
        if options.only != "times":
            end = start + seconds * (1 if options.only else _CHECKS_SHARE)
            report_checks(report, pool, end, lock.name, dtypes, toy)
        if options.only != "checks":
            report_timings(report, pool, start + seconds, lock.name, dtypes, toy)
        report.line(
            f"\nRows that are wrong, failed or not run: {len(report.faults)}. "
            f"It took {time.monotonic() - start:.0f} s."
        )
    sys.exit(bool(report.faults))


if __name__ == "__main__":
    main()
