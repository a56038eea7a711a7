"""NumPyro's NUTS on an SEIR model, compiling included, against Tsit5 at equal error.

Each contender takes the tolerance at which its gradient, about the true rates, errs by
`ERROR`. Each chain runs in a new process.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp
from spidec_jax import problems

from .compare import diffrax_solve
from .measure import in_new_process, print_table

ERROR = 1e-5
_SEIR, _PEOPLE = problems.seir(), 10_000
_TS = np.linspace(_SEIR.t0, _SEIR.t1, 51)
_CONTENDERS = "SPIDeC()", "Tsit5, reverse", "Tsit5, forward"


def _cases(name: str) -> Callable[[Any, Any], Any]:
    """From a tolerance and the rates, to the infectious at each later time."""
    if name == "SPIDeC()":

        def solve(rtol: Any, y0: Any, rates: Any) -> Any:
            return sp.solve(_SEIR.f, y0, _TS, rates, rtol=rtol, throw=False).ys[1:]
    else:
        reverse = diffrax.RecursiveCheckpointAdjoint(96)
        adjoint = diffrax.ForwardMode() if "forward" in name else reverse
        options = {"log": False, "smallest": 1 / _PEOPLE, "adjoint": adjoint}
        solve = diffrax_solve(_SEIR, diffrax.Tsit5(), _TS, **options)
    y0 = jnp.asarray(_SEIR.y0)
    return lambda tolerance, rates: _PEOPLE * solve(tolerance, y0, rates)[:, 2]


def _tolerance(name: str, observed: np.ndarray, toy: bool) -> float:
    """Interpolated, for the worst gradient of the log-likelihood at eight points."""
    noise = np.random.default_rng(1).standard_normal((8, len(_SEIR.args)))

    def gradients(name: str) -> Callable[[float], np.ndarray]:
        def loss(rates: Any, tolerance: Any) -> Any:
            mean = _cases(name)(tolerance, rates)
            return (mean - observed * jnp.log(mean)).sum()

        derived = jax.jit((jax.jacfwd if "forward" in name else jax.grad)(loss))
        points = _SEIR.args * np.exp(0.03 * noise)
        return lambda tolerance: np.array([derived(x, tolerance) for x in points])

    if toy:
        return ERROR
    exact, own = gradients("Tsit5, forward")(1e-13), gradients(name)
    tolerances = np.geomspace(1e-9, 1e-2, 15)
    errors = [np.abs(own(x) - exact).max() / np.abs(exact).max() for x in tolerances]
    errors = np.log(np.maximum.accumulate(errors))
    return float(np.exp(np.interp(np.log(ERROR), errors, np.log(tolerances))))


def _observed() -> np.ndarray:
    mean = jax.jit(_cases("Tsit5, forward"))(1e-10, _SEIR.args)
    return np.random.default_rng(0).poisson(mean)


def sample(name: str, tolerance: float, draws: int, observed: list[int]) -> tuple:
    """The seconds in all, and the gradients that were taken after the warm-up."""
    import numpyro
    import numpyro.distributions as dist

    jax.config.update("jax_enable_x64", True)
    cases, counts = _cases(name), np.array(observed)

    def model() -> None:
        rates = numpyro.sample("rates", dist.LogNormal(np.log(_SEIR.args), 0.5))
        mean = dist.Poisson(cases(tolerance, rates), validate_args=False)
        numpyro.sample("cases", mean, obs=counts)

    kernel = numpyro.infer.NUTS(
        model,
        init_strategy=numpyro.infer.init_to_median,
        forward_mode_differentiation="forward" in name,
    )
    chain = numpyro.infer.MCMC(
        kernel, num_warmup=draws, num_samples=draws, progress_bar=False
    )
    start = time.perf_counter()
    chain.run(jax.random.key(0), extra_fields=["num_steps"])
    steps = int(chain.get_extra_fields()["num_steps"].sum())
    return time.perf_counter() - start, steps


def nuts(toy: bool, out: Path) -> None:
    """1,000 draws after as many to warm up, in three rates, from 50 counts."""
    observed, rows = _observed(), []
    for name in _CONTENDERS[: 1 if toy else None]:
        tolerance = _tolerance(name, observed, toy)
        inputs = name, tolerance, 5 if toy else 1000, observed.tolist()
        rows.append((name, tolerance, *in_new_process(sample, *inputs)))
    print_table(
        ["solver", "tolerance", "gradients after warm-up", "time, s", "time over ours"],
        [
            [name, f"{x:.0e}", f"{steps:,}", f"{s:.1f}", f"{s / rows[0][2]:.2f}"]
            for name, x, s, steps in rows
        ],
    )
