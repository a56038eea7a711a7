"""Draws the manual's pictures: `python docs/draw.py [folder]`."""

import re
import sys
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import spidec_jax as sp

DOCS = Path(__file__).parent
_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def sweeps() -> Figure:
    def harvested(t: float, y: Any, args: None) -> Any:
        return -y * (3 + 2 * y)

    def runge_kutta(h: Any) -> Any:
        """Kutta's third-order step from y = 1."""
        first = harvested(0, 1.0, None)
        second = harvested(0, 1 + h * first / 2, None)
        third = harvested(0, 1 + h * (2 * second - first), None)
        return 1 + h * (first + 4 * second + third) / 6

    hs = np.linspace(0, 0.7, 36)
    exact = 3 / (5 * np.exp(3 * hs) - 2)
    figure, axes = plt.subplots(figsize=(7, 3.4))
    axes.plot(hs, exact, color="0.8", linewidth=7, label="exact")
    axes.plot(hs, runge_kutta(hs), "C3--", label="Runge–Kutta, order 3")
    for count, label in enumerate(["SPIDeC, predictor", "SPIDeC, one sweep"]):
        solver = sp.SPIDeC(nodes="radau", num_nodes=3, num_sweeps=count)
        ends = [sp.spidec_step(harvested, 0, 1.0, h, solver=solver) for h in hs]
        axes.plot(hs, ends, label=label)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(xlabel="step size h", ylabel="y after one step", ylim=(-0.3, 1.05))
    axes.set_title("y′ = −y (3 + 2y), from y = 1")
    axes.legend()
    return figure


def coordinates() -> Figure:
    ts = np.geomspace(1e-4, 12, 400)
    level = (np.exp(-ts) - np.exp(-3 * ts)) * 1.5
    figure, (plain, log) = plt.subplots(1, 2, figsize=(7, 3))
    for axes in plain, log:
        axes.plot(ts, level, color="0.8", linewidth=2)
        axes.set_xlabel("t")
    plain.plot(ts[ts < 0.5], level[ts < 0.5], "C1", linewidth=3)
    plain.set(title="The rise is smooth in y", ylabel="y")
    log.semilogy(ts[ts > 0.5], level[ts > 0.5], "C0", linewidth=3)
    log.set(title="The decay is straight in log y")
    return figure


def switch() -> Figure:
    """A tank fills at the rate 2 - y, and past y = 1 at a fifth of that."""
    root, end = np.log(2), 1.1
    before, held, after = np.linspace((0, root, root), (root, end, 1.6), 50).T
    figure, axes = plt.subplots(figsize=(7, 3))
    axes.axhline(1, color="0.5", linewidth=1, label="the switch, y > 1")
    axes.plot(before, 2 - 2 * np.exp(-before), "C0", label="the step, on one branch")
    axes.plot(held, 2 - 2 * np.exp(-held), "C0:", label="its part that is cut off")
    axes.plot(after, 2 - np.exp((root - after) / 5), "C1", label="the next step")
    axes.plot(root, 1, "ko")
    axes.set(xlabel="t", ylabel="y")
    axes.legend(loc="lower right")
    return figure


def shown_by(page: str) -> dict[str, Figure]:
    """The plots that a page's own code makes, if the page shows them."""
    text = (DOCS / f"{page}.md").read_text("utf-8")
    plots: list[Figure] = []
    names: dict[str, Any] = {}
    for block in _BLOCK.findall(text):
        exec(block.replace("plt.show()", ""), names)
        plots += map(plt.figure, plt.get_fignums())
        plt.close("all")
    numbered = {f"{page}_{k}": plot for k, plot in enumerate(plots, 1)}
    return {name: plot for name, plot in numbered.items() if f"{name}.png" in text}


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    plt.rcParams.update(
        {"figure.constrained_layout.use": True, "figure.figsize": (7, 3.4)}
    )
    figures = shown_by("tutorial") | shown_by("populations")
    figures |= {f"method_{x.__name__}": x() for x in (sweeps, coordinates, switch)}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else DOCS / "figures")
