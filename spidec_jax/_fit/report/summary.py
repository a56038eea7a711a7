"""The text that printing a `FitResult` shows."""

from typing import Any

import numpy as np

from .wald import LEVEL

_ABRIDGED_ROWS = 6
"""The entries that are shown of an abridged parameter."""
_MAX_ROWS = 24
"""An individual parameter with more entries than this is abridged."""
_FOOTNOTE = (
    "* Unreliable: the model is not linear enough over this interval.\n"
    '  Use result.interval(method="profile", names=result.needs_profile).'
)


def count_data(problem: Any, experiments: str) -> str:
    """The measurements and their noise. `experiments` is the word for those."""
    noise, count = problem.noise, len(problem.experiments)
    text = f"{len(noise.measured)} measurements" + f" in {count} {experiments}" * (
        count > 1
    )
    text += f" ({noise.censored.sum()} below a limit)" * bool(noise.censored.any())
    return f"{text}, {noise.name} noise"


def describe_data(result: Any) -> list[str]:
    """The lines on the measurements and their noise."""
    problem = result._problem
    noise = problem.noise
    lines = [
        f"{count_data(problem, 'experiments')}, SSE {result.sse:.7g}, "
        f"NLL {result.nll:.7g}, AIC {result.aic:.7g}",
    ]
    if noise.given is None:
        outputs = problem.cells.outputs if problem.scale else [""]
        pairs = zip(outputs, result._scales, strict=True)
        scales = ", ".join(f"{label} {_scale(x)}".strip() for label, x in pairs)
        lines.append(f"Estimated {noise.scale_name}: {scales}")
    return lines


def summarize(result: Any, data: list[str]) -> str:
    problem, parameters = result._problem, result._problem.parameters
    lines = [result.message, *data]
    if len(result.start_nlls) > 1:
        failed = int(np.isinf(result.start_nlls).sum())
        lines.append(
            f"{result.starts_at_best} of {len(result.start_nlls)} starts reached this "
            "loss" + (f"; {failed} could not be solved" if failed else "")
        )

    rows = [("", "estimate", "stderr", f"{LEVEL:.0%} interval")]
    marked = set(result.needs_profile)
    errors, (lower, upper) = result._uncertainty.errors, result._wald_intervals(LEVEL)
    for name, places in parameters.names.unflatten(np.arange(len(errors))).items():
        cut = name in problem.individual and places.size > _MAX_ROWS
        for k in places.ravel()[: _ABRIDGED_ROWS if cut else None]:
            label, known = result.names[k], np.isfinite(errors[k])
            note = (
                f"{lower[k]:.4g} to {upper[k]:.4g}" + " *" * (label in marked)
                if known
                else result.flags.get(label, "")
            )
            rows.append(
                (
                    label,
                    f"{result._values[k]:.6g}",
                    f"{errors[k]:.3g}" if known else "-",
                    note,
                )
            )
        if cut:
            low, middle, high = np.quantile(result._values[places], [0, 0.5, 1])
            note = f"the median; they run from {low:.4g} to {high:.4g}"
            if stars := sum(result.names[k] in marked for k in places.ravel()):
                note += f"; {stars} marked *"
            rows.append((f"all {places.size} {name}", f"{middle:.6g}", "", note))
    for name, value in problem.held.items():
        shown = f"{value:.6g}" if isinstance(value, int | float) else "..."
        rows.append((name, shown, "-", "fixed"))
    width = max(len(row[0]) for row in rows)
    table = [f"{a:<{width}} {b:>12} {c:>10}  {d}".rstrip() for a, b, c, d in rows]
    if marked:
        table += ["", _FOOTNOTE]
    return "\n".join([*lines, "", *table])


def _scale(scale: np.ndarray) -> str:
    return (
        f"a = {scale[0]:.4g} and b = {scale[1]:.4g}" if scale.ndim else f"{scale:.4g}"
    )
