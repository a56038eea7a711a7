"""Test 5: chemotaxis patterns, and what each method pays for its accuracy."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import published
from .pattern_runs import COMPARED, KINDS, REFERENCE, Case, Run, cases, integrate
from .report import Options, new_figure, save, scientific, table

_SHOWN = "SPIDeC()", "ImplicitSPIDeC()", "GR(5)", "GR(3)"
"""The patterns are from the first of these that was run."""


def _error_map(runs: dict[str, Run], method: str) -> np.ndarray:
    return np.abs(runs[method].y1[0] - runs[REFERENCE].y1[0])


def _errors(case: Case, runs: dict[str, Run]) -> dict[str, float]:
    spacing = case.problem.args.spacing
    return {
        method: spacing * float(np.linalg.norm(_error_map(runs, method)))
        for method in runs
        if method != REFERENCE
    }


def _table(case: Case, runs: dict[str, Run], kind: str) -> str:
    errors, costs = _errors(case, runs), published.PATTERN_COSTS[case.name]
    ideal = min(errors.values()) * min(runs[method].cpu_seconds for method in errors)

    def row(method: str) -> list[str]:
        _, steps, seconds = runs[method]
        theirs = costs.get(method)
        return [
            method,
            f"{steps:,}",
            f"{seconds:.0f}",
            scientific(errors[method], 2),
            scientific(ideal / (errors[method] * seconds), 2),
            *([f"{theirs[0]:,}", scientific(theirs[1], 2)] if theirs else []),
        ]

    header, title = ["method", "steps", "CPU s", "L² error", "η"], case.name
    if kind == "fixed":
        header += ["CPU s, paper", "error, paper"]
        title += f", with h = {case.h:g}"
    return table(
        f"{title}. The reference took {runs[REFERENCE].steps:,} steps and "
        f"{runs[REFERENCE].cpu_seconds:.0f} s.",
        header,
        map(row, errors),
    )


def _show(axes: Axes, case: Case, field: np.ndarray, title: str, colours: str) -> None:
    spacing = case.problem.args.spacing
    low, high = -spacing / 2, spacing * (len(field) - 1 / 2)
    image = axes.imshow(
        field.T,
        colours,
        origin="lower",
        extent=(low, high, low, high),
        interpolation="nearest",
    )
    axes.set(title=title, xlabel="x", ylabel="y")
    axes.figure.colorbar(image, shrink=0.8)


def _pattern_figure(case: Case, method: str, run: Run) -> Figure:
    figure = new_figure(7.5, 3.3)
    figure.suptitle(f"{case.name} at t = {case.problem.t1:g}, by {method}")
    panels = figure.subplots(1, 2)
    for axes, name, field in zip(panels, "uv", run.y1, strict=True):
        _show(axes, case, field, name, "viridis")
    return figure


def _error_figure(case: Case, runs: dict[str, Run]) -> Figure:
    methods = [method for method in runs if method != REFERENCE]
    figure = new_figure(3.1 * len(methods), 2.9)
    figure.suptitle(f"{case.name}: absolute error of u at t = {case.problem.t1:g}")
    for position, method in enumerate(methods, start=1):
        axes = figure.add_subplot(1, len(methods), position)
        _show(axes, case, _error_map(runs, method), method, "magma")
    return figure


def run(options: Options) -> Iterator[str]:
    """Table 5 with adaptive methods added, the patterns, and the error maps."""
    # Compiling is most of a toy run, so by default it takes one model and two methods.
    methods = options.methods or (["SE", "GR(5)"] if options.toy else COMPARED)
    chosen = {case.slug: case for case in cases(options.toy)}
    for slug in options.models or (["mimura"] if options.toy else chosen):
        case = chosen[slug]
        runs = {
            method: integrate(case, method, options.cache)
            for method in [REFERENCE, *methods]
        }
        for kind, names in KINDS.items():
            own = {name: runs[name] for name in [REFERENCE, *names] if name in runs}
            if len(own) > 1:
                yield _table(case, own, kind)
                yield save(_error_figure(case, own), f"errors_{slug}_{kind}", options)
        if shown := next((name for name in _SHOWN if name in runs), None):
            figure = _pattern_figure(case, shown, runs[shown])
            yield save(figure, f"pattern_{slug}", options)
