"""A batch of one model's solves, as ours and as each peer's, and their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import diffrax
import jax
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from . import cvode, taylor
from .compare import Contest, diffrax_solve, scipy_solve
from .measure import Curve, best_of, compiled_sweep, relative_error, sweep

CHECKED = 8
"""Members whose error is measured against SciPy."""
_WIDTHS = (8, 32)
"""Members that heyoka steps at once."""
_MOST_TANGENTS = 16
"""In more inputs, Diffrax's forward mode is far behind its reverse mode."""

Run = Callable[[Any, Any, Any], Any]
"""From a tolerance, the starts and `args`, to the rows after the first."""


@dataclass(frozen=True)
class Work:
    problem: problems.Problem
    ts: np.ndarray
    starts: np.ndarray
    exact: np.ndarray
    toy: bool

    @staticmethod
    def of(
        problem: problems.Problem,
        members: int,
        saves: int,
        toy: bool,
        spread: float = 0.1,
    ) -> "Work":
        ts = np.linspace(problem.t0, problem.t1, saves + 1)
        noise = np.random.default_rng(0).standard_normal((members, *problem.y0.shape))
        starts = problem.y0 * np.exp(spread * noise)
        reference = scipy_solve(problem, "DOP853", ts, 1e-16)
        exact = np.array(
            [reference(3e-14, y0, problem.args) for y0 in starts[:CHECKED]]
        )
        return Work(problem, ts, starts, exact, toy)

    @property
    def charts(self) -> list[bool]:
        """Whether a peer solves for log y. A start at zero has no logarithm."""
        return [True, False] if self.starts.min() > 0 and not self.toy else [False]

    def error(self, ys: Any) -> float:
        return relative_error(ys, self.exact)

    def ours(self, rtol: Any, starts: Any, args: Any) -> Any:
        f, ts = self.problem.f, self.ts
        if len(starts) == 1:
            return sp.solve(f, starts[0], ts, args, rtol=rtol, throw=False).ys[None, 1:]
        return sp.solve_batch(f, starts, ts, args, rtol=rtol).ys[:, 1:]

    def in_diffrax(self, solver: Any, log: bool = False, **options: Any) -> Run:
        one = diffrax_solve(
            self.problem, solver, self.ts, log=log, smallest=self.exact.min(), **options
        )
        if len(self.starts) == 1:
            return lambda tolerance, starts, args: one(tolerance, starts[0], args)[None]
        return jax.vmap(one, (None, 0, None))

    def peers(self, **options: Any) -> dict[str, Run]:
        solvers = (
            [diffrax.Dopri8()] if self.toy else [diffrax.Dopri8(), diffrax.Tsit5()]
        )
        return {
            type(solver).__name__ + ", log y" * log: self.in_diffrax(
                solver, log, **options
            )
            for solver in solvers
            for log in self.charts
        }

    def curve(
        self,
        name: str,
        fn: Run,
        errors: list[float],
        error: Any = None,
        too_long: float = np.inf,
    ) -> Curve:
        inputs = (self.starts, self.problem.args)
        return compiled_sweep(name, fn, inputs, error or self.error, errors, too_long)

    def diffrax_curves(self, errors: list[float]) -> list[Curve]:
        peers: list[Curve] = []
        for name, fn in self.peers().items():
            peers.append(self.curve(name, fn, errors, too_long=best_of(peers, errors)))
        return peers

    def one_by_one(
        self, name: str, run: Callable[..., Any], errors: list[float]
    ) -> Curve:
        """Timed on the checked members, and scaled to the whole batch."""
        starts = self.starts[:CHECKED]
        curve = sweep(name, partial(run, starts=starts), self.error, errors)
        return replace(curve, repeats=len(self.starts) / len(starts))

    def cvode_curves(self, errors: list[float]) -> list[Curve]:
        solve = partial(cvode.cvode_solve, self.problem, self.ts, self.exact.min())
        return [
            self.one_by_one(
                f"CVODE, {name}" + ", log y" * log, solve(stiff, log), errors
            )
            for name, stiff in [("Adams", False), ("BDF", True)]
            for log in self.charts
        ]

    def heyoka_curves(self, errors: list[float]) -> list[Curve]:
        solve = partial(taylor.heyoka_solve, self.problem, self.ts)
        return [
            sweep(
                f"heyoka, {width} wide" + ", log y" * log,
                partial(solve(width, log), starts=self.starts),
                self.error,
                errors,
                compiles=True,
            )
            for width in [x for x in _WIDTHS if len(self.starts) % x == 0] or [1]
            for log in self.charts
        ]

    def contest(
        self, title: str, errors: list[float], compiled: bool = True
    ) -> Contest:
        """Against Diffrax; and if `compiled`, CVODE and heyoka where installed."""
        ours = self.curve("SPIDeC", self.ours, errors)
        peers = {"Diffrax": self.diffrax_curves(errors)}
        if compiled and cvode.IS_INSTALLED:
            peers["CVODE"] = self.cvode_curves(errors)
        if compiled and taylor.IS_INSTALLED:
            peers["heyoka"] = self.heyoka_curves(errors)
        return Contest(title, errors, ours, peers)


@dataclass(frozen=True)
class Gradient:
    """Of the mean square of a `Work`'s rows, in its `args`."""

    work: Work
    exact: np.ndarray
    target: float
    """The error at which times are compared."""
    checkpoints: int
    """About one for each step: Diffrax then recomputes nothing, and stores no more."""

    @staticmethod
    def of(work: Work, target: float, checkpoints: int) -> "Gradient":
        # Diffrax at 1e-13 shares no code with the solver under test.
        reference = jax.jit(_derived(jax.grad, work.in_diffrax(diffrax.Dopri8())))
        exact = reference(1e-13, work.starts, work.problem.args)
        return Gradient(work, _flat(exact), target, checkpoints)

    def error(self, gradient: Any) -> float:
        return float(np.abs(_flat(gradient) - self.exact).max() / abs(self.exact).max())

    def curve(self, name: str, derive: Callable[..., Any], fn: Run) -> Curve:
        return self.work.curve(name, _derived(derive, fn), [self.target], self.error)

    def in_modes(self, runs: Callable[..., dict[str, Run]]) -> list[Curve]:
        """A curve for each of `runs(adjoint=...)`, in each mode that could win."""
        modes = {
            "reverse": (jax.grad, diffrax.RecursiveCheckpointAdjoint(self.checkpoints))
        }
        if self.exact.size <= _MOST_TANGENTS:
            forward = {"forward": (jax.jacfwd, diffrax.ForwardMode())}
            modes = forward if self.work.toy else modes | forward
        return [
            self.curve(f"{name}, {mode}", derive, fn)
            for mode, (derive, adjoint) in modes.items()
            for name, fn in runs(adjoint=adjoint).items()
        ]

    def contest(self, title: str) -> Contest:
        ours = self.curve("SPIDeC", jax.grad, self.work.ours)
        peers = {"Diffrax": self.in_modes(self.work.peers)}
        return Contest(title, [self.target], ours, peers)


def _derived(derive: Callable[..., Any], fn: Run) -> Run:
    return derive(lambda *inputs: (fn(*inputs) ** 2).mean(), 2)


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
