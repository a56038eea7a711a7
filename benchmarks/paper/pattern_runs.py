"""The integrations behind Test 5: its two cases, its methods, and a cache of runs."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

import spidec_jax as sp
from spidec_jax import problems

from .diffusion import Edges, Modes, laplacian_modes
from .preconditioner import uniform_state_preconditioner
from .splitting import splitting_step

# The pattern grows from noise of 1e-5, so a tolerance must be far below that.
RTOL = 1e-10


class Case(NamedTuple):
    """A model, with the edges of its grid and the step size that the paper uses."""

    name: str
    slug: str
    problem: problems.Problem
    edges: Edges
    h: float

    @property
    def modes(self) -> Modes:
        n = self.problem.y0.shape[-1]
        return laplacian_modes(n, self.problem.args.spacing, self.edges)


class Run(NamedTuple):
    """The final state of one integration, and its cost with compilation included."""

    y1: Float[np.ndarray, "2 n n"]
    steps: int
    cpu_seconds: float


Outcome = tuple[Float[Array, "2 n n"], int]
Method = Callable[[Case], Outcome]


def cases(toy: bool) -> list[Case]:
    """The paper's two cases, or a small patch of each for a short time."""
    hexagons, spots = problems.mimura_tsujikawa(), problems.momos()
    if toy:
        hexagons = problems.mimura_tsujikawa(12, length=11 * hexagons.args.spacing)
        # Only waves about this long grow.
        spots = problems.momos(12, length=6.6)
        hexagons = dataclasses.replace(hexagons, t1=1.0)
        spots = dataclasses.replace(spots, t1=10.0)
    return [
        Case("Mimura–Tsujikawa", "mimura", hexagons, "mirrored", h=1e-3),
        Case("MOMOS", "momos", spots, "periodic", h=1e-2),
    ]


def _splitting(case: Case, *, implicit_u: bool) -> Outcome:
    step = functools.partial(
        splitting_step, case.problem, case.modes, h=case.h, implicit_u=implicit_u
    )
    steps = round(case.problem.t1 / case.h)
    advance = jax.jit(lambda y, n: jax.lax.fori_loop(0, n, lambda _, y: step(y), y))
    y = jnp.asarray(case.problem.y0)
    for chunk in tqdm(np.diff(np.linspace(0, steps, 101).astype(int))):
        y = advance(y, chunk).block_until_ready()
    return y, steps


def _spidec(case: Case, solver, **options) -> Outcome:
    problem = case.problem
    ts = [problem.t0, problem.t1]
    solution = sp.solve(
        problem.f, problem.y0, ts, problem.args, solver=solver, progress=True, **options
    )
    return solution.ys[-1], int(solution.stats["num_steps"])


def _implicit(case: Case) -> Outcome:
    solver = sp.ImplicitSPIDeC(
        linear_solver=lineax.BiCGStab(rtol=1e-2, atol=1e-2, max_steps=100),
        preconditioner=uniform_state_preconditioner(case.problem.f, case.modes),
    )
    return _spidec(case, solver, rtol=RTOL)


def _diffrax(case: Case, solver: diffrax.AbstractSolver, atol: float) -> Outcome:
    problem = case.problem
    # The unknown is y − y0, so that rounding spares the noise that seeds the pattern.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(
            lambda t, change, args: problem.f(t, problem.y0 + change, args)
        ),
        solver,
        problem.t0,
        problem.t1,
        case.h,
        np.zeros_like(problem.y0),
        problem.args,
        # Proportional control avoids rejections at the stability limit.
        stepsize_controller=diffrax.PIDController(0.0, atol, pcoeff=0.3, icoeff=0.4),
        max_steps=None,
        progress_meter=diffrax.TqdmProgressMeter(),
    )
    assert solution.ys is not None
    return problem.y0 + solution.ys[-1], int(solution.stats["num_steps"])


REFERENCE = "Dopri8"
METHODS: dict[str, Method] = {
    REFERENCE: lambda case: _diffrax(case, diffrax.Dopri8(), atol=1e-14),
    "SE": lambda case: _splitting(case, implicit_u=False),
    "IMSP_IE": lambda case: _splitting(case, implicit_u=True),
    "GR(3)": lambda case: _spidec(case, sp.SPIDeC.radau(3), dt=case.h),
    "GR(5)": lambda case: _spidec(case, sp.SPIDeC.radau(5), dt=case.h),
    "SPIDeC()": lambda case: _spidec(case, sp.SPIDeC(), rtol=RTOL, max_steps=10**7),
    "ImplicitSPIDeC()": _implicit,
    "Tsit5": lambda case: _diffrax(case, diffrax.Tsit5(), atol=RTOL),
}
KINDS = {
    "fixed": ["SE", "IMSP_IE", "GR(3)", "GR(5)"],
    "adaptive": ["SPIDeC()", "ImplicitSPIDeC()", "Tsit5"],
}
COMPARED = [method for methods in KINDS.values() for method in methods]


def integrate(case: Case, method: str, cache: Path | None) -> Run:
    """Run one of `METHODS`, unless `cache` holds that run already."""
    name = f"{case.name} n={case.problem.y0.shape[-1]} t={case.problem.t1:g} {method}"
    file = cache and cache / f"{name}.npz"
    if file and file.exists():
        with np.load(file) as saved:
            return Run(saved["y1"], int(saved["steps"]), float(saved["cpu_seconds"]))
    print(name, flush=True)
    start = time.process_time()
    y1, steps = METHODS[method](case)
    run = Run(np.asarray(y1), steps, time.process_time() - start)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, **run._asdict())
    return run
