"""Stiff reaction networks of growing size; and what `solver="auto"` costs."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from . import cvode
from .compare import scipy_solve
from .measure import (
    compiled_sweep,
    in_turns,
    milliseconds,
    print_table,
    relative_error,
    sweep,
)

_ERROR, _MEMBERS = 1e-6, 32


def networks(toy: bool, out: Path) -> None:
    """One solve beside CVODE's, and a gradient and a batch beside one solve."""
    header = ["species", "ours, ms", "CVODE, ms", "speed-up", "compile, s"]
    header += ["memory, MB", "gradient, in solves", "member of a batch, in solves"]
    sizes = [6] if toy else [30, 100, 300]
    print_table(header, [_network(size, toy) for size in sizes])
    if not toy:
        print_table(["work", "explicit, ms", "implicit, ms", '"auto", ms'], _auto())


def _network(size: int, toy: bool) -> list[str]:
    problem, solver = problems.reaction_network(size), sp.ImplicitSPIDeC()
    ts, y0, rates = np.array([0, 1e-2, 1, problem.t1]), problem.y0, problem.args
    exact = scipy_solve(problem, "LSODA", ts, 1e-30)(1e-11, y0, rates)
    error = functools.partial(relative_error, exact=exact)

    def one(rtol: Any, rates: Any) -> Any:
        options = {"solver": solver, "rtol": rtol, "throw": False}
        return sp.solve(problem.f, y0, ts, rates, **options).ys[1:]

    ours = compiled_sweep(f"{size} species", one, [rates], error, [_ERROR])
    seconds, theirs = ours.time_at(_ERROR), np.inf
    if cvode.IS_INSTALLED:
        run = cvode.cvode_solve(problem, ts, float(exact.min()))
        theirs = sweep("CVODE", run, error, [_ERROR]).time_at(_ERROR)
    row = [str(size), milliseconds(seconds), milliseconds(theirs)]
    row.append(f"**{theirs / seconds:.2f}**" if np.isfinite(theirs) else "–")
    row += [f"{ours.compile_seconds:.1f}", f"{ours.temp_bytes / 1e6:.2g}"]
    if toy:
        return [*row, "–", "–"]
    noise = np.random.default_rng(0).standard_normal((_MEMBERS, len(rates)))
    solve = functools.partial(one, 1e-6)
    calls = [
        functools.partial(jax.jit(solve), rates),
        functools.partial(jax.jit(jax.grad(lambda k: (solve(k) ** 2).sum())), rates),
        functools.partial(jax.jit(jax.vmap(solve)), rates * np.exp(0.1 * noise)),
    ]
    single, gradient, batch = in_turns(calls, rounds=5)
    return [*row, f"{gradient / single:.1f}", f"{batch / _MEMBERS / single:.2f}"]


def _auto() -> list[list[str]]:
    """ROBER to t = 40, with its two fast rates scaled by a range of powers of ten."""
    problem, rows = problems.rober(), []

    @functools.partial(jax.jit, static_argnums=0)
    def solve(which: int, speeds: Any) -> Any:
        solver = [sp.SPIDeC(), sp.ImplicitSPIDeC(), "auto"][which]
        rates = problem.args * speeds[:, None] ** np.array([0, 1, 1])
        options = {"solver": solver, "in_axes": (None, 0)}
        return sp.solve_batch(problem.f, problem.y0, [0, 40], rates, **options)

    for title, decades in (
        ("not stiff", (-8, -6)),
        ("mixed", (-8, 0)),
        ("stiff", (-1, 1)),
    ):
        speeds = 10 ** np.random.default_rng(0).uniform(*decades, 256)
        calls = [functools.partial(solve, which, speeds) for which in range(3)]
        pairs = zip(calls, in_turns(calls, rounds=5), strict=True)
        times = [
            milliseconds(x) if call().success.all() else "fails" for call, x in pairs
        ]
        rows.append([f"256 of ROBER, {title}", *times])
    return rows
