"""CVODE with a compiled right-hand side, through libRoadRunner if it is installed."""

import importlib.util
import os
from collections.abc import Callable

import jax
import numpy as np

from spidec_jax.problems import Problem

IS_INSTALLED = importlib.util.find_spec("roadrunner") is not None


def cvode_solve(
    problem: Problem, ts: np.ndarray, smallest: float
) -> Callable[[float], np.ndarray]:
    """`tolerance -> ys` after the start, for mass action of at most second order."""
    for kind in ("WARNING", "ERROR"):
        os.environ.setdefault(f"SUNLOGGER_{kind}_FILENAME", os.devnull)
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    runner = roadrunner.RoadRunner(_sbml(problem))
    runner.timeCourseSelections = [f"y{k}" for k in range(len(problem.y0))]
    integrator, times = runner.integrator, ts.tolist()
    integrator.maximum_num_steps = 1_000_000

    def run(tolerance: float) -> np.ndarray:
        runner.reset()
        integrator.relative_tolerance = tolerance
        integrator.absolute_tolerance = [tolerance * smallest] * len(problem.y0)
        try:
            return np.array(runner.simulate(times=times))[1:]
        except RuntimeError:
            return np.full((len(ts) - 1, len(problem.y0)), np.nan)

    return run


def _polynomials(problem: Problem) -> list[list[tuple[float, tuple[int, ...]]]]:
    """Each rate's terms, as a coefficient and its factors, from f's slopes at zero."""
    zero = np.zeros_like(problem.y0)

    def f(y: np.ndarray) -> jax.Array:
        return problem.f(0.0, y, problem.args)

    bend = jax.jit(lambda v: jax.jvp(jax.jacfwd(f), (zero,), (v,))[1])
    rates = [[(float(x), ())] if x else [] for x in f(zero)]
    slopes = np.asarray(jax.jacfwd(f)(zero))
    for i, j in np.argwhere(slopes):
        rates[i].append((float(slopes[i, j]), (j,)))
    for k, direction in enumerate(np.eye(len(zero))):
        second = np.asarray(bend(direction))[:, : k + 1]
        for i, j in np.argwhere(second):
            rates[i].append((float(second[i, j] / (1 + (j == k))), (j, k)))
    return rates


def _sbml(problem: Problem) -> str:
    def term(coefficient: float, factors: tuple[int, ...]) -> str:
        names = "".join(f"<ci>y{k}</ci>" for k in factors)
        return f"<apply><times/><cn>{coefficient!r}</cn>{names}</apply>"

    species = "".join(
        f'<species id="y{k}" compartment="cell" initialAmount="{y!r}" constant="false" '
        'hasOnlySubstanceUnits="true" boundaryCondition="false"/>'
        for k, y in enumerate(problem.y0.tolist())
    )
    rules = "".join(
        f'<rateRule variable="y{k}"><math xmlns="http://www.w3.org/1998/Math/MathML">'
        f"<apply><plus/>{''.join(term(*x) for x in terms)}</apply></math></rateRule>"
        for k, terms in enumerate(_polynomials(problem))
    )
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" '
        'version="1"><model><listOfCompartments><compartment id="cell" size="1" '
        f'constant="true"/></listOfCompartments><listOfSpecies>{species}'
        f"</listOfSpecies><listOfRules>{rules}</listOfRules></model></sbml>"
    )
