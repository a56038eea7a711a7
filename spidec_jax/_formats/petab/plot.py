"""A fitted PEtab problem, with a panel for each observable."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._fit.report.plot import grid, import_pyplot
from .curves import Curves, rows_by_curve

_CURVE_POINTS = 100
_MAX_LEGEND_ENTRIES = 10
_TITLE_WIDTH = 24


def plot_fit(
    curves: Curves,
    fitted: np.ndarray,
    conditions: Sequence[str],
    ts: np.ndarray | None,
    ax: Any,
    prediction: bool,
) -> Any:
    """An observable is drawn against time if it has a time course, or else by
    condition."""
    tables = curves.estimation.predictions.tables
    rows = {x: k for x, k in rows_by_curve(tables).items() if x.condition in conditions}
    times = {x: np.unique(tables.times[k]) for x, k in rows.items()}
    times = {x: own[np.isfinite(own)] for x, own in times.items()}
    names = list(dict.fromkeys(x.observable for x in rows))
    courses = {x.observable for x, own in times.items() if len(own) > 1}
    timed = [x for x in rows if x.observable in courses]
    if ax is None:
        figure, panels = grid(import_pyplot(), len(names), 1)
    else:
        figure, panels = ax.figure, [ax] * len(names)
    panel_of, legend = dict(zip(names, panels, strict=True)), {}

    def color(series: Any) -> str:
        own = conditions.index(series.condition)
        return f"C{own if ax is None else list(rows).index(series)}"

    if timed:
        ends = dict.fromkeys(conditions, 0.0)
        for x in timed:
            ends[x.condition] = times[x].max(initial=ends[x.condition])
        xs = np.linspace(0, [ends[x.condition] for x in timed], _CURVE_POINTS).T
        xs = xs if ts is None else np.tile(np.sort(ts), (len(timed), 1))
        curve = curves.at(timed, xs, 0.95)
        for k, x in enumerate(timed):
            panel, style = panel_of[x.observable], {"color": color(x)}
            for band in [curve.prediction_band] * prediction + [curve.band]:
                panel.fill_between(xs[k], *band[:, k], alpha=0.18, lw=0, **style)
            label = x.condition if ax is None else f"{x.observable}, {x.condition}"
            (legend[label],) = panel.plot(xs[k], curve.value[k], **style)
            own = rows[x]
            panel.plot(tables.times[own], tables.measured[own], "o", ms=3, **style)
            # A steady state goes on the right edge.
            edge = {"transform": panel.get_yaxis_transform(), "clip_on": False} | style
            for row in (row for row in own if np.isinf(tables.times[row])):
                panel.plot(1, tables.measured[row], ">", ms=4, **edge)
                panel.plot(1, fitted[row], "_", ms=12, **edge)
            panel.set_xlabel("time")
    for x, own in ((x, own) for x, own in rows.items() if x not in timed):
        panel, xs = panel_of[x.observable], [x.condition] * len(own)
        panel.plot(xs, tables.measured[own], "o", ms=3, color=color(x))
        (legend["fit"],) = panel.plot(xs, fitted[own], "_", ms=12, color="black")
        panel.tick_params(
            axis="x", labelsize="small", labelrotation=90 * (len(conditions) > 2)
        )
        panel.margins(x=0.1)
    for name, panel in panel_of.items() if ax is None else ():
        panel.set_title(textwrap.fill(name, _TITLE_WIDTH), fontsize="medium")
        measured = tables.measured[[x.observable == name for x in tables.series]]
        _set_value_axis(panel, tables.observables[name].scale != "lin", measured)
    if 1 < len(legend) <= _MAX_LEGEND_ENTRIES and ax is not None:
        ax.legend(legend.values(), legend)
    elif 1 < len(legend) <= _MAX_LEGEND_ENTRIES:
        figure.legend(
            legend.values(),
            legend,
            loc="outside upper center",
            ncols=min(len(legend), 5),
            frameon=False,
        )
    return figure


def _set_value_axis(panel: Any, log: bool, measured: np.ndarray) -> None:
    """Neither a wide band nor a rise from near zero may flatten the data."""
    ys = np.concatenate([line.get_ydata() for line in panel.lines])
    low, high = np.nanmin(ys), np.nanmax(ys)
    if log:
        panel.set_yscale("log")
        panel.tick_params(axis="y", which="minor", labelsize="x-small")
    limits = (
        (measured.min() / 10, high * 10) if log else (2 * low - high, 2 * high - low)
    )
    if low < high:
        panel.set_ylim(*np.clip(panel.get_ylim(), *limits))
