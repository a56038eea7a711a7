"""`python -m benchmarks.device` notices what is wrong, and outlives what fails."""

import io
import os
import time

import numpy as np

from benchmarks.device import checks, jobs, models
from benchmarks.device.report import Report, before, race_cells


def test_a_route_that_is_slightly_off_is_wrong_and_a_later_error_keeps_that(
    monkeypatch, tmp_path
):
    model, calls = models.PREDATION, []

    def route(model, starts, rates, rtol):
        calls.append(None)
        if len(calls) > 1:
            raise RuntimeError("no | gradient")
        exact = [model.exact(y0, model.rates) for y0 in np.asarray(starts)]
        return 1.00001 * np.array(exact)

    check = lambda *x: checks._solves(route, model, *x)  # noqa: E731
    monkeypatch.setitem(checks.CHECKS, "off", check)
    (lock := tmp_path / "lock").touch()
    report = Report(io.StringIO())
    for row in jobs.check(lock, "off", "float64", True):
        report.row(*row)
    assert report.faults == [
        "| values | 1e-05 | 1e-06 | **WRONG** |",
        "|  |  |  | **FAILED**: RuntimeError: no / gradient |",
    ]
    assert report.file.getvalue().splitlines() == report.faults


def test_a_job_that_crashes_or_hangs_gives_a_row():
    soon = time.monotonic() + 30
    assert before(soon, os.abort).startswith("**FAILED** with status -6")
    assert "ValueError" in before(soon, time.sleep, -1)
    assert before(time.monotonic() + 0.3, time.sleep, 60) == "not run: out of time"
    assert time.monotonic() < soon


def test_a_speed_up_is_over_the_peer_s_best_setting():
    ours = {"default": (0.02, 7.0), "fused": "refused"}
    peers = {"A": (0.3, 2.0), "B": (0.1, 3.0), "C": "never this accurate"}
    times = ["20.0", "refused", "100 (B); C: never this accurate"]
    assert race_cells(ours | peers) == [*times, "5", "–", "7 / – / 3"]
