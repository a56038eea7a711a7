"""Test 4: whether steps bring two solutions closer together in log y."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

import spidec_jax as sp
from spidec_jax import problems

from .marching import FAMILIES, log_step, march
from .report import Options, new_figure, save, scientific, table

PROBLEM = problems.contractive()
LOG_STARTS = np.log(np.array([PROBLEM.y0, [1.6, 1.1]]))
# The paper's choice: far past where the predictor's bound promises contraction.
LARGE_STEP = 2.0


def distance(pairs: Float[ArrayLike, "... 2 N"]) -> Float[np.ndarray, "..."]:
    """The Euclidean distance between the two members of each pair of log states."""
    return np.linalg.norm(np.diff(np.asarray(pairs), axis=-2)[..., 0, :], axis=-1)


def local_constants(y: ArrayLike) -> tuple[float, float]:
    """The Lipschitz constant L and dissipativity ν of f / y in log y, at a point."""

    def rate(log_y):
        return PROBLEM.f(PROBLEM.t0, jnp.exp(log_y), PROBLEM.args) * jnp.exp(-log_y)

    jacobian = np.asarray(jax.jacfwd(rate)(jnp.log(y)))
    lipschitz = float(np.linalg.norm(jacobian, 2))
    return lipschitz, np.linalg.eigvalsh((jacobian + jacobian.T) / 2).max()


def one_step(solver, step_sizes: Sequence[float]) -> Float[np.ndarray, "h 2 N"]:
    """Both log states after one step of each size."""
    step = jax.jit(jax.vmap(log_step(PROBLEM, solver), in_axes=(0, None)))
    return np.array([step(LOG_STARTS, h) for h in step_sizes])


def contraction(solver, step_sizes: Sequence[float]) -> Float[np.ndarray, " h"]:
    """The factor by which one step of each size changes the distance."""
    return distance(one_step(solver, step_sizes)) / distance(LOG_STARTS)


def distance_history(solver) -> Float[np.ndarray, " steps"]:
    """The distance at the start and after each step of size `LARGE_STEP`."""
    step = jax.vmap(log_step(PROBLEM, solver), in_axes=(0, None))
    return distance(march(step, LOG_STARTS, [LARGE_STEP], PROBLEM.t1)[0])


def _predictor(axes: Axes, lipschitz: float, nu: float) -> str:
    step_sizes = np.geomspace(1e-5, 1e2, 2801)
    predictor = sp.SPIDeC(nodes="lobatto", num_nodes=21, num_sweeps=0)
    factors = contraction(predictor, step_sizes.tolist())
    bound = np.sqrt(1 + 2 * step_sizes * nu + (step_sizes * lipschitz) ** 2)
    implicit_step_sizes = np.geomspace(1e-2, 10, 31)
    implicit = contraction(sp.ImplicitSPIDeC(), implicit_step_sizes.tolist())
    axes.loglog(step_sizes, factors, label="predictor")
    axes.loglog(step_sizes, bound, "k--", label="its bound, from y = (1, 1)")
    axes.loglog(implicit_step_sizes, implicit, label="ImplicitSPIDeC()")
    axes.axhline(1, color="gray", linewidth=0.5)
    axes.set(title="One step", xlabel="step size h", ylabel="factor on the distance")
    axes.set_ylim(1e-3, 2e2)
    axes.legend()
    return (
        f"The predictor contracts up to h = {step_sizes[factors < 1].max():.2f}, and "
        f"its bound up to {2 * abs(nu) / lipschitz**2:.2f}. The largest ratio of "
        f"factor to bound is {(factors / bound).max():.4f}. From h = 0.01 to 10, the "
        f"factor of ImplicitSPIDeC() lies between {scientific(implicit.min(), 2)} and "
        f"{implicit.max():.3f}."
    )


def _gap(axes: Axes, num_nodes: int, sweeps: Sequence[int]) -> str:
    def distance_after(num_sweeps: int) -> float:
        solver = sp.SPIDeC(nodes="radau", num_nodes=num_nodes, num_sweeps=num_sweeps)
        return distance(one_step(solver, [LARGE_STEP]))[0]

    limit = distance_after(200)
    gaps = np.abs([distance_after(num_sweeps) - limit for num_sweeps in sweeps])
    axes.semilogy(sweeps, gaps, "o-", label="gap")
    axes.semilogy(
        sweeps, LARGE_STEP ** -(np.array(sweeps) + 2), "k--", label="2^−(K+2)"
    )
    axes.set(title=f"h = 2, {num_nodes} Radau nodes", xlabel="sweeps K")
    axes.set_ylabel("gap to the distance after 200 sweeps")
    axes.legend()
    return table(
        f"The gap to the limiting distance, {limit:.6f}, on {num_nodes} nodes.",
        ["sweeps", *map(str, sweeps)],
        [["gap", *(scientific(gap, 2) for gap in gaps)]],
    )


def _long_time(panels: Sequence[Axes], sweeps: Sequence[int], nu: float) -> str:
    ts = np.arange(PROBLEM.t0, PROBLEM.t1 + 1, LARGE_STEP)
    flow = distance_history(sp.SPIDeC(nodes="radau", num_nodes=20, num_sweeps=60))
    histories = {"exact flow": flow}
    for axes, (nodes, family) in zip(panels, FAMILIES.items(), strict=True):
        for num_sweeps in sweeps:
            solver = sp.SPIDeC(nodes=nodes, num_nodes=5, num_sweeps=num_sweeps)
            history = histories[f"{family}, K = {num_sweeps}"] = distance_history(
                solver
            )
            axes.semilogy(ts, history, label=f"K = {num_sweeps}")
        axes.semilogy(ts, flow, "k:", label="exact flow")
        axes.semilogy(ts, flow[0] * np.exp(nu * ts), "k--", label="exp(νt)")
        axes.set(title=f"h = 2, 5 {nodes.title()} nodes", xlabel="t", ylabel="distance")
        axes.set_ylim(1e-17, 10)
    panels[-1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    shown = np.isin(ts, [2, 10, 20, 50])
    return table(
        "The distance over time, with h = 2, 5 nodes and K sweeps.",
        ["", *(f"t = {t:g}" for t in ts[shown])],
        (
            [name, *(scientific(value, 2) for value in history[shown])]
            for name, history in histories.items()
        ),
    )


def run(options: Options) -> Iterator[str]:
    """The predictor against its bound, the gap against sweeps, and the long run."""
    points = {
        "(1, 1)": np.ones(2),
        "the start y⁰": np.exp(LOG_STARTS[0]),
        "the start z⁰": np.exp(LOG_STARTS[1]),
        "the equilibrium": PROBLEM.reference,
    }
    constants = {name: local_constants(y) for name, y in points.items()}
    yield table(
        "The constants of the bound.",
        ["at", "L", "ν"],
        ([name, *(f"{c:.3f}" for c in pair)] for name, pair in constants.items()),
    )
    lipschitz, nu = constants["(1, 1)"]
    figure = new_figure(10, 7)
    top, bottom = figure.subplots(2, 2)
    yield _predictor(top[0], lipschitz, nu)
    yield _gap(top[1], *((11, [4]) if options.toy else (201, range(0, 33, 4))))
    yield _long_time(bottom, [24] if options.toy else range(12, 25, 2), nu)
    yield save(figure, "contractivity", options)
