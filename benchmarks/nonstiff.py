"""`SPIDeC()` against Diffrax, CVODE and heyoka, each on y and on log y."""

from dataclasses import replace
from pathlib import Path

import spidec_jax as sp
from spidec_jax import problems

from .compare import Contest, report
from .work import Gradient, Work

SMALL = {
    "Lotka–Volterra": problems.lotka_volterra(),
    "SEIR": problems.seir(),
    "Holling II": problems.holling(),
}


def _errors(toy: bool) -> list[float]:
    return [1e-5] if toy else [1e-5, 1e-8]


def batch(toy: bool, out: Path) -> None:
    """4,096 solves, saving the end."""
    contests = [
        Work.of(SMALL[name], 16 if toy else 4096, 1, toy).contest(name, _errors(toy))
        for name in list(SMALL)[: 1 if toy else None]
    ]
    report(contests, out / "batch.png")


def saved(toy: bool, out: Path) -> None:
    """4,096 solves, saving 100 points each."""
    contests = [
        Work.of(SMALL[name], 16 if toy else 4096, 100, toy).contest(name, _errors(toy))
        for name in (["SEIR"] if toy else SMALL)
    ]
    report(contests, out / "saved.png")


def ordinary(toy: bool, out: Path) -> None:
    """Batches of models with tens of states, and one solve on a grid."""
    if toy:
        works = {"SEIR by age": Work.of(problems.seir_by_age(2), 4, 10, toy)}
    else:
        works = {
            "SEIR in 16 age groups": Work.of(problems.seir_by_age(), 128, 120, toy),
            "30 species": Work.of(problems.community(), 128, 20, toy),
            "Consumers and resources": Work.of(
                problems.consumer_resource(), 128, 20, toy
            ),
            "MOMOS": Work.of(replace(problems.momos(), t1=20.0), 1, 1, toy, spread=0),
        }
    # These have no formulas for the compiled peers.
    bare = "MOMOS", "Consumers and resources"
    contests = [x.contest(name, [1e-6], name not in bare) for name, x in works.items()]
    report(contests, out / "ordinary.png")


def single(toy: bool, out: Path) -> None:
    """One solve."""
    contests = [
        Work.of(SMALL[name], 1, 1, toy).contest(name, _errors(toy))
        for name in list(SMALL)[: 1 if toy else None]
    ]
    report(contests, out / "single.png")


def gradient(toy: bool, out: Path) -> None:
    """The gradient of a loss in a few inputs, and in a thousand."""
    rates = SMALL["Lotka–Volterra"]
    cases = {
        "4 rates, 256 members": (rates, 4 if toy else 256, 10, 1e-6, 96),
        "4 rates, 1 member": (rates, 1, 10, 1e-6, 96),
        "36 interactions, 256 members": (problems.community(6), 256, 20, 1e-6, 32),
        "144 interactions, 1 member": (problems.community(12), 1, 20, 1e-6, 64),
        "900 interactions, 1 member": (problems.community(), 1, 20, 1e-6, 64),
        "1,218 weights, 32 members": (problems.neural_growth(), 32, 20, 1e-4, 32),
    }
    contests = [
        Gradient.of(Work.of(problem, members, saves, toy), *rest).contest(name)
        for name, (problem, members, saves, *rest) in cases.items()
        if not toy or problem is rates and members > 1
    ]
    report(contests, out / "gradient.png")


def through_diffrax(toy: bool, out: Path) -> None:
    """`diffeqsolve(solver=SPIDeC())` under `vmap`, and its gradient."""
    problem, errors = SMALL["Lotka–Volterra"], _errors(toy)
    work = Work.of(problem, 16 if toy else 4096, 1, toy)
    ours = work.curve("SPIDeC", work.in_diffrax(sp.SPIDeC()), errors)
    contests = [
        Contest("4,096 solves", errors, ours, {"Diffrax": work.diffrax_curves(errors)})
    ]
    if not toy:
        work = Work.of(problem, 256, 10, toy)
        derived = Gradient.of(work, 1e-6, 96)
        modes = derived.in_modes(
            lambda **options: {"SPIDeC": work.in_diffrax(sp.SPIDeC(), **options)}
        )
        peers = derived.in_modes(work.peers)
        for ours in modes:
            mode = ours.name.split()[-1]
            same = [peer for peer in peers if peer.name.endswith(mode)]
            contests.append(
                Contest(f"gradient, {mode}", [1e-6], ours, {"Diffrax": same})
            )
    report(contests, out / "diffrax.png")
