"""Both paths and Diffrax's `vmap`, on batches with varied rates, at equal error."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp
from spidec_jax.problems import Problem

from ..compare import diffrax_solve
from ..measure import relative_error, sweep
from . import models
from .models import Model

PATHS = "default", "fused"
ERRORS = {"float32": 1e-4, "float64": 1e-6}
"""The measured error at which times are compared."""
_FIRST_TOLERANCE = 1e-4
_CHECKED = 16
"""Members whose error is measured against SciPy."""
_TOO_LONG = 15.0
"""After two runs, the last of over this many seconds, no tighter tolerance is tried."""


class Race(NamedTuple):
    model: Model
    dtype: str
    """The precision, where the device has it."""
    peers: dict[str, tuple[type, bool]]
    """Diffrax's settings: the solver, and whether it solves for log y."""


RACES = {
    "Lotka–Volterra": Race(
        models.PREDATION,
        "float32",
        {
            "Dopri8, log y": (diffrax.Dopri8, True),
            "Tsit5, log y": (diffrax.Tsit5, True),
            "Tsit5": (diffrax.Tsit5, False),
        },
    ),
    "Robertson": Race(
        models.ROBERTSON._replace(ts=np.array([0, 1e4])),
        "float64",
        {"Kvaerno5": (diffrax.Kvaerno5, False), "Kvaerno3": (diffrax.Kvaerno3, False)},
    ),
}


def compiled(race: Race, contender: str, members: int) -> Callable[[], float]:
    """Compile a path or a peer. The result times it: seconds at one of `ERRORS`."""
    model = race.model
    noise = np.random.default_rng(0).standard_normal((members, len(model.rates)))
    rates = model.rates * np.exp(0.1 * noise)
    exact = np.array([model.exact(model.y0, k) for k in rates[:_CHECKED]])

    def ours(rtol: Any, rates: Any) -> Any:
        return sp.solve_batch(
            model.f,
            model.y0,
            model.ts,
            rates,
            in_axes=(None, 0),
            solver=model.solver,
            rtol=rtol,
            fused=contender == "fused",
        ).ys[:, 1:]

    def theirs(tolerance: Any, rates: Any) -> Any:
        solver, log = race.peers[contender]
        problem = Problem(f=model.stacked, y0=model.y0, args=None, t1=model.ts[-1])
        one = diffrax_solve(problem, solver(), model.ts, log=log, smallest=exact.min())
        return jax.vmap(partial(one, tolerance, jnp.asarray(model.y0)))(rates)

    def error_of(ys: Any) -> float:
        """A setting counts only if every member succeeds."""
        ys = np.asarray(ys)
        return relative_error(ys, exact) if np.isfinite(ys).all() else np.inf

    rates, number = jnp.asarray(rates), partial(np.asarray, dtype=jnp.result_type(0.0))
    program = jax.jit(ours if contender in PATHS else theirs)
    program = program.lower(number(_FIRST_TOLERANCE), rates).compile()

    def run(tolerance: float) -> Any:
        return program(number(tolerance), rates)

    def seconds() -> float:
        jax.block_until_ready(run(_FIRST_TOLERANCE))  # This also loads the kernels.
        error = ERRORS[rates.dtype.name]
        curve = sweep(
            contender, run, error_of, [error], _TOO_LONG, start=_FIRST_TOLERANCE
        )
        return curve.time_at(error)

    return seconds
