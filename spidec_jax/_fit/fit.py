"""`fit`: check the arguments, search from each start, and build the result."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import tqdm

from .._inputs.options import whole_number
from .data.arguments import as_mapping
from .data.experiment import Experiment, read_experiments
from .outcome import data_fields, explain_failure, result_fields, search_fields
from .parameters import read_names
from .population.model import Model
from .population.search import find_population, pooled_fits, with_scales
from .population.subjects import Subjects
from .population_result import Population, PopulationResult
from .prediction.settings import check_option_names
from .prediction.simulation import Simulation
from .result import FitResult
from .search.levenberg_marquardt import levenberg_marquardt
from .search.minimum_check import Minimum, verify_minimum
from .search.multistart import Descent, best_of, combine, run, search_all
from .search.objective import Objective
from .search.optax_descent import OptaxDescent
from .search.problem import Problem

_MAX_COUNT = 10**9
"""The largest `starts` or `max_iterations` that is accepted."""


def fit(
    f: Callable,
    data: Experiment | Sequence[Experiment],
    params: Mapping[str, Any],
    *,
    noise: str = "normal",
    scale: Any = None,
    fixed: str | Iterable[str] = (),
    individual: str | Iterable[str] = (),
    random: str | Iterable[str] = (),
    correlated: bool | Iterable[str] = False,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    optimizer: Any = None,
    max_iterations: int | None = None,
    starts: int = 1,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> FitResult:
    """Estimate a model's parameters from measurements, by maximum likelihood.

    Args:
        f: The model, `f(t, y, params)`. Its `params` is a dict of the parameters and
            the experiment's constants.
        data: An `Experiment`, or a list of them that share the parameters.
        params: A dict of starting guesses, each a number or an array.
        noise: "normal", "lognormal", "proportional", "combined", "poisson" or
            "negative_binomial".
        scale: The standard deviation of normal noise, or that of the logarithm for
            lognormal noise; b in the proportional deviation b·μ; the pair (a, b) in
            the combined variance a² + (b·μ)²; or the dispersion φ in the negative
            binomial's variance μ + μ²/φ. None estimates one for all outputs, and
            "per_output" one for each. A known one is a number, one for each output,
            the shape of `observed`, or a list with one such array for each experiment.
        fixed: The names in `params` to hold at their values.
        individual: The names in `params` that have one value for each experiment. The
            guess is one for all, a list in their order, or a dict by their names.
        random: The names in `params` that have a random effect: a subject's value is
            the typical one times exp(η), where η is normal. Each experiment is a
            subject. The fit is by first-order conditional estimation with interaction.
        correlated: Estimate the correlations of all random effects, or of those named.
        bounds: A dict of pairs `(lower, upper)`, with None for no limit. Without an
            entry, a parameter is positive. A negative lower bound lets it change sign.
        optimizer: An Optax optimizer. The default is Levenberg-Marquardt.
        max_iterations: The limit for each local search: by default 300, or 5,000 with
            an `optimizer`.
        starts: How many starts to try: the guess, and others within a factor of 10 of
            it, or between a parameter's bounds if they are finite and not from zero.
        seed: The seed of the random starts.
        progress: Show a progress bar.
        **options: Passed to `solve`. Here `rtol` defaults to 1e-8 (1e-5 in float32),
            and `max_steps` to 10,000.

    Returns:
        A `FitResult`, or with `random` a `PopulationResult`. Check its `success`,
        `flags` and `needs_profile`.

    Raises:
        ValueError: For bad input, or if the model fails at every start.

    Examples:
        >>> import spidec_jax as sp
        >>> def logistic(t, y, p):
        ...     return p["rate"] * y * (1 - y / p["capacity"])
        >>> data = sp.Experiment([0, 2, 4, 6, 8, 10], [2, 9, 31, 70, 91, 99], y0=2.0)
        >>> result = sp.fit(logistic, data, {"rate": 1.0, "capacity": 50.0})
        >>> result.success, round(result.params["rate"], 2)
        (True, 0.78)
    """
    params = as_mapping(params, "params")
    check_option_names(options, "fit")
    problem = Problem(
        f=f,
        experiments=read_experiments(data),
        is_list=not isinstance(data, Experiment),
        params=params,
        noise_name=noise,
        scale=scale,
        fixed=read_names(fixed, "fixed", params),
        bounds=bounds,
        individual=read_names(individual, "individual", params),
        options=options,
    )
    descend, starts = choose_descent(optimizer, max_iterations), read_starts(starts)
    random = read_names(random, "random", params)
    correlated = _read_correlated(correlated, random)
    if random:
        model = Model.of(problem, random, correlated)
        return _fit_population(model, descend, starts, seed, progress)
    parameters, count = problem.parameters, len(problem.noise.measured)
    if count < len(parameters.guess):
        raise ValueError(
            f"{count} measurements cannot determine {len(parameters.guess)} "
            "parameters. Name some in `fixed`."
        )

    objective, guesses = problem.objective, parameters.draw_starts(starts, seed)
    found = find_minimum(objective, guesses, descend, progress, problem.simulation)
    if found is None:
        raise ValueError(explain_failure(problem))
    return FitResult(**result_fields(problem, found))


def _fit_population(
    model: Model, descend: Descent, starts: int, seed: int, progress: bool
) -> PopulationResult:
    pooled = pooled_fits(model, starts, seed, descend, progress)
    if (best := best_of(pooled)) is None:
        raise ValueError(explain_failure(model.conditional))
    model = with_scales(model, best)
    with tqdm.tqdm(desc="population", unit=" points", disable=not progress) as bar:

        def report(loss: float) -> None:
            bar.set_postfix_str(f"NLL {loss:.3f}", refresh=False)
            bar.update()

        if (found := find_population(model, pooled, descend, report)) is None:
            raise ValueError(
                "The model fails near the guess, once the subjects differ. If some "
                "turn stiff, pass solver='auto'; otherwise try another guess."
            )
        objective, minimum = found
        bar.set_description("standard errors")
        fields = search_fields(model, objective, minimum)
    point: Any = minimum.point
    laplace = point.laplace
    fields |= data_fields(model.conditional, laplace.modes, laplace.distribution.scales)
    fields["_problem"] = Population(model, Subjects.at(point))
    return PopulationResult(**fields)


def _read_correlated(correlated: Any, random: tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(correlated, bool | np.bool_):
        names = random * bool(correlated)
    else:
        names = (
            (correlated,) if isinstance(correlated, str) else tuple(correlated or ())
        )
    if not set(names) <= set(random) or (correlated is True and not random):
        raise ValueError(
            f"`correlated` must be True or some of the names in `random`: {[*random]}."
        )
    return tuple(dict.fromkeys(names))


def find_minimum(
    objective: Objective,
    guesses: np.ndarray,
    descend: Descent,
    progress: bool,
    copies: Callable[[int], Simulation] | None,
) -> Minimum | None:
    """The best of the searches from `guesses`, verified; None if all of them fail."""
    points = search_all(objective, guesses, descend, progress, copies)
    if (best := run(combine(objective, points, descend))) is None:
        return None
    minimum, wrong_derivative, remaining_gain = run(
        verify_minimum(objective, best, descend)
    )
    lowest = best_of(points)
    ends = (minimum if point is lowest else point for point in points)
    nlls = [math.inf if point is None else point.loss for point in ends]
    return Minimum(minimum, wrong_derivative, remaining_gain, nlls)


def read_starts(starts: int) -> int:
    return whole_number(starts, "`starts`", 1, _MAX_COUNT)


def choose_descent(optimizer: Any, max_iterations: int | None) -> Descent:
    if max_iterations is None:
        max_iterations = 300 if optimizer is None else 5000
    max_iterations = whole_number(max_iterations, "`max_iterations`", 1, _MAX_COUNT)
    if optimizer is None:
        return Descent(levenberg_marquardt, max_iterations)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "`optimizer` must be an Optax optimizer, such as `optax.lbfgs()`, or None "
            "for Levenberg-Marquardt."
        )
    return Descent(OptaxDescent(optimizer), max_iterations)
