"""heyoka's compiled Taylor method, if it is installed."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from spidec_jax.problems import Problem

from .formulas import formulas, in_logs

IS_INSTALLED = importlib.util.find_spec("heyoka") is not None


def heyoka_solve(
    problem: Problem, ts: np.ndarray, width: int, log: bool
) -> Callable[..., np.ndarray]:
    """`(tolerance, starts) -> ys` after the start, `width` members at a time."""
    import heyoka

    symbols = np.array(heyoka.make_vars(*(f"y{k}" for k in range(problem.y0.size))))
    rates = in_logs(formulas(problem), heyoka.exp) if log else formulas(problem)
    system = list(zip(symbols, rates(symbols), strict=True))
    grid = ts if width == 1 else np.repeat(ts[:, None], width, axis=1)
    make = heyoka.taylor_adaptive if width == 1 else heyoka.taylor_adaptive_batch

    @functools.cache
    def compiled(tolerance: float) -> Any:
        state = np.ones((len(symbols), *grid.shape[1:]))
        return make(system, state, tol=tolerance, fast_math=True)

    def run(tolerance: float, starts: np.ndarray) -> np.ndarray:
        integrator, starts = compiled(tolerance), np.log(starts) if log else starts
        ys = np.full((len(starts) // width, len(ts), len(symbols), width), np.nan)
        for index, block in enumerate(starts.reshape(len(ys), width, -1)):
            integrator.state.flat = block.T.flat
            if width == 1:
                integrator.time = ts[0]
            else:
                integrator.set_time(ts[0])
            rows = integrator.propagate_grid(grid, max_steps=10_000)[-1]
            ys[index, : len(rows)] = rows.reshape(-1, *ys.shape[2:])
        ys = np.moveaxis(np.exp(ys[:, 1:]) if log else ys[:, 1:], -1, 1)
        return ys.reshape(len(starts), -1, *problem.y0.shape)

    return run
