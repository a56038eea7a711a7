"""Building the `FitResult`: whether the search succeeded, and its messages."""

import itertools
from typing import Any

import numpy as np

from .._solution import raise_or_warn
from .data.arguments import listed
from .data.experiment import locate
from .prediction.stages import Start
from .report.uncertainty import NOT_IDENTIFIED, Uncertainty
from .report.wald import tested_uncertainty
from .search.minimum_check import Minimum
from .search.multistart import SAME_LOSS
from .search.objective import Objective, Point
from .search.problem import Problem


def result_fields(problem: Problem, minimum: Minimum) -> dict[str, Any]:
    fields, point = search_fields(problem, problem.objective, minimum), minimum.point
    if fields["success"] and problem.noise.given is None:
        for name, limit in _limits_reached(problem, point).items():
            fields["flags"][name] = limit
            fields["message"] += f" The {name} is {limit}."
    return fields | data_fields(problem, point, point.scales)


def search_fields(
    problem: Any, objective: Objective, minimum: Minimum
) -> dict[str, Any]:
    """The fields of a `FitResult` on the parameters. `problem` names them."""
    point, wrong_derivative, remaining_gain, nlls = minimum
    parameters = problem.parameters
    uncertainty, flags = Uncertainty.unknown(point), {}
    unsupported = np.zeros(len(point.values), bool)
    failure = _failure_reason(point, wrong_derivative, remaining_gain)
    if failure is None:
        found, unsupported = tested_uncertainty(objective, point)
        flags = {
            label: flag
            for label, flag in zip(parameters.labels, found.flags, strict=True)
            if flag is not None
        }
        flat = np.linalg.norm(point.reduced.norms) < 1
        if flat and set(found.flags) == {NOT_IDENTIFIED}:
            failure = (
                "no parameter changes the predictions here. Try a better guess or more "
                "`starts`, and check that the model reads its `params`."
            )
        else:
            uncertainty = found
    if failure is not None:
        message = f"Not converged: {failure}"
    elif flags:
        message = f"Converged, but with no standard error for {listed(flags)}."
    else:
        message = "Converged."

    params = parameters.as_dict(point.values) | problem.held
    held = {
        name: np.zeros(np.shape(x)) if np.ndim(x) else 0.0
        for name, x in problem.held.items()
    }
    stderr = parameters.as_dict(uncertainty.errors) | held
    return dict(
        params={name: params[name] for name in problem.params},
        stderr={name: stderr[name] for name in problem.params},
        flags=flags,
        needs_profile=tuple(itertools.compress(parameters.labels, unsupported)),
        names=parameters.labels,
        nll=point.loss,
        success=failure is None,
        message=message,
        start_nlls=np.array(nlls),
        starts_at_best=int(
            np.sum(np.array(nlls) <= point.loss + SAME_LOSS + point.loss_error)
        ),
        _values=point.values,
        _uncertainty=uncertainty,
        _problem=problem,
    )


def data_fields(problem: Problem, point: Point, scales: np.ndarray) -> dict[str, Any]:
    """The fields of a `FitResult` on the measurements."""
    objective, noise = problem.objective, problem.noise
    if objective.simulation.fixed_steps:  # Warn if they are too long for the model.
        for solution in objective.linearize(point.values).solutions:
            raise_or_warn(solution, throw=False, fixed=True)
    residuals = (point.mean - noise.measured)[~noise.censored]
    estimated = noise.given is None
    return dict(
        scale=_scale_as_argument(problem, scales) if estimated else problem.scale,
        sse=float(residuals @ residuals),
        _mean=point.mean,
        _scales=scales,
    )


def explain_failure(problem: Problem) -> str:
    """The error message for a fit whose objective fails at every start."""
    objective = problem.objective
    experiments, parameters = problem.experiments, problem.parameters
    noise = problem.noise
    linearized = objective.linearize(parameters.guess)
    if not linearized.solved.all():
        index = int(linearized.solved.argmin())
        experiment = experiments[index]
        own = parameters.local.unflatten(
            parameters.per_experiment(parameters.guess, len(experiments))[index]
        )
        # If `y0` finds no steady state, this raises an error that says why.
        Start(problem.known[index], experiment.y0)(own)
        which = f" for experiment {problem.titles[index]!r}" * (len(experiments) > 1)
        return (
            f"The model cannot be solved at the guess{which}: try another guess, in "
            f"the data's units. {objective.simulation.message(linearized, index)}"
        )
    mean, slopes = (
        x[problem.cells.index] for x in (linearized.mean, linearized.slopes)
    )
    with np.errstate(all="ignore"):
        impossible = ~np.isfinite(noise.nll(mean, noise.unit_scale))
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


def _failure_reason(
    point: Point, wrong_derivative: np.ndarray, remaining_gain: float
) -> str | None:
    if wrong_derivative.any():
        labels = listed(
            map(repr, np.array(point.parameters.labels)[wrong_derivative].tolist())
        )
        how = "wrong" if point.linear.norms[wrong_derivative].any() else "zero"
        return (
            f"the loss depends on {labels}, but its derivative is {how}. Look for a "
            "comparison in `observe` or `y0`, rounding, `stop_gradient` or a custom "
            "derivative. Write a switch as a smooth function, such as "
            "`jax.nn.sigmoid`, or name that parameter in `fixed`."
        )
    if remaining_gain:
        return (
            f"the loss could still fall by about {remaining_gain:.2g}. Try a better "
            "guess, more `starts` or `max_iterations`, or a smaller `rtol` or larger "
            "`max_steps` for the solver."
        )
    return None


def _limits_reached(problem: Problem, point: Point) -> dict[str, str]:
    """A flag for each estimated noise scale that is on a limit of its range."""
    noise, limits = problem.noise, {}
    for group, (own, _) in enumerate(noise.groups()):
        of = f" of {problem.cells.outputs[group]}" * (problem.scale is not None)
        if limit := own.limit_reached(point.scales[group]):
            limits[noise.scale_name + of] = limit
    return limits


def _scale_as_argument(problem: Problem, scales: np.ndarray) -> object:
    """The estimated `scales` in the form that the argument `scale` takes."""
    parts = [x if problem.scale else float(x[0]) for x in np.atleast_2d(scales.T)]
    return tuple(parts) if scales.ndim > 1 else parts[0]
