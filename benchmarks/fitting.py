"""Time `fit` on the hare and lynx records, against SciPy at the same accuracy.

SciPy runs `least_squares` on log parameters over `solve_ivp`, at the loosest `rtol`
whose estimates are within `ACCURACY` of a tight reference. `fit` uses its defaults.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import spidec_jax as sp

from .measure import best_time, in_turns, print_table

ACCURACY = 1e-5
# From here both sides reach the optimum. SciPy has no way out of a local minimum.
GUESS = {"a": 0.5, "b": 0.02, "c": 1.0, "d": 0.02, "hare": 30.0, "lynx": 4.0}
COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


def model(t, y, p):
    return [(p["a"] - p["b"] * y[1]) * y[0], (p["d"] * y[0] - p["c"]) * y[1]]


def start(p):
    return [p["hare"], p["lynx"]]


def fit_ours(ts, observed, **options) -> np.ndarray:
    data = sp.Experiment(ts, observed, start)
    result = sp.fit(model, data, GUESS, noise="lognormal", **options)
    assert result.success, result.message
    return np.array(list(result.params.values()))


def fit_scipy(ts, observed, method: str, rtol: float, tolerance: float) -> np.ndarray:
    def residuals(x):
        p = dict(zip(GUESS, np.exp(x), strict=True))
        span = ts[0], ts[-1]
        ys = solve_ivp(
            model, span, start(p), method, ts, args=(p,), rtol=rtol, atol=1e-3 * rtol
        ).y
        return np.log(ys.T / observed).ravel()

    x0 = np.log(list(GUESS.values()))
    return np.exp(least_squares(residuals, x0, ftol=tolerance, xtol=tolerance).x)


@contextmanager
def compilations() -> Iterator[list[float]]:
    durations = []

    def listen(event: str, duration: float, **_) -> None:
        if event == COMPILE_EVENT:
            durations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def fitting(toy: bool, out: Path) -> None:
    """The first fit, a second one on other data, and many starts."""
    records = sp.problems.hare_and_lynx()
    ts, starts = records.ts, 2 if toy else 32
    jitter = np.random.default_rng(0).lognormal(0, 0.05, records.observed.shape)
    other = records.observed * jitter
    first = best_time(lambda: fit_ours(ts, records.observed), budget=1e-9)[0]
    with compilations() as compiled:
        fit_ours(ts, other)
    reference = fit_scipy(ts, other, "DOP853", 1e-10 if toy else 1e-12, 1e-13)

    def error(run: Callable[[], np.ndarray]) -> float:
        return np.abs(run() / reference - 1).max()

    runs = {
        f"`fit`, other data, {len(compiled)} compilations": partial(fit_ours, ts, other)
    }
    runs[f"`fit`, `starts={starts}`"] = partial(fit_ours, ts, other, starts=starts)
    for method in ["DOP853"] if toy else ["RK45", "DOP853", "LSODA"]:
        # The loosest tolerance that is accurate enough is the fastest.
        for rtol in [1e-8] if toy else 10.0 ** -np.arange(5, 13):
            run = partial(fit_scipy, ts, other, method, rtol, 1e-10)
            if error(run) <= ACCURACY:
                break
        runs[f"SciPy, {method} at rtol {rtol:.0e}"] = run
    times = in_turns(list(runs.values()), rounds=1 if toy else 7)
    rows = [
        [name, f"{time:.3f}", f"{error(run):.0e}", f"{time / times[0]:.1f}"]
        for (name, run), time in zip(runs.items(), times, strict=True)
    ]
    print_table(
        ["fit", "time, s", "error of the estimates", "time over ours"],
        [["`fit`, first call", f"{first:.1f}", "", ""], *rows],
    )
