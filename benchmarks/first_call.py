"""The CPU time of tracing, lowering and compiling a solve, ours over Diffrax's."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from .fitting import fit_ours
from .measure import in_new_process, print_table

_REPEATS = 2
"""Other load on the machine only adds time, so the least of these counts."""
_MEMBERS, _SAVES, _RTOL, _ATOL = 128, 20, 1e-6, 1e-12

_OURS: dict[str, Any] = {
    "SPIDeC()": sp.SPIDeC(),
    "ImplicitSPIDeC()": sp.ImplicitSPIDeC(),
    '"auto"': "auto",
}
_PEERS = {"Tsit5": diffrax.Tsit5(), "Kvaerno5": diffrax.Kvaerno5()}


def _with_measures(t: Any, y: Any, args: Any) -> Any:
    """SEIR, with a lockdown between two dates and caution above a threshold."""
    contact = jnp.where((t > 15) & (t < 35), 0.4, 1) * jnp.where(y[2] > 0.05, 0.8, 1)
    return problems.seir().f(t, y, args.at[0].multiply(contact))


def _seir_with_switches() -> problems.Problem:
    seir = problems.seir()
    return problems.Problem(f=_with_measures, y0=seir.y0, args=seir.args, t1=seir.t1)


_MODELS: dict[str, Callable[[], problems.Problem]] = {
    "Lotka–Volterra": problems.lotka_volterra,
    "SEIR": problems.seir,
    "30 species": problems.community,
    "SEIR in 16 age groups": problems.seir_by_age,
    "SEIR with 3 switches": _seir_with_switches,
    "Neural growth": problems.neural_growth,
    "ROBER": problems.rober,
    "HIRES": problems.hires,
    "POLLU": problems.pollu,
    "Network of 64": functools.partial(problems.reaction_network, 64),
}


class _Row(NamedTuple):
    model: str
    call: str
    """`solve` or `diffeqsolve`, with any `vmap` or `grad` of it; or `fit`."""
    solver: str
    peers: tuple[str, ...]


_EXPLICIT, _IMPLICIT = ("SPIDeC()", ("Tsit5",)), ("ImplicitSPIDeC()", ("Kvaerno5",))
_ROWS = [
    _Row("Lotka–Volterra", "solve", *_EXPLICIT),
    _Row("SEIR", "solve", *_EXPLICIT),
    _Row("30 species", "solve", *_EXPLICIT),
    _Row("SEIR in 16 age groups", "solve", *_EXPLICIT),
    _Row("Lotka–Volterra", "vmap", *_EXPLICIT),
    _Row("SEIR in 16 age groups", "vmap", *_EXPLICIT),
    _Row("SEIR", "diffeqsolve", *_EXPLICIT),
    _Row("SEIR with 3 switches", "solve", *_EXPLICIT),
    _Row("ROBER", "solve", *_IMPLICIT),
    _Row("HIRES", "solve", *_IMPLICIT),
    _Row("POLLU", "solve", *_IMPLICIT),
    _Row("Network of 64", "solve", *_IMPLICIT),
    _Row("ROBER", "vmap", *_IMPLICIT),
    _Row("Network of 64", "vmap", *_IMPLICIT),
    _Row("HIRES", "diffeqsolve", *_IMPLICIT),
    _Row("HIRES", "solve", '"auto"', ("Kvaerno5", "Tsit5")),
]
_GRADIENTS = [
    _Row("Lotka–Volterra", "grad", *_EXPLICIT),
    _Row("30 species", "grad", *_EXPLICIT),
    _Row("Neural growth", "grad", *_EXPLICIT),
    _Row("Lotka–Volterra", "grad of diffeqsolve", *_EXPLICIT),
    _Row("HIRES", "grad", *_IMPLICIT),
    _Row("Lotka–Volterra", "fit", *_EXPLICIT),
]


def first_call(toy: bool, out: Path) -> None:
    _report(_ROWS, toy)


def first_gradient(toy: bool, out: Path) -> None:
    """In `args`. The first fit of the hare and lynx is set beside one plain solve."""
    _report(_GRADIENTS, toy)


def _report(rows: list[_Row], toy: bool) -> None:
    """Each measurement is in a new process, so that none finds another's caches."""

    @functools.cache
    def seconds(*case: str) -> float:
        return min(
            in_new_process(measure, *case) for _ in range(1 if toy else _REPEATS)
        )

    def cells(row: _Row) -> list[Any]:
        ours = seconds(row.model, row.call, row.solver)
        call = next((x for x in ("vmap", "grad") if x in row.call), "diffeqsolve")
        peers = {name: seconds(row.model, call, name) for name in row.peers}
        return [
            row.model,
            _MODELS[row.model]().y0.size,
            row.call,
            row.solver,
            f"{ours:.2f}",
            "; ".join(f"{x:.2f} ({name})" for name, x in peers.items()),
            "; ".join(f"**{ours / x:.2f}**" for x in peers.values()),
        ]

    header = ["model", "states", "call", "solver", "ours, s", "Diffrax, s"]
    print_table([*header, "ours / Diffrax"], map(cells, rows[: 1 if toy else None]))


def measure(model: str, call: str, solver: str) -> float:
    jax.config.update("jax_enable_x64", True)
    fn, inputs = _program(model, call, solver)
    records = problems.hare_and_lynx()
    # The backend and the compiler start up on their first use.
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    start = time.process_time()
    if call == "fit":
        fit_ours(records.ts, records.observed)
    else:
        jax.jit(fn).lower(*inputs).compile()
    return time.process_time() - start


def _program(model: str, call: str, solver: str) -> tuple[Callable[..., Any], tuple]:
    """On both sides, y0, `args` and the save times are arguments."""
    problem = _MODELS[model]()

    def ours(y0: Any, args: Any, ts: Any) -> Any:
        options = {"solver": _OURS[solver], "rtol": _RTOL, "throw": False}
        solution = sp.solve(problem.f, y0, ts, args, **options)
        return solution.ys, solution.success

    def in_diffrax(y0: Any, args: Any, ts: Any) -> Any:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(problem.f),
            (_OURS | _PEERS)[solver],
            ts[0],
            ts[-1],
            None,
            y0,
            args,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(_RTOL, _ATOL),
            throw=False,
        )
        return solution.ys, solution.result == diffrax.RESULTS.successful

    fn = in_diffrax if "diffeqsolve" in call or solver in _PEERS else ours
    y0, ts = problem.y0, np.linspace(problem.t0, problem.t1, _SAVES + 1)
    if call == "vmap":
        fn, y0 = jax.vmap(fn, (0, None, None)), np.stack([y0] * _MEMBERS)
    if "grad" in call:
        fn = jax.grad(lambda *x, solve=fn: (solve(*x)[0] ** 2).sum(), 1)
    return fn, (y0, problem.args, ts)
