"""Ours against the peer's best setting: the contenders, the table and the plot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from spidec_jax.problems import Problem

from .measure import Curve, in_turns, milliseconds, print_table

_TOO_SLOW_TO_REPEAT = 2.0


@dataclass(frozen=True)
class Contest:
    title: str
    errors: Sequence[float]
    ours: Curve
    peers: Sequence[Curve]
    others: Sequence[Curve] = ()

    def best_peer(self, error: float) -> Curve:
        return min(self.peers, key=lambda curve: curve.time_at(error))

    def speedup(self, error: float) -> float:
        return self.best_peer(error).time_at(error) / self.ours.time_at(error)

    def retimed(self) -> "Contest":
        """Time again, in turns, ours and each peer that comes near winning a row."""
        close = [
            peer
            for peer in self.peers
            if any(
                peer.time_at(error) < 1.5 * self.best_peer(error).time_at(error)
                for error in self.errors
            )
        ]
        points = [
            (curve, index)
            for curve in [self.ours, *close]
            for index in np.flatnonzero(curve.seconds < _TOO_SLOW_TO_REPEAT)
        ]
        seconds = {
            curve.name: curve.seconds.copy() for curve in [self.ours, *self.peers]
        }
        times = in_turns([curve.calls[index] for curve, index in points], rounds=5)
        for (curve, index), time in zip(points, times, strict=True):
            seconds[curve.name][index] = time
        ours, *peers = (
            replace(curve, seconds=seconds[curve.name])
            for curve in [self.ours, *self.peers]
        )
        return replace(self, ours=ours, peers=peers)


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
    contests, rows = [contest.retimed() for contest in contests], []
    for contest in contests:
        for error in contest.errors:
            ours, peer = contest.ours, contest.best_peer(error)
            others = [
                f"{c.name} {milliseconds(c.time_at(error))}" for c in contest.others
            ]
            rows.append(
                [
                    contest.title,
                    f"{error:.0e}",
                    milliseconds(ours.time_at(error)),
                    f"{milliseconds(peer.time_at(error))} ({peer.name})",
                    f"**{contest.speedup(error):.2f}**",
                    f"{ours.compile_seconds:.1f} / {peer.compile_seconds:.1f}",
                    f"{ours.temp_bytes / 1e6:.2g} / {peer.temp_bytes / 1e6:.2g}",
                    "; ".join(others),
                ]
            )
    header = ["work", "error", "ours, ms", "best peer, ms", "speed-up"]
    print_table([*header, "compile, s: ours / peer", "memory, MB", "others, ms"], rows)
    speedups = [c.speedup(error) for c in contests for error in c.errors]
    print(f"Geometric mean of the speed-ups: {np.exp(np.log(speedups).mean()):.2f}\n")
    _plot(contests, figure)


def _plot(contests: Sequence[Contest], path: Path) -> None:
    columns = min(len(contests), 3 if len(contests) != 4 else 2)
    rows = -(-len(contests) // columns)
    figure = Figure(figsize=(5.2 * columns, 3.4 * rows), layout="constrained")
    for index, contest in enumerate(contests):
        axes = figure.add_subplot(rows, columns, index + 1)
        for curve in [contest.ours, *contest.peers, *contest.others]:
            style = (
                {"color": "black", "linewidth": 2}
                if curve is contest.ours
                else {"linewidth": 1}
            )
            axes.loglog(
                curve.errors, curve.seconds * 1e3, ".-", label=curve.name, **style
            )
        axes.set(
            title=contest.title, xlabel="measured relative error", ylabel="time, ms"
        )
        axes.legend(fontsize=6, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=90)
