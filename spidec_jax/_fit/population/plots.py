"""The plots that check a population fit: goodness of fit, and the predictive check."""

import warnings
from typing import Any

import numpy as np

from ..report.plot import import_pyplot

_PERCENTILES = 5, 50, 95
_BAND = 2.5, 97.5
_VALUES_IN_BIN = 20
_MAX_BINS = 12
_TREND_POINTS = 8
"""A trend joins the medians of at most this many equal shares of the points."""

Columns = dict[str, np.ndarray]


def plot_diagnostics(columns: Columns, time_label: str, log: bool) -> Any:
    """A row of four panels for each output."""
    outputs = list(dict.fromkeys(columns["output"]))
    figure, rows = import_pyplot().subplots(
        len(outputs),
        4,
        figsize=(13, 3.3 * len(outputs)),
        layout="constrained",
        squeeze=False,
    )
    for color, (output, panels) in enumerate(zip(outputs, rows, strict=True)):
        shown = (columns["output"] == output) & ~columns["censored"]
        own = {name: x[shown] for name, x in columns.items()}
        population = "pred", "population prediction"
        for panel, (x, label), y in zip(
            panels,
            [
                population,
                ("ipred", "individual prediction"),
                ("time", time_label),
                population,
            ],
            ["observed", "observed", "cwres", "cwres"],
            strict=True,
        ):
            panel.plot(own[x], own[y], "o", ms=3, alpha=0.5, color=f"C{color}", mew=0)
            panel.plot(*_trend(own[x], own[y]), color="C3", label="running median")
            panel.set(xlabel=label, xscale="log" if log and x != "time" else "linear")
            if y == "cwres":
                panel.set_ylabel("conditional weighted residual")
                for level in -2, 0, 2:
                    panel.axhline(level, color="0.3", lw=0.8, ls="--" if level else "-")
                continue
            panel.set(ylabel=f"observed {output}", yscale="log" if log else "linear")
            ends = [*panel.get_xlim(), *panel.get_ylim()]
            ends = min(ends), max(ends)
            panel.plot(ends, ends, color="0.3", lw=0.8)
            panel.set(xlim=ends, ylim=ends)
    rows[0, 0].legend(frameon=False)
    return figure


def plot_vpc(
    columns: Columns,
    ts: np.ndarray,
    simulated: np.ndarray,
    bins: Any,
    corrected: bool,
    time_label: str,
    log: bool,
) -> Any:
    """A panel for each output, with the data's percentiles and simulated bands."""
    outputs = list(dict.fromkeys(columns["output"][np.isfinite(ts)]))
    figure, (panels,) = import_pyplot().subplots(
        1,
        len(outputs),
        figsize=(1 + 5.5 * len(outputs), 4.4),
        layout="constrained",
        squeeze=False,
    )
    for output, panel in zip(outputs, panels, strict=True):
        rows = np.flatnonzero((columns["output"] == output) & np.isfinite(ts))
        groups = [rows[x] for x in _bins(ts[rows], bins)]
        factor = np.ones(len(ts))
        for group in groups if corrected else ():
            pred = np.where(columns["pred"][group] > 0, columns["pred"][group], np.nan)
            if np.isfinite(pred).any():
                factor[group] = np.nan_to_num(np.nanmedian(pred) / pred, nan=1)
        observed, below = columns["observed"] * factor, columns["censored"]
        for mask, style in (~below, "o"), (below, "v"):
            if len(own := rows[mask[rows]]):
                label = "data" if style == "o" else "below this limit"
                panel.plot(
                    ts[own], observed[own], style, ms=3, color="0.6", mew=0, label=label
                )
        _draw_percentiles(panel, groups, ts, observed, below, simulated * factor)
        label = output + ", prediction-corrected" * corrected
        panel.set(xlabel=time_label, ylabel=label, yscale="log" if log else "linear")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2,
        frameon=False,
    )
    return figure


def _draw_percentiles(
    panel: Any,
    groups: list[np.ndarray],
    ts: np.ndarray,
    observed: np.ndarray,
    below: np.ndarray,
    simulated: np.ndarray,
) -> None:
    middles = [np.median(ts[x]) for x in groups]
    # A percentile is known only if it does not depend on the values below a limit.
    lowest, highest = (
        np.transpose([np.percentile(values[x], _PERCENTILES) for x in groups])
        for values in (np.where(below, -1e30, observed), observed)
    )
    lines = np.where(lowest == highest, highest, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        each = [np.nanpercentile(simulated[:, x], _PERCENTILES, axis=1) for x in groups]
        bands = np.nanpercentile(each, _BAND, axis=-1).T
    for percentile, line, band in zip(_PERCENTILES, lines, bands, strict=True):
        median = percentile == 50
        name = "median" if median else "5th and 95th percentiles"
        hidden, color = "_" * (percentile > 50), "C3" if median else "C0"
        label = f"{hidden}{name} of the data"
        panel.plot(
            middles, line, "o-" if median else "o--", ms=3, color=color, label=label
        )
        label = f"{hidden}95% of simulated {'medians' if median else 'percentiles'}"
        panel.fill_between(middles, *band.T, color=color, alpha=0.2, lw=0, label=label)


def _bins(ts: np.ndarray, bins: Any) -> list[np.ndarray]:
    """The indices in each bin. `bins` lists the edges, or is their number, or None."""
    _, place, ties = np.unique(ts, return_inverse=True, return_counts=True)
    if bins is None and len(ties) > _MAX_BINS:
        bins = np.clip(len(ts) // _VALUES_IN_BIN, 3, _MAX_BINS)
    if bins is not None and np.ndim(bins):
        edges = np.sort(bins)
        inside = (edges[0] <= ts) & (ts <= edges[-1])
        place = np.where(inside, np.digitize(ts, edges[1:-1]), -1)
    elif bins is not None:
        # Equal times share a bin: that of their middle rank.
        place = (bins * (ties.cumsum() - ties / 2) // len(ts))[place]
    if not (place >= 0).any():
        raise ValueError(f"No measurement lies within the `bins`, {bins}.")
    return [np.flatnonzero(place == k) for k in np.unique(place[place >= 0])]


def _trend(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    known = np.isfinite(x + y)
    x, y, count = (
        x[known],
        y[known],
        np.clip(known.sum() // _VALUES_IN_BIN, 1, _TREND_POINTS),
    )
    groups = _bins(x, count) if len(x) else []
    return np.reshape([(np.median(x[k]), np.median(y[k])) for k in groups], (-1, 2)).T
