"""Fit Lotka-Volterra to the hare and lynx records, and forecast from 10,000 starts."""

import io
import sys
import time
from typing import Any

import jax
import numpy as np

from . import Experiment, FitResult, fit, problems, solve_batch

_RATE_NAMES = ("α", "β", "γ", "δ")
_STATE_NAMES = ("hare", "lynx")
_GUESS = {"α": 1.0, "β": 0.05, "γ": 1.0, "δ": 0.05, "hare": 30.0, "lynx": 4.0}
_MEMBERS = 10_000
_LAST_YEAR = 1925
_lotka_volterra = problems.lotka_volterra().f


def model(t: Any, y: Any, params: dict[str, Any]) -> Any:
    return _lotka_volterra(t, y, [params[name] for name in _RATE_NAMES])


def start(params: dict[str, Any]) -> list[Any]:
    return [params[name] for name in _STATE_NAMES]


def fit_records() -> FitResult:
    records = problems.hare_and_lynx()
    data = Experiment(records.ts, records.observed, start)
    return fit(model, data, _GUESS, noise="lognormal")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Fitting Lotka-Volterra to hare and lynx pelts, 1900 to 1920 ...", flush=True)
    started = time.perf_counter()
    result = fit_records()
    fit_seconds = time.perf_counter() - started
    print(f"\n{result}\n")
    if not result.success:
        raise SystemExit(1)
    print(", ".join(f"{name} = {result.params[name]:.4g}" for name in _RATE_NAMES))
    print(f"Sum of squares of the log residuals: {result.sse:.4f}\n")

    print(f"Solving from {_MEMBERS:,} starts, spread by their errors ...", flush=True)
    estimate = np.array(start(result.params))
    spread = np.array(start(result.stderr)) / estimate
    y0s = estimate * np.random.default_rng(0).lognormal(0, spread, (_MEMBERS, 2))
    years = np.arange(1900, _LAST_YEAR + 1)
    started = time.perf_counter()
    batch = solve_batch(model, y0s, years, result.params, in_axes=(0, None), throw=True)
    ys = np.asarray(batch.ys)
    batch_seconds = time.perf_counter() - started
    for name, final in zip(_STATE_NAMES, ys[:, -1].T, strict=True):
        low, high = np.quantile(final, [0.05, 0.95])
        print(
            f"Forecast for {_LAST_YEAR}, {name}: {low:.1f} to {high:.1f} thousand "
            "(middle 90%)"
        )
    print(f"Smallest value reached: {ys.min():.3f} thousand\n")
    print(
        f"Time, compiling included: {fit_seconds:.1f} s for the fit, "
        f"{batch_seconds:.1f} s for the batch"
    )


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every console has Greek letters.
    main()
