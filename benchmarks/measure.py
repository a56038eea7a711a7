"""Work-precision curves, and ratios at equal measured error."""

import ast
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Curve:
    name: str
    errors: np.ndarray
    seconds: np.ndarray
    calls: Sequence[Callable[[], Any]]
    """The run behind each point."""
    compile_seconds: float = 0.0
    temp_bytes: int = 0
    repeats: float = 1.0
    """How many of these runs make up the work."""

    def around(self, errors: Sequence[float]) -> list[int]:
        """The points on either side of each of these errors."""
        after = np.searchsorted(self.errors, errors)
        return sorted({*(after - 1), *after} & {*range(len(self.errors))})

    def time_at(self, error: float) -> float:
        """Interpolated between the settings that no other setting beats."""
        order = np.argsort(self.errors)
        errors, seconds = self.errors[order], np.minimum.accumulate(self.seconds[order])
        if not len(errors) or errors[0] > error:
            return np.inf
        log_time = np.interp(np.log(error), np.log(errors + 1e-17), np.log(seconds))
        return self.repeats * float(np.exp(log_time))


def best_of(peers: Sequence[Curve], errors: Sequence[float]) -> float:
    """The best time at the smallest error: past it, another peer can win no row."""
    return min((peer.time_at(min(errors)) for peer in peers), default=np.inf)


def best_time(call: Callable[[], Any], budget: float = 0.1) -> tuple[float, Any]:
    """The shortest of as many runs as fit the budget."""
    times: list[float] = []
    result = None
    while sum(times) < budget and len(times) < 300:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(calls: Sequence[Callable[[], Any]], rounds: int) -> np.ndarray:
    """Each call's median time. Taking turns, all meet the same load on the machine."""
    times = [[best_time(call, 0.02)[0] for call in calls] for _ in range(rounds)]
    return np.median(times, axis=0)


def sweep(
    name: str,
    run: Callable[[float], Any],
    error_of: Callable[[Any], float],
    errors: Sequence[float],
    too_long: float = np.inf,
    compiles: bool = False,
    start: float | None = None,
) -> Curve:
    """Vary the tolerance by decades until the measured errors bracket `errors`.

    If `run` compiles for each tolerance, its first call is not timed. The first
    tolerance is `start`, or else the largest error.
    """
    points = []

    def measure(decade: int) -> tuple[float, float]:
        call = functools.partial(run, 10.0**-decade)
        if compiles:
            call()
        seconds, result = best_time(call)
        error = error_of(result)
        if np.isfinite(error):
            points.append((error, seconds, call))
        return error, seconds

    first = round(-np.log10(start or max(errors)))
    loosest = error, seconds = measure(first)
    for decade in range(first + 1, 14):
        if error < min(errors) or (seconds > too_long and len(points) > 1):
            break
        error, seconds = measure(decade)
    error = loosest[0]
    for decade in range(first - 1, 0, -1):
        if not error < max(errors):
            break
        error, _ = measure(decade)
    points.sort(key=lambda point: point[0])
    numbers = np.reshape([point[:2] for point in points], (-1, 2)).T
    return Curve(name, *numbers, [point[2] for point in points])


def compiled_sweep(
    name: str,
    fn: Callable[..., Any],
    inputs: Sequence[Any],
    error_of: Callable[[Any], float],
    errors: Sequence[float],
    too_long: float = np.inf,
) -> Curve:
    """`sweep` of `fn(tolerance, *inputs)`, compiled once, with its compile time."""
    inputs = jax.device_put(inputs)
    on_device = functools.cache(lambda tolerance: jax.device_put(np.float64(tolerance)))
    jax.clear_caches()  # Otherwise a contender reuses the traces of the one before.
    start = time.perf_counter()
    program = jax.jit(fn).lower(on_device(1e-3), *inputs).compile()
    compile_seconds = time.perf_counter() - start
    curve = sweep(
        name, lambda tol: program(on_device(tol), *inputs), error_of, errors, too_long
    )
    print(f"measured {name}", file=sys.stderr)
    memory = program.memory_analysis()
    temp_bytes = memory.temp_size_in_bytes if memory else 0
    return replace(curve, compile_seconds=compile_seconds, temp_bytes=temp_bytes)


def in_new_process(fn: Callable[..., Any], *inputs: Any, **options: Any) -> Any:
    """`fn(*inputs)`, where no cache of this process helps. All are Python literals.

    `options` are for `subprocess.run`.
    """
    code = f"import {fn.__module__} as m; print(ascii(m.{fn.__name__}(*{inputs!a})))"
    result = subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )
    return ast.literal_eval(result.stdout.splitlines()[-1])


def relative_error(values: Any, exact: np.ndarray) -> float:
    """The worst over members, times and components; exact zeros are left out."""
    values = np.asarray(values)[: len(exact)]
    return float(np.abs(values[exact != 0] / exact[exact != 0] - 1).max())


def milliseconds(seconds: float) -> str:
    return (
        f"{seconds * 1e3:,.{max(0, 2 - int(np.log10(seconds * 1e3) // 1))}f}"
        if np.isfinite(seconds)
        else "–"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
