"""Stiff reaction networks of growing size; and what `solver="auto"` costs."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from . import cvode
from .compare import Contest, report, scipy_solve
from .measure import (
    Curve,
    compiled_sweep,
    in_turns,
    milliseconds,
    print_table,
    relative_error,
)
from .stiff import cvode_curve, kvaerno_curves

_ERROR, _MEMBERS = 1e-6, 32
_DIFFRAX_SIZE = 30
"""Diffrax's dense factors take too long to sweep on the larger networks."""


def networks(toy: bool, out: Path) -> None:
    """One solve beside CVODE's, and a gradient and a batch beside one solve."""
    sizes = [6] if toy else [30, 100, 300]
    report([_contest(size, toy) for size in sizes], out / "networks.png")
    if not toy:
        header = ["species", "gradient, in solves", "member of a batch, in solves"]
        print_table(header, map(_in_solves, sizes))
        print_table(["work", "explicit, ms", "implicit, ms", '"auto", ms'], _auto())


def _solve(problem: problems.Problem, rtol: Any, y0: Any, rates: Any) -> Any:
    options = {"solver": sp.ImplicitSPIDeC(), "rtol": rtol, "throw": False}
    return sp.solve(problem.f, y0, _times(problem), rates, **options).ys[1:]


def _times(problem: problems.Problem) -> np.ndarray:
    return np.array([0, 1e-2, 1, problem.t1])


def _contest(size: int, toy: bool) -> Contest:
    problem, peers = problems.reaction_network(size), {}
    ts, inputs = _times(problem), (problem.y0, problem.args)
    exact = scipy_solve(problem, "LSODA", ts, 1e-30)(1e-11, *inputs)
    error, smallest = functools.partial(relative_error, exact=exact), float(exact.min())

    def curve(name: str, one: Any, too_long: float = np.inf) -> Curve:
        return compiled_sweep(name, one, inputs, error, [_ERROR], too_long)

    if size == _DIFFRAX_SIZE:
        peers["Diffrax"] = kvaerno_curves(problem, ts, smallest, curve, [_ERROR], toy)
    if cvode.IS_INSTALLED:
        peers["CVODE"] = [cvode_curve(problem, ts, smallest, error, [_ERROR])]
    ours = curve("ImplicitSPIDeC", functools.partial(_solve, problem))
    return Contest(f"{size} species", [_ERROR], ours, peers)


def _in_solves(size: int) -> list[str]:
    problem = problems.reaction_network(size)
    rates, solve = problem.args, functools.partial(_solve, problem, 1e-6, problem.y0)
    noise = np.random.default_rng(0).standard_normal((_MEMBERS, len(rates)))
    calls = [
        functools.partial(jax.jit(solve), rates),
        functools.partial(jax.jit(jax.grad(lambda k: (solve(k) ** 2).sum())), rates),
        functools.partial(jax.jit(jax.vmap(solve)), rates * np.exp(0.1 * noise)),
    ]
    jax.block_until_ready([call() for call in calls])
    single, gradient, batch = in_turns(calls, rounds=5)
    return [str(size), f"{gradient / single:.1f}", f"{batch / _MEMBERS / single:.2f}"]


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
        jax.block_until_ready([call() for call in calls])
        pairs = zip(calls, in_turns(calls, rounds=5), strict=True)
        times = [
            milliseconds(x) if call().success.all() else "fails" for call, x in pairs
        ]
        rows.append([f"256 of ROBER, {title}", *times])
    return rows
