"""Judge the solvers on random models. Exits with 1 on a wrong or failed solve.

Errors are in units of the tolerance. A failure is excused if the reference also fails
or goes negative. Steps are ours over those of the better of SciPy's RK45 and Radau.
Seeds are in brackets.
"""

import argparse
import collections
import sys

import jax
import numpy as np

from .families import FAMILIES, draw, seeds_of
from .judge import FAULTS, SOLVERS, Setting, judge, step_ratios
from .references import Reference

OUTCOMES = ("right", "wrong", "failed", "excused", "no reference")
# Fixed, so that a command keeps its seeds when a family is added.
CASES_PER_SEED = 13


def parse():
    parser = argparse.ArgumentParser("python -m tests.generated", description=__doc__)
    add = parser.add_argument
    add("--cases", type=int, default=260, help="13 for each seed of a family")
    add("--seed", type=int, help="show one case in full")
    add("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    add("--solver", nargs="+", choices=SOLVERS, default=["explicit", "implicit"])
    add("--route", choices=["solve", "diffrax"], default="solve")
    add("--float32", action="store_true")
    paths = ["default", "tangents", "adjoint"]
    add("--gradients", nargs="?", const="default", choices=paths)
    add("--cache", metavar="DIR", help="keep SciPy's results here")
    add("--show", type=int, default=3, help="faults of each kind to list for a row")
    return parser.parse_args()


def reference_of(seed, options):
    reference = Reference(draw(seed), options.cache)
    return reference.with_traces(options.cache) if options.gradients else reference


def describe(verdict):
    return (
        f"    seed {verdict.seed}: {verdict.outcome}, error {verdict.error:.3g}, "
        f"{verdict.steps} steps. {verdict.note}"
    )


def spread(pairs):
    """The median and the worst of `(value, seed)` pairs."""
    if not pairs:
        return "-"
    worst, seed = max(pairs)
    return f"{np.median([value for value, _ in pairs]):.2g} / {worst:.3g} [{seed}]"


def row(name, solver, counts, spreads):
    cells = [f"{x:>8}" for x in counts] + [f"  {x:<24}" for x in spreads]
    print(f"{name:<11}{solver:<9}{''.join(cells)}".rstrip(), flush=True)


def report(name, solver, verdicts, show):
    counts = collections.Counter(v.outcome for v in verdicts)
    spreads = [spread([(v.error, v.seed) for v in verdicts if not np.isnan(v.error)])]
    for peer in ["best", "RK45"] if solver == "explicit" else ["best"]:
        pairs = [(v.ratios[peer], v.seed) for v in verdicts if peer in v.ratios]
        spreads.append(spread(pairs))
    row(name, solver, [len(verdicts), *(counts[x] for x in OUTCOMES)], spreads)
    for outcome in FAULTS:
        faults = [v for v in verdicts if v.outcome == outcome]
        for verdict in sorted(faults, key=lambda v: -np.nan_to_num(v.error))[:show]:
            print(describe(verdict)[:200])
        if 0 < show < len(faults):
            print(f"    {outcome}:", *(v.seed for v in faults[:25]))


def show_one(reference, settings):
    case = reference.case
    saves = len(np.unique(case.ts))
    print(case, "reference:", sep="\n")
    if reference.values(0) is not None:
        print(reference.values(0)[:saves], "SciPy's steps:", reference.steps())
    verdicts = [judge(reference, x) for x in settings]
    for setting, verdict in zip(settings, verdicts, strict=True):
        print(setting, describe(verdict), sep="\n")
        if verdict.ys is not None:
            print(verdict.ys[:saves])
    return verdicts


def sweep(options, settings):
    titles = ["error: median / worst", "steps", "steps over RK45's"]
    row("family", "solver", ["cases", *OUTCOMES[:-1], "no ref"], titles)
    each, everything = options.cases // CASES_PER_SEED, {x: [] for x in settings}
    for family in options.family:
        references = [reference_of(x, options) for x in seeds_of(family, each)]
        for setting in settings:
            verdicts = []
            for reference in (x for x in references if setting.takes(x.case)):
                verdicts.append(verdict := judge(reference, setting))
                if verdict.outcome == "right" and not setting.gradients:
                    verdict.ratios = step_ratios(verdict, reference)
            report(family, setting.solver, verdicts, options.show)
            everything[setting] += verdicts
    for setting, verdicts in everything.items():
        report("all", setting.solver, verdicts, 0)
    return sum(everything.values(), [])


def main():
    options = parse()
    jax.config.update("jax_enable_x64", not options.float32)
    np.set_printoptions(linewidth=120)
    rest = options.route, options.float32, options.gradients
    settings = [Setting(solver, *rest) for solver in options.solver]
    if options.seed is None:
        verdicts = sweep(options, settings)
    else:
        reference = reference_of(options.seed, options)
        verdicts = show_one(reference, [x for x in settings if x.takes(reference.case)])
    return int(any(v.outcome in FAULTS for v in verdicts))


if __name__ == "__main__":
    sys.exit(main())
