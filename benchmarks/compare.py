"""Ours against the peer's best setting: the contenders, the table and the plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from spidec_jax.problems import Problem

from .measure import Curve, in_turns, milliseconds, print_table


@dataclass(frozen=True)
class Contest:
    title: str
    errors: Sequence[float]
    ours: Curve
    peers: Mapping[str, Sequence[Curve]]
    """Each library's settings."""
    others: Sequence[Curve] = ()
    """Only shown, and not timed in turns."""

    def best(self, library: str, error: float) -> Curve:
        return min(self.peers[library], key=lambda curve: curve.time_at(error))

    def speedup(self, library: str, error: float) -> float:
        return self.best(library, error).time_at(error) / self.ours.time_at(error)

    def retimed(self) -> "Contest":
        """Time again, in turns, ours and each setting near its library's best."""
        close = [
            peer
            for library, settings in self.peers.items()
            for peer in settings
            if any(
                peer.time_at(error) < 1.5 * self.best(library, error).time_at(error)
                for error in self.errors
            )
        ]
        points = [
            (curve, index)
            for curve in [self.ours, *close]
            for index in curve.around(self.errors)
        ]
        times = in_turns([curve.calls[index] for curve, index in points], rounds=5)

        def anew(curve: Curve) -> Curve:
            seconds = curve.seconds.copy()
            for (timed, index), time in zip(points, times, strict=True):
                if timed is curve:
                    seconds[index] = time
            return replace(curve, seconds=seconds)

        peers = {name: list(map(anew, x)) for name, x in self.peers.items()}
        return replace(self, ours=anew(self.ours), peers=peers)


def diffrax_solve(
    problem: Problem,
    solver: Any,
    ts: np.ndarray,
    *,
    log: bool,
    smallest: float,
    **options: Any,
) -> Callable[..., Any]:
    """`(tolerance, y0, args) -> ys` after the start, tuned for relative error."""
    f = problem.f
    term = diffrax.ODETerm(
        (lambda t, u, a: f(t, jnp.exp(u), a) / jnp.exp(u)) if log else f
    )
    saveat = diffrax.SaveAt(t1=True) if len(ts) == 2 else diffrax.SaveAt(ts=ts[1:])
    options = {"max_steps": 10_000, "throw": False, "saveat": saveat} | options

    def run(tolerance: Any, y0: Any, args: Any) -> Any:
        rtol, atol = (0.0, tolerance) if log else (tolerance, tolerance * smallest)
        controller = diffrax.PIDController(rtol, atol)
        start = jnp.log(y0) if log else y0
        ys = diffrax.diffeqsolve(
            term,
            solver,
            ts[0],
            ts[-1],
            None,
            start,
            args,
            stepsize_controller=controller,
            **options,
        ).ys
        return jnp.exp(ys) if log else ys

    return run


def scipy_solve(
    problem: Problem, method: str, ts: np.ndarray, smallest: float
) -> Callable[..., Any]:
    """As `diffrax_solve`, calling the compiled model and its compiled Jacobian."""
    shape = problem.y0.shape

    def flat(t: Any, y: Any, args: Any) -> Any:
        return problem.f(t, y.reshape(shape), args).ravel()

    f, jacobian = jax.jit(flat), jax.jit(jax.jacfwd(flat, 1))
    options = {} if method == "DOP853" else {"jac": lambda *x: np.asarray(jacobian(*x))}

    def run(tolerance: float, y0: np.ndarray, args: np.ndarray) -> np.ndarray:
        solution = solve_ivp(
            lambda *x: np.asarray(f(*x)),
            (ts[0], ts[-1]),
            y0.ravel(),
            method,
            t_eval=ts[1:],
            args=(jax.device_put(args),),
            rtol=tolerance,
            atol=tolerance * smallest,
            **options,
        )
        if not solution.success:
            return np.full((len(ts) - 1, *shape), np.nan)
        return solution.y.T.reshape(-1, *shape)

    run(1e-3, problem.y0, problem.args)  # Compiles the model.
    return run


def report(contests: Sequence[Contest], figure: Path) -> None:
    contests = [contest.retimed() for contest in contests]
    libraries = list(dict.fromkeys(name for c in contests for name in c.peers))
    header = ["work", "error", "ours, ms", *(f"{x}: ms, speed-up" for x in libraries)]
    print_table(
        [*header, "compile, s: ours / Diffrax", "memory, MB", "others, ms"],
        [_row(c, error, libraries) for c in contests for error in c.errors],
    )
    _plot(contests, figure)


def _row(contest: Contest, error: float, libraries: Sequence[str]) -> list[str]:
    def against(library: str) -> str:
        if library not in contest.peers:
            return ""
        best, speedup = contest.best(library, error), contest.speedup(library, error)
        if not np.isfinite(best.time_at(error)):
            return "never this accurate"
        return f"{milliseconds(best.time_at(error))} ({best.name}), **{speedup:.2f}**"

    compiled = [contest.ours]
    compiled += [contest.best("Diffrax", error)] if "Diffrax" in contest.peers else []
    return [
        contest.title,
        f"{error:.0e}",
        milliseconds(contest.ours.time_at(error)),
        *map(against, libraries),
        " / ".join(f"{curve.compile_seconds:.1f}" for curve in compiled),
        " / ".join(f"{curve.temp_bytes / 1e6:.2g}" for curve in compiled),
        "; ".join(f"{c.name} {milliseconds(c.time_at(error))}" for c in contest.others),
    ]


def _plot(contests: Sequence[Contest], path: Path) -> None:
    from matplotlib.figure import Figure  # `device` needs this module, and no plots.

    columns = min(len(contests), 2)
    rows = -(-len(contests) // columns)
    figure = Figure(figsize=(5.2 * columns, 3.4 * rows), layout="constrained")
    for index, contest in enumerate(contests):
        axes = figure.add_subplot(rows, columns, index + 1)
        # Of each library, the settings that win a row.
        best = [
            contest.best(x, error) for x in contest.peers for error in contest.errors
        ]
        peers = {curve.name: curve for curve in best}.values()
        for curve in [contest.ours, *peers, *contest.others]:
            style = (
                {"color": "black", "linewidth": 2}
                if curve is contest.ours
                else {"linewidth": 1}
            )
            times = 1e3 * curve.repeats * curve.seconds
            axes.loglog(curve.errors, times, ".-", label=curve.name, **style)
        axes.set(
            title=contest.title, xlabel="measured relative error", ylabel="time, ms"
        )
        axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=90)
