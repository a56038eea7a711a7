"""Values and gradients from the device, against SciPy's from the host."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import least_squares

import spidec_jax as sp
from spidec_jax._kernel.fuse import in_kernel
from spidec_jax._kernel.limits import checked_platform
from spidec_jax._model.precision import limits_of
from spidec_jax._xla.exp import times_exp

from ..measure import relative_error
from . import models
from .models import Model

_RTOL = {"float32": 1e-5, "float64": 1e-8}
_PROMISED = 100
"""A result is right within this many times `rtol`."""
_FIT_LIMIT = 1e-3
"""A fit stops far within its standard errors, which here are a few per cent."""
_STARTS = np.array([1, 0.8, 1.3])
"""Multiples of a model's start. The batch repeats them."""
_COPIES = 100
"""With this many repeats, the batch spans several of a kernel's blocks."""

Findings = Iterator[tuple[str, float, float]]
"""What was checked, its error, and the most that is right."""
Route = Callable[[Model, Any, Any, float], Any]
"""From the starts, the rates and rtol, to each member's rows after the first."""


def _batch(fused: bool, model: Model, starts: Any, rates: Any, rtol: float) -> Any:
    options = {"solver": model.solver, "rtol": rtol, "fused": fused}
    return sp.solve_batch(model.f, starts, model.ts, rates, **options).ys[:, 1:]


def _diffeqsolve(model: Model, starts: Any, rates: Any, rtol: float) -> Any:
    def one(y0: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(model.stacked),
            model.solver,
            *model.ts[[0, -1]],
            None,
            y0,
            rates,
            saveat=diffrax.SaveAt(ts=model.ts[1:]),
            stepsize_controller=diffrax.PIDController(rtol, 1e-9 * rtol),
            throw=False,
        ).ys

    return jax.vmap(one)(starts)


def _steady(model: Model, starts: Any, rates: Any, rtol: float) -> Any:
    settle = partial(sp.steady_state, model.f, args=rates, rtol=rtol, throw=False)
    return jax.vmap(settle)(starts)[:, None]


def _solves(route: Route, model: Model, dtype: str, toy: bool) -> Findings:
    """The rows, and the gradient of their sum with each divided by its true value."""
    rtol, copies = _RTOL[dtype], 2 if toy else _COPIES
    distinct = np.outer(_STARTS, model.y0)

    def exact(rates: np.ndarray) -> np.ndarray:
        return np.concatenate([[model.exact(y0, rates) for y0 in distinct]] * copies)

    starts, rates = jnp.asarray(np.tile(distinct, (copies, 1))), model.rates
    truth, solve = exact(rates), partial(route, model, starts, rtol=rtol)
    ys = jax.jit(solve)(rates)
    assert ys.dtype == dtype, ys.dtype
    yield "values", relative_error(ys, truth), _PROMISED * rtol

    gradient = jax.jit(jax.grad(lambda rates: (solve(rates) / truth).mean()))(rates)
    # Each of a few rates alone; or of many, a few random changes.
    shares = np.random.default_rng(0).normal(size=(3, *rates.shape))
    changes = rates * (np.eye(len(rates)) if rates.ndim == 1 else shares)
    step = 3e-5
    slopes = np.array(
        [
            ((exact(rates + step * x) - exact(rates - step * x)) / truth).mean()
            for x in changes
        ]
    ) / (2 * step)
    found = np.array([np.sum(np.asarray(gradient, float) * x) for x in changes])
    yield "gradient", abs(found - slopes).max() / abs(slopes).max(), _PROMISED * rtol


def _underflow(fused: bool, dtype: str, toy: bool) -> Findings:
    """Two compartments that fall by 1,000 e-folds or more, against the closed form."""

    def absorption(t: Any, y: Any, k: Any) -> list:
        return [-k * y[0], k * y[0] - y[1]]

    rtol, k, end = _RTOL[dtype], np.linspace(1.5, 3, 4 if toy else _COPIES), 1000
    options = {"in_axes": (None, 0), "rtol": rtol, "fused": fused}
    logs = sp.solve_batch(absorption, [1.0, 0], [0, end], k, **options).log_ys[:, 1]
    exact = np.column_stack([-k * end, np.log(k / (k - 1)) - end])
    yield "log y", relative_error(logs, exact), rtol


def _fit(dtype: str, toy: bool) -> Findings:
    model = models.SEIR._replace(ts=np.linspace(0, 80, 21))
    infectious = model.exact(model.y0, model.rates)[:, 2]
    observed = infectious + np.random.default_rng(0).normal(0, 0.003, len(infectious))

    def rates(contact: Any, recovery: Any) -> list:
        return [contact, model.rates[1], recovery]

    def residuals(x: np.ndarray) -> np.ndarray:
        return model.exact(model.y0, np.array(rates(*x)))[:, 2] - observed

    guess = {"contact": 0.5, "recovery": 0.25}
    best = least_squares(residuals, [*guess.values()], xtol=1e-12, diff_step=1e-6).x
    data = sp.Experiment(
        model.ts[1:], observed, y0=model.y0, t0=0, observe=lambda t, y, p: y[2]
    )
    result = sp.fit(lambda t, y, p: model.f(t, y, rates(**p)), data, guess)
    found = [result.params[name] for name in guess]
    yield "estimates", relative_error(found, best), _FIT_LIMIT


def _functions(fused: bool, dtype: str, toy: bool) -> Findings:
    """Against NumPy, over the range of a step. A kernel has its own versions."""
    reach = 0.9 * np.log(np.finfo(dtype).max)
    x = np.concatenate([np.linspace(-1, 1, 512), np.linspace(-reach, reach, 512)])
    x = x.astype(dtype)
    y = np.exp(x)

    def evaluate(x: Any, y: Any) -> list:
        return [jnp.exp(x), times_exp(jnp.ones_like(x), x), jnp.log(y), jnp.sqrt(y)]

    def in_a_loop(*inputs: Any) -> list:
        """Only loops go into a kernel."""
        return lax.fori_loop(0, 1, lambda *_: evaluate(*inputs), [inputs[0]] * 4)

    run: Callable = evaluate
    if fused:
        platform = jax.default_backend().replace("gpu", "cuda")
        run = partial(
            in_kernel, checked_platform(platform, jax.devices(), 1), in_a_loop
        )
    exp, own_exp, log, sqrt = (np.asarray(z, float) for z in jax.jit(run)(x, y))
    x, y, limit = x.astype(float), y.astype(float), limits_of(x).rounding
    # The rounding of x itself costs exp(x) this factor, and log y has the same error.
    condition = 1 + abs(x)
    yield "exp", (abs(exp / np.exp(x) - 1) / condition).max(), limit
    yield "the solver's exp", relative_error(own_exp, np.exp(x)), limit
    yield "log", (abs(log - np.log(y)) / condition).max(), limit
    yield "sqrt", relative_error(sqrt, np.sqrt(y)), limit


def _on_both_paths(name: str, check: Callable[[bool], Callable]) -> dict[str, Callable]:
    return {name: check(False), f"{name}, fused": check(True)}


def _batch_of(model: Model) -> Callable[[bool], Callable]:
    return lambda fused: partial(_solves, partial(_batch, fused), model)


CHECKS: dict[str, Callable[[str, bool], Findings]] = {
    **_on_both_paths("Explicit SEIR", _batch_of(models.SEIR)),
    **_on_both_paths("Implicit Robertson", _batch_of(models.ROBERTSON)),
    **_on_both_paths("Functions", lambda fused: partial(_functions, fused)),
    "64 species, with a matrix product": _batch_of(models.COMMUNITY)(False),
    **_on_both_paths("Switches", _batch_of(models.HARVEST)),
    **_on_both_paths("Underflow", lambda fused: partial(_underflow, fused)),
    "`diffeqsolve`, explicit": partial(_solves, _diffeqsolve, models.SEIR),
    "`diffeqsolve`, implicit": partial(_solves, _diffeqsolve, models.ROBERTSON),
    "`steady_state`": partial(_solves, _steady, models.CHEMOSTAT),
    "`fit`": _fit,
}
"""Each takes the precision, and whether the run is a toy."""
