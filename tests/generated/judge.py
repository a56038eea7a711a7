"""Solve a case, and give a verdict on the result."""

import functools
from dataclasses import dataclass, field

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import spidec_jax as sp
from tests.common import through_diffrax, with_many_inputs

from .families import CLEAN, FAMILIES, NOISY
from .references import PARAMETERS, TRACES

SOLVERS = {"explicit": sp.SPIDeC(), "implicit": sp.ImplicitSPIDeC(), "auto": "auto"}
# Errors are in units of the tolerance. That bounds a step, not their sum.
LIMIT = 100
FAULTS = ("wrong", "failed")


@dataclass(frozen=True)
class Setting:
    solver: str
    route: str = "solve"
    float32: bool = False
    gradients: str | None = None  # "default", "tangents" or "adjoint".

    @property
    def rtol(self):
        return 1e-5 if self.float32 else 1e-6

    def takes(self, case):
        dosed = case.traces is not None and case.traces[1].any()
        if self.route == "diffrax" and (case.unlisted or dosed):
            return False
        if self.float32:
            return not (case.stiff or case.extreme)
        return self.solver != "explicit" or not case.stiff


@dataclass
class Verdict:
    seed: int
    outcome: str  # "right", "wrong", "failed", "excused" or "no reference".
    error: float = np.nan
    steps: int = 0
    note: str = ""
    ratios: dict = field(default_factory=dict)
    ys: np.ndarray | None = None


@functools.cache
def program(family, setting):
    def f(t, y, args):
        return FAMILIES[family][0](t, y, args, jnp)

    def solve(f, y0, ts, args, jump_ts, atol, doses=None):
        options = {"solver": SOLVERS[setting.solver], "throw": False}
        options["jump_ts"] = jump_ts if jump_ts.size else None
        if setting.route == "diffrax":
            options |= {"rtol": setting.rtol, "atol": atol, "max_steps": 100_000}
            if setting.gradients == "tangents":
                options["adjoint"] = diffrax.ForwardMode()
            return through_diffrax(f, y0, ts, args, **options)
        # By default, a model with a traced exponent takes the adjoint.
        if setting.gradients == "tangents":
            options["autodiff"] = "forward"
        return sp.solve(f, y0, ts, args, doses=doses, **options)

    def loss(x, y0, ts, args, jump_ts, atol, weights, picks, traces, units, dose_time):
        args = args | {"k": args["k"] * jnp.exp(x[:PARAMETERS] @ picks)}
        inflow, dose, more = traces + x[PARAMETERS:, None] * units

        def fed(t, y, args):
            return f(t, y, args) + inflow

        model = with_many_inputs(fed, x) if setting.gradients == "adjoint" else fed
        doses = dose_time[None], dose[None]
        solution = solve(model, y0 + more, ts, args, jump_ts, atol, doses)
        return jnp.sum(weights * solution.ys), solution

    if setting.gradients == "tangents":
        return jax.jit(jax.jacfwd(loss, has_aux=True))
    if setting.gradients:
        return jax.jit(jax.grad(loss, has_aux=True))
    return jax.jit(functools.partial(solve, f))


def attempt(reference, setting, scale):
    """The solution, the gradient if asked for, and the message of a failure."""
    case, dtype = reference.case, np.float32 if setting.float32 else np.float64
    inputs = case.y0, case.ts, case.args, case.jump_ts, np.array(case.atol * scale)
    if setting.gradients:
        traces = case.traces, reference.trace_units, np.array(case.dose_time)
        inputs = np.zeros(PARAMETERS + len(TRACES)), *inputs, *reference.loss, *traces
    inputs = jax.tree.map(lambda x: x.astype(dtype) if x.dtype == float else x, inputs)
    result = program(case.family, setting)(*inputs)
    gradient, solution = result if setting.gradients else (None, result)
    if setting.route == "solve":
        return solution, gradient, "" if solution.success else solution.message
    success = solution.result == diffrax.RESULTS.successful
    return solution, gradient, "" if success else diffrax.RESULTS[solution.result]


def absolute_tolerance(reference, setting):
    floor = reference.case.floor
    if setting.route == "diffrax":
        floor = np.full_like(floor, reference.case.atol / setting.rtol)
    if setting.float32:  # Its rounding noise lies near 1e-7 of the largest value.
        noisy = reference.case.floor >= NOISY
        floor = np.maximum(floor, np.where(noisy, 1e-2, CLEAN))
    return setting.rtol * floor * reference.scale


def distance(got, exact, rtol, atol):
    if got is None or not np.isfinite(got).all():
        return np.inf
    return np.max(np.abs(got - exact) / (atol + rtol * np.abs(exact)))


def compare(got, opinion, rtol, atol, limit):
    """The outcome and the error. It takes two references that agree to convict."""
    if opinion(0) is None:
        return "no reference", np.nan
    error = distance(got, opinion(0), rtol, atol)
    if error <= limit:
        return "right", error
    if distance(opinion(1), opinion(0), rtol, atol) > error / 10:
        return "no reference", np.nan
    return "wrong", error


def judge(reference, setting):
    case, exact, rtol = reference.case, reference.values(0), setting.rtol
    if exact is None:
        if setting.gradients:
            return Verdict(case.seed, "no reference")
        failure = attempt(reference, setting, case.y0.max() or 1.0)[2]
        outcome = "excused" if failure else "no reference"
        return Verdict(case.seed, outcome, note=failure)

    solution, gradient, failure = attempt(reference, setting, reference.scale)
    ys, steps = np.asarray(solution.ys, float), int(solution.stats["num_steps"])
    verdict = Verdict(case.seed, "failed", steps=steps, note=failure, ys=ys)
    if failure:
        if exact.min() < -NOISY * reference.scale:
            verdict.outcome = "excused"
        return verdict

    atol = absolute_tolerance(reference, setting)
    outcome, error = compare(ys, reference.values, rtol, atol, LIMIT)
    if outcome == "wrong":
        peers = reference.peers(rtol, tuple(atol.tolist())).items()
        errors = (f"{x} {distance(y, exact, rtol, atol):.2g}" for x, y in peers)
        verdict.note = "SciPy's errors: " + ", ".join(errors)
    elif ys.min() < 0:
        outcome, verdict.note = "wrong", "a negative value"
    elif setting.gradients and outcome == "right":
        outcome, error, verdict.note = judge_gradient(reference, setting, gradient)
    verdict.outcome, verdict.error = outcome, error
    return verdict


def judge_gradient(reference, setting, gradient):
    """The outcome, the error and a note, of the worst entry that has a reference."""
    # Each input is in units of an ordinary change, so a slope has those of the loss.
    atol = setting.rtol * np.sum(reference.loss[0] * reference.values(0))
    names, entries = [f"rate {k}" for k in range(PARAMETERS)] + list(TRACES), []
    for index, (name, got) in enumerate(zip(names, np.array(gradient), strict=True)):
        trace = index - PARAMETERS
        if name == "dose" and setting.route == "diffrax":
            continue
        slope = functools.partial(reference.slope, index)
        outcome, error = compare(got, slope, setting.rtol, atol, LIMIT)
        if outcome != "right" and trace >= 0:
            if reference.is_at_a_cusp(trace):
                continue
            # What is magnified on the way is right relative to its own peak.
            times = reference.magnification(trace)
            finer = max(times, reference.excess(trace))
            slope = functools.partial(reference.slope, index, magnification=finer)
            outcome, error = compare(got, slope, setting.rtol, times * atol, LIMIT)
            # Differences that depend this much on their step show no slope at all.
            if outcome == "wrong" and not np.isclose(slope(0), slope(1), 0.01, atol):
                outcome = "no reference"
        if not np.isfinite(got):
            outcome, error = "wrong", np.inf
        if outcome != "no reference":
            entries.append((outcome, error, f"{name}: {got}, against {slope(0)}"))
    return max(entries, key=lambda x: x[1], default=("no reference", np.nan, ""))


def step_ratios(verdict, reference):
    """Our attempted steps over the accepted steps of the better peer, and of RK45."""
    counts = reference.steps()
    counts = {"best": min(counts.values()), "RK45": counts["RK45"]}
    return {name: verdict.steps / n for name, n in counts.items() if n < np.inf}
