"""The default and the fused path against Diffrax, on a GPU or a TPU."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

import spidec_jax as sp

from .compare import Contest, report
from .nonstiff import SMALL
from .work import Work

_ERRORS = {"float32": [1e-4], "float64": [1e-5, 1e-8]}


def is_present() -> bool:
    return jax.default_backend() != "cpu"


def _fused(work: Work, rtol: Any, starts: Any, args: Any) -> Any:
    sol = sp.solve_batch(work.problem.f, starts, work.ts, args, rtol=rtol, fused=True)
    return sol.ys[:, 1:]


def accelerator(toy: bool, out: Path) -> None:
    """65,536 solves, saving the end and 100 points. A toy run is interpreted."""
    if not (toy or is_present()):
        print("JAX has found no GPU or TPU.\n")
        return
    names = ["Lotka–Volterra"] if toy else ["Lotka–Volterra", "SEIR"]
    with jax.default_device(jax.devices("cpu")[0]):  # The references need float64.
        works = {
            f"{name}, {saves} saved": Work.of(
                SMALL[name], 16 if toy else 2**16, saves, toy
            )
            for name in names
            for saves in ([1] if toy else [1, 100])
        }
    for dtype in ["float32"] if toy or jax.default_backend() == "tpu" else _ERRORS:
        with jax.enable_x64(dtype == "float64"):
            plain = [
                work.contest(f"{title}, {dtype}", _ERRORS[dtype], compiled=False)
                for title, work in works.items()
            ]
            report(plain, out / f"accelerator_{dtype}.png")
            fused = list(map(_with_fused, plain, works.values()))
            report(fused, out / f"accelerator_{dtype}_fused.png")


def _with_fused(contest: Contest, work: Work) -> Contest:
    fused = work.curve("fused", functools.partial(_fused, work), list(contest.errors))
    title = f"{contest.title}, fused"
    return replace(contest, title=title, ours=fused, others=[contest.ours])
