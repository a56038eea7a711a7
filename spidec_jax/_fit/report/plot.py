"""Data, fitted curves, bands and profiles, with matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.experiment import Experiment
from ..data.table import as_list_of_times
from .curves import Curve, Curves

_CURVE_POINTS = 200
_MAX_PANELS = 120
"""The most panels that are drawn, unless the user chooses the experiments."""
_MAX_LARGE_PANELS = 4
"""With more panels than this, they are small and share their axis labels."""
_MAX_LEGEND_ENTRIES = 10


def plot_fit(
    curves: Curves,
    chosen: Sequence[int] | None,
    ts: Any,
    ax: Any,
    prediction: bool,
    typical: Curves | None,
) -> Any:
    """A panel for each output of each `chosen` experiment, or all of them on `ax`.

    `typical` adds the curves of a population.
    """
    pyplot, problem = import_pyplot(), curves.problem
    experiments, outputs = problem.experiments, problem.cells.outputs
    most = len(experiments) if ax is not None else max(_MAX_PANELS // len(outputs), 1)
    shown = (
        range(len(experiments))[:most]
        if chosen is None
        else list(dict.fromkeys(chosen))
    )
    log_time = ts is None and all(_times_span_decades(experiments[k]) for k in shown)
    times = {k: _curve_times(experiments[k], ts, log_time) for k in shown}
    series = [
        (curve, int(column))
        for curve in curves.at(times)
        for column in np.flatnonzero(
            experiments[curve.experiment].table.present.any(axis=0)
        )
    ]
    dashed = {x.experiment: x.mean for x in typical.at(times)} if typical else {}
    if ax is None:
        figure, panels = grid(pyplot, len(series), len(series) // len(shown))
    else:
        figure, panels = ax.figure, [ax] * len(series)
    small, legend = ax is None and len(series) > _MAX_LARGE_PANELS, {}
    for place, ((curve, column), panel) in enumerate(zip(series, panels, strict=True)):
        experiment = experiments[curve.experiment]
        label, clock = experiment.table.labels[column], experiment.table.clock
        title = experiment.name or f"experiment {curve.experiment}" * (
            len(experiments) > 1
        )
        color = f"C{outputs.index(label) if ax is None else place}"
        drawn = _draw(
            panel,
            curves,
            curve,
            column,
            times[curve.experiment],
            color,
            prediction,
            small,
        )
        if typical:
            xs, mean = clock.show(times[curve.experiment]), dashed[curve.experiment]
            ys = typical.natural(mean[:, column])
            (drawn["population"],) = panel.plot(xs, ys, "--", color="0.4", lw=1)
        legend |= drawn
        _set_time_axis(panel, experiment, log_time, small)
        if problem.noise.log and _values_span_decades(problem, outputs.index(label)):
            panel.set_yscale("log")
            panel.tick_params(axis="y", which="minor", labelleft=not small)
        elif ax is None and typical:
            _ignore_spikes(panel)
        if ax is not None:
            drawn["fit"].set_label(", ".join(filter(None, [label, title])))
            panel.set(xlabel=clock.label, ylabel="observed")
        elif small:
            parts = [title, label * (len(outputs) > 1)]
            panel.set_title(", ".join(filter(None, parts)), fontsize="medium", pad=3)
            panel.tick_params(labelsize="small")
        else:
            panel.set(xlabel=clock.label, ylabel=label, title=title)

    if small:
        figure.supxlabel(experiments[0].table.clock.label)
        figure.supylabel(outputs[0] if len(outputs) == 1 else "observed")
        cut = f"The first {most} of {len(experiments)}: choose others with experiments="
        figure.legend(
            legend.values(),
            legend,
            loc="outside upper center",
            ncols=len(legend),
            frameon=False,
            title=cut if chosen is None and most < len(experiments) else None,
        )
    elif ax is None:
        panels[0].legend(legend.values(), legend)
    elif len(series) <= _MAX_LEGEND_ENTRIES:
        ax.legend()
    return figure


def plot_profile(profile: Any, ax: Any) -> Any:
    if ax is None:
        _, ax = import_pyplot().subplots(figsize=(4.5, 3.2), layout="constrained")
    least, (lower, upper) = profile.nll.min(), profile.interval
    ax.plot(profile.values, profile.nll - least, "o-", markersize=3)
    ax.axhline(
        profile.threshold - least,
        color="0.4",
        linestyle="--",
        label=f"{100 * profile.level:g}%: {lower:.4g} to {upper:.4g}",
    )
    ends = np.where(np.isnan([lower, upper]), profile.values[[0, -1]], [lower, upper])
    ax.axvspan(*np.clip(ends, *profile.values[[0, -1]]), alpha=0.15, lw=0)
    estimate = profile.values[profile.nll.argmin()]
    if profile.values[0] > 0 and profile.values[-1] > 10 * estimate:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel=profile.name, ylabel="rise in NLL")
    ax.set_ylim(0, 1.7 * np.nan_to_num(profile.threshold - least, nan=1))
    ax.legend(loc="upper center")
    return ax.figure


def import_pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "`plot` needs matplotlib: `pip install matplotlib`."
        ) from None
    return plt


def grid(pyplot: Any, count: int, each: int) -> tuple[Any, list[Any]]:
    """A figure with a nearly square grid, with an experiment's `each` panels in a
    row."""
    columns = int(np.ceil(np.sqrt(count)))
    columns = each * max(round(columns / each), 1) if each < count else columns
    rows = -(-count // columns)
    width, height = (
        (4, 3.2)
        if count <= _MAX_LARGE_PANELS
        else (2.4, 1.9)
        if count <= 25
        else (1.8, 1.4)
    )
    size = 1 + width * columns, 0.6 * (count > _MAX_LARGE_PANELS) + height * rows
    figure = pyplot.figure(figsize=size, layout="constrained")
    spec = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(spec[place]) for place in range(count)]


def _draw(
    panel: Any,
    curves: Curves,
    curve: Curve,
    column: int,
    times: np.ndarray,
    color: str,
    prediction: bool,
    small: bool,
) -> dict[str, Any]:
    """Draw one output of one experiment. Returns the artists by their legend labels."""
    table = curves.problem.experiments[curve.experiment].table
    xs, bands = table.clock.show(times), {}
    kinds = [("95% of new data", curves.prediction, 0.12)] * prediction
    for name, ends, alpha in [*kinds, ("95% band", curves.confidence, 0.25)]:
        lower, upper = (x[:, column] for x in ends(curve, 0.95))
        if (np.isfinite(lower) & np.isfinite(upper)).any():
            bands[name] = panel.fill_between(
                xs, lower, upper, color=color, alpha=alpha, lw=0
            )
    (line,) = panel.plot(xs, curves.natural(curve.mean[:, column]), color=color)
    xs = table.clock.show(table.ts)
    values, below = table.values[:, column], table.censored[:, column]
    style = {"color": color, "markersize": 3 if small or len(xs) > 50 else 4}
    (points,) = panel.plot(xs, np.where(below, np.nan, values), "o", **style)
    drawn = {"data": points, "fit": line} | bands
    if below.any():
        style |= {"markersize": 5, "markerfacecolor": "none"}
        (drawn["below this limit"],) = panel.plot(
            xs[below], values[below], "v", **style
        )
    return drawn


def _ignore_spikes(panel: Any) -> None:
    """Where a subject's lag is uncertain, its band is far higher than its curve."""
    ys = np.concatenate([line.get_ydata() for line in panel.lines])
    low, high = np.nanmin(ys), np.nanmax(ys)
    if panel.get_ylim()[1] > high + (high - low) > high:
        panel.set_ylim(low - (high - low) / 10, high + (high - low) / 2)


def _set_time_axis(
    panel: Any, experiment: Experiment, log_time: bool, small: bool
) -> None:
    if log_time:
        panel.set_xscale("log")
    elif experiment.table.clock.origin is None:
        # Labels of years are wide.
        panel.locator_params(axis="x", nbins=4 if small else 5)
    else:
        from matplotlib import dates

        zone = experiment.table.clock.origin.tzinfo
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=5 if small else 7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def _values_span_decades(problem: Any, output: int) -> bool:
    logs = problem.noise.measured[problem.cells.output == output]
    return np.ptp(logs) > np.log(100)


def _times_span_decades(experiment: Experiment) -> bool:
    """Whether most times would crowd into the left edge of a linear axis."""
    times, dated = np.unique(experiment.ts), experiment.table.clock.origin is not None
    return not dated and experiment.t0 >= 0 and np.median(times) < times[-1] / 50


def _curve_times(experiment: Experiment, ts: Any, log_time: bool) -> np.ndarray:
    if ts is not None:
        times = experiment.table.clock.count(ts, "ts", experiment.incidence)
        return np.sort(as_list_of_times(times))
    start, end = experiment.t0, experiment.ts.max()
    if log_time:
        return np.geomspace(experiment.ts[experiment.ts > 0].min(), end, _CURVE_POINTS)
    if experiment.incidence:  # Earlier, an interval would be cut short by the start.
        start = experiment.ts[experiment.ts > start].min(initial=end)
    # A point on each side of a dose draws it as the jump it is.
    doses = np.array(experiment.doses[0] if experiment.doses else [])
    if experiment.doses and experiment.doses[2:] and not callable(experiment.doses[2]):
        doses = np.append(doses, doses + experiment.doses[2])  # An infusion's peak.
    if (timeline := experiment.timeline) is not None:
        doses = np.append(doses, timeline.ts[np.diff(timeline.periods, prepend=0) > 0])
    sides = np.add.outer(doses[doses <= end], np.array([-1e-4, 1e-4]) * (end - start))
    evenly = np.linspace(start, end, _CURVE_POINTS)
    return np.unique(np.append(evenly, np.clip(sides, start, end)))
