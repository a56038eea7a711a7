"""`ImplicitSPIDeC()` against Diffrax's Kvaerno methods, with CVODE and SciPy."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from . import cvode
from .compare import Contest, diffrax_solve, report, scipy_solve
from .measure import Curve, best_of, compiled_sweep, relative_error, sweep
from .work import CHECKED


def stiff(toy: bool, out: Path) -> None:
    """The four problems of the Test Set for IVP Solvers; and 256 with varied rates."""
    names = ["hires"] if toy else ["rober", "hires", "orego", "pollu"]
    contests = [_contest(name, 1, toy) for name in names]
    if not toy:
        contests.append(_contest("hires", 256, toy))
    report(contests, out / "stiff.png")


def _contest(name: str, members: int, toy: bool) -> Contest:
    problem = getattr(problems, name)()
    ts, smallest = np.array([problem.t0, problem.t1]), problem.reference.min()
    noise = np.random.default_rng(0).standard_normal((members, len(problem.args)))
    noise[0] = 0  # The first member has the published rates, and so a reference.
    rates = problem.args * np.exp(0.1 * noise)
    errors = [1e-3] if toy else [1e-3, 1e-8]
    exact = problem.reference[None]
    if members > 1:  # One member's error can be far below the others' by luck.
        radau = scipy_solve(problem, "Radau", ts, smallest)
        varied = [radau(1e-11, problem.y0, args) for args in rates[1:CHECKED]]
        exact = np.concatenate([exact, *varied])

    def error(ys: Any) -> float:
        return relative_error(np.reshape(ys, (-1, len(problem.y0))), exact)

    def ours(rtol: Any, y0: Any, args: Any) -> Any:
        solver = sp.ImplicitSPIDeC()
        return sp.solve(
            problem.f, y0, ts, args, solver=solver, rtol=rtol, throw=False
        ).ys[1:]

    def curve(label: str, one: Any, too_long: float = np.inf) -> Curve:
        fn, args = (
            (one, rates[0]) if members == 1 else (jax.vmap(one, (None, None, 0)), rates)
        )
        return compiled_sweep(label, fn, (problem.y0, args), error, errors, too_long)

    peers = {"Diffrax": kvaerno_curves(problem, ts, smallest, curve, errors, toy)}
    others = []
    for method in ["Radau", "LSODA"] if members == 1 else []:
        one = scipy_solve(problem, method, ts, smallest)
        run = lambda tolerance, one=one: one(tolerance, problem.y0, problem.args)  # noqa: E731
        others.append(sweep(method, run, error, errors))
    if members == 1 and cvode.IS_INSTALLED:
        peers["CVODE"] = [cvode_curve(problem, ts, smallest, error, errors)]
    title = name.upper() + f", {members} members" * (members > 1)
    return Contest(title, errors, curve("ImplicitSPIDeC", ours), peers, others)


def kvaerno_curves(
    problem: problems.Problem,
    ts: np.ndarray,
    smallest: float,
    curve: Callable[[str, Any, float], Curve],
    errors: list[float],
    toy: bool,
) -> list[Curve]:
    solvers = [diffrax.Kvaerno5(), diffrax.Kvaerno4(), diffrax.Kvaerno3()]
    limits = {"smallest": smallest, "max_steps": 300_000}
    peers: list[Curve] = []
    for solver in solvers[: 1 if toy else None]:
        one = diffrax_solve(problem, solver, ts, log=False, **limits)
        peers.append(curve(type(solver).__name__, one, best_of(peers, errors)))
    return peers


def cvode_curve(
    problem: problems.Problem,
    ts: np.ndarray,
    smallest: float,
    error: Callable[[Any], float],
    errors: list[float],
) -> Curve:
    run = cvode.cvode_solve(problem, ts, smallest)
    return sweep("CVODE, BDF", lambda x: run(x, problem.y0[None])[0], error, errors)
