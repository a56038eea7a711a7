"""Whether a search succeeded, and what to tell the user."""

from collections.abc import Sequence

import numpy as np

from ..._solution import raise_or_warn
from ..data.experiment import locate
from ..prediction.stages import Start
from ..problem import Problem
from ..result import FitResult
from ..search.objective import Point
from .summary import listed
from .uncertainty import NOT_IDENTIFIED, Uncertainty, estimate_uncertainty

_SAME_LOSS = 0.01  # Starts that end closer than this found the same minimum.


def report(
    problem: Problem,
    point: Point,
    wrong: np.ndarray,
    left: float,
    nlls: Sequence[float],
) -> FitResult:
    """`wrong` and `left` are as `settle` gives them."""
    objective, parameters, noise = problem.objective, problem.parameters, problem.noise
    uncertainty, flags = Uncertainty.unknown(point), {}
    fault = _find_fault(point, wrong, left)
    if fault is None:
        found = estimate_uncertainty(objective, point)
        flags = {
            label: flag
            for label, flag in zip(parameters.labels, found.flags, strict=True)
            if flag is not None
        }
        flat = np.linalg.norm(point.reduced.norms) < 1
        if flat and set(found.flags) == {NOT_IDENTIFIED}:
            fault = (
                "no parameter changes the predictions here. Try a better guess or more "
                "`starts`, and check that the model reads its `params`."
            )
        else:
            uncertainty = found
    if fault is not None:
        message = f"Not converged: {fault}"
    elif flags:
        message = f"Converged, but with no standard error for {listed(flags)}."
    else:
        message = "Converged."
    if fault is None and noise.given is None:
        for name, limit in _limits_reached(problem, point).items():
            flags[name], message = limit, f"{message} The {name} is {limit}."

    if objective.simulation.fixed_steps:  # Warn if they are too long for the model.
        for solution in objective.linearize(point.values).solutions:
            raise_or_warn(solution, throw=False, fixed=True)

    params = parameters.as_dict(point.values) | problem.held
    held = {
        name: np.zeros(np.shape(x)) if np.ndim(x) else 0.0
        for name, x in problem.held.items()
    }
    stderr = parameters.as_dict(uncertainty.errors) | held
    missed = (point.mean - noise.measured)[~noise.censored]
    return FitResult(
        params={name: params[name] for name in problem.params},
        stderr={name: stderr[name] for name in problem.params},
        flags=flags,
        names=parameters.labels,
        scale=problem.scale
        if noise.given is not None
        else _shown(problem, point.scales),
        sse=float(missed @ missed),
        nll=point.loss,
        success=fault is None,
        message=message,
        start_nlls=np.array(nlls),
        starts_at_best=int(
            np.sum(np.array(nlls) <= point.loss + _SAME_LOSS + point.jitter)
        ),
        _values=point.values,
        _mean=point.mean,
        _scales=point.scales,
        _uncertainty=uncertainty,
        _problem=problem,
    )


def explain_failure(problem: Problem) -> str:
    objective = problem.objective
    experiments, parameters, noise = (
        problem.experiments,
        problem.parameters,
        problem.noise,
    )
    linearized = objective.linearize(parameters.guess)
    for index in np.flatnonzero(~linearized.solved).tolist():
        experiment = experiments[index]
        own = parameters.local.unflatten(
            parameters.of_each(parameters.guess, len(experiments))[index]
        )
        Start(problem.known[index], experiment.y0)(own)  # No steady state says why.
        which = f" for experiment {problem.titles[index]!r}" * (len(experiments) > 1)
        return (
            f"The model cannot be solved at the guess{which}: try another guess, in "
            f"the data's units. {objective.simulation.message(linearized, index)}"
        )
    mean, slopes = (x[problem.cells.index] for x in linearized[:2])
    with np.errstate(all="ignore"):
        impossible = ~np.isfinite(noise.nll(mean, noise.any_scale))
    if impossible.any():
        value = np.exp(mean[impossible][0]) if noise.log else mean[impossible][0]
        return (
            f"At the guess, the model predicts {value:g} for "
            f"{locate(experiments, impossible)}, which {noise.name} noise cannot turn "
            "into the measured value. Change the guess or `y0`, or write NaN there."
        )
    infinite = parameters.pattern.total(objective.by_block(~np.isfinite(slopes))) > 0
    return (
        "At the guess, the model has no finite derivative in "
        f"{listed(np.array(parameters.labels)[infinite])}. Look for a root or a power "
        "of something that is zero, or change the guess."
    )


def _find_fault(point: Point, wrong: np.ndarray, left: float) -> str | None:
    if wrong.any():
        labels = listed(map(repr, np.array(point.parameters.labels)[wrong].tolist()))
        how = "wrong" if point.linear.norms[wrong].any() else "zero"
        return (
            f"the loss depends on {labels}, but its derivative is {how}. Look for a "
            "comparison in `observe` or `y0`, rounding, `stop_gradient` or a custom "
            "derivative. Write a switch as a smooth function, such as "
            "`jax.nn.sigmoid`, or name that parameter in `fixed`."
        )
    if left:
        return (
            f"the loss could still fall by about {left:.2g}. Try a better guess, "
            "more `starts` or `max_iterations`, or a smaller `rtol` or larger "
            "`max_steps` for the solver."
        )
    return None


def _limits_reached(problem: Problem, point: Point) -> dict[str, str]:
    noise, limits = problem.noise, {}
    for group, (own, _) in enumerate(noise.groups()):
        of = f" of {problem.cells.outputs[group]}" * (problem.scale is not None)
        if limit := own.limit_reached(point.scales[group]):
            limits[noise.scale_name + of] = limit
    return limits


def _shown(problem: Problem, scales: np.ndarray) -> object:
    """In the form in which `scale` would be given."""
    parts = [x if problem.scale else float(x[0]) for x in np.atleast_2d(scales.T)]
    return tuple(parts) if scales.ndim > 1 else parts[0]
